"""The product of one rank's rows, with the exchange of their ghosts, on top of any back end."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..native import CompileError
from ..operators import RowBlock
from .contract import Backend, Program
from .sweep import Apply, External, Linear, Step, Stored, Sweep, Vector


class Coupled(External):
    """The whole product of a `block`: its `own` columns' part runs while the ghosts travel."""

    def __init__(self, backend: Backend, block: RowBlock, own: Linear) -> None:
        assert isinstance(own, Stored)
        super().__init__(block.size, _product(backend, block, lambda out, v: Apply(out, own, v)))
        self.block, self.own = block, own
        touched = np.concatenate([block.boundary, block.halo.shared])
        #: Only this many rows at either end have to do with other ranks.
        self.edge = int(np.minimum(touched + 1, block.size - touched).max(initial=0))

    def for_blocks(
        self, backend: Backend, own_step: Callable[[Vector, Linear, Vector], Step]
    ) -> External:
        """Return the same product on a back end for several columns, which share each message."""
        product = _product(backend, self.block, lambda out, v: own_step(out, self.own, v))
        return External(self.rows, product)


def _product(
    backend: Backend, block: RowBlock, own_step: Callable[[Vector, Vector], Step]
) -> Callable[[Vector, Vector], None]:
    @cache
    def own_product(out: Vector, v: Vector) -> Program:
        sweep = Sweep()
        sweep.add(own_step(out, v))
        try:
            return backend.compile(sweep)
        except CompileError as error:
            block.space.ranks.fail(error)  # later, since the neighbours wait for the exchange
            return lambda parameters: []

    def apply(out: Vector, v: Vector) -> None:
        program = own_product(out, v)
        wait = block.exchange(backend.read(v))
        program(())
        rows, foreign = wait()
        result = backend.read(out)
        result[rows] += foreign
        if backend.columns > 1:  # a single column is never renumbered here, so it is read in place
            backend.write(out, result)

    return apply


def own_part(A: Linear) -> Linear:
    """Return what the back end has stored of A: of a rank's rows, its own columns."""
    return A.own if isinstance(A, Coupled) else A
