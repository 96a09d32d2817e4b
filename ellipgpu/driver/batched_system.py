"""Runs a recurrence, as it is written, on several columns at once.

Each of its numbers becomes an array with an entry for each column, and a condition holds only if
it holds in every column. So where one column needs the safer of two ways, all take it. Where one
would break down, it is dropped, and the others go on.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import NDArray

from ..backends.blocks import Blocks
from ..backends.contract import Program
from ..backends.sweep import Sweep
from ..methods.system import System


class PerColumn(np.ndarray):
    """A number for each column. Only those of the `live` ones mean anything."""

    live: NDArray[np.bool] | None

    def __array_finalize__(self, source: object) -> None:
        self.live = getattr(source, "live", None)

    def __bool__(self) -> bool:
        return bool(np.asarray(self)[self.live].all())


class BatchedSystem(System):
    """The A and M of a `single` system, with a back end for several columns."""

    def __init__(self, single: System, blocks: Blocks, fewest: int = 1) -> None:
        options, definite = single.options, single.definite
        super().__init__(blocks, single.A, single.space, single.scaling, options, definite)
        #: On some rank, `fewest` columns are needed for a batch to gain.
        self.blocks, self.fewest = blocks, fewest
        #: A column that is not live has zero for all its coefficients, so its x and r stand still.
        self.live = blocks.live
        self.start_over(single.method, single.M)
        self.form = None

    def begin(self, keep_drift: bool) -> None:
        """Count a run's products from zero. Drift is remembered only for the same columns."""
        self.products, self.drifted = 0, self.drifted and keep_drift

    def _program(self, sweep: Sweep) -> Program:
        program = self.blocks.compile(self.blocks.adapted(sweep))
        live, space = self.live, self.space

        def batched(parameters: Sequence[float]) -> list[float]:
            numbers = [np.where(live, number, 0.0) for number in parameters]
            sums = np.array(program(cast(list[float], numbers)), float).reshape(-1, len(live))
            batch = (space.column_sums(sums) if sweep.pairs else sums).view(PerColumn)
            batch.live = live
            return list(batch)

        return batched

    def _keep(self, condition: object) -> None:
        self.live &= np.asarray(condition)

    def finite(self, batch: list[float]) -> list[float]:
        self._keep(np.isfinite(sum(batch)))
        return batch

    def has_digits(self, pivot: float, scale: float) -> bool:
        self._keep((pivot > self.ROUNDINGS * self.eps * scale) & (scale > 0))
        return True

    def check_curvature(self, pAp: float, scale: float = 0.0) -> None:
        self._keep(self.is_curved(pAp, scale))

    def check_preconditioner(self, rMr: float) -> None:
        self._keep(rMr > 0)
