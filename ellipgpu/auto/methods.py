"""Chooses between `cg` and `cme`, by what an iteration costs on the back end."""

from ..backends.contract import Costs

#: An iteration's products, the vectors that it updates, and its terms and inner products.
CG, CME = (1, 5, 8), (2, 8, 42)
#: The products that `cme` loses to its first plane, its further vectors and its last step, and the
#: sweeps that it loses to binding more programs.
OPENING, BINDING = 4, 8


class Prices:
    """The work of an iteration of each, under a diagonal M."""

    def __init__(self, costs: Costs) -> None:
        self.cg, self.cme = _iteration(costs, *CG), _iteration(costs, *CME)
        self._overhead = OPENING * self.cg + BINDING * costs.sweep

    def cheaper(self, products: float) -> str:
        """Choose for a run of this many products."""
        return "cme" if (self.cg - self.cme / 2) * products > self._overhead else "cg"


def _iteration(costs: Costs, products: int, vectors: int, operations: int) -> float:
    updates = vectors * costs.vector + operations * costs.operation
    return costs.sweep + products * costs.product + updates
