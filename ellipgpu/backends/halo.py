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
        super().__init__(block.size, self._apply)
        assert isinstance(own, Stored)
        self._backend, self.block, self.own = backend, block, own
        self._programs: dict[tuple[Vector, Vector], Program] = {}
        touched = np.concatenate([block.boundary, block.halo.shared])
        #: Only this many rows at either end have to do with other ranks.
        self.edge = int(np.minimum(touched + 1, block.size - touched).max(initial=0))

    def _compile(self, backend: Backend, step: Step) -> Program:
        """A rank that left the exchange would keep its neighbours waiting, so it fails later."""
        sweep = Sweep()
        sweep.add(step)
        try:
            return backend.compile(sweep)
        except CompileError as error:
            self.block.space.ranks.fail(error)
            return lambda parameters: []

    def _apply(self, out: Vector, v: Vector) -> None:
        backend = self._backend
        if (out, v) not in self._programs:
            self._programs[out, v] = self._compile(backend, Apply(out, self.own, v))
        wait = self.block.exchange(backend.read(v))
        self._programs[out, v](())
        rows, foreign = wait()
        backend.read(out)[rows] += foreign  # with no renumbering, this is the vector's own memory

    def for_blocks(
        self, backend: Backend, own_step: Callable[[Vector, Linear, Vector], Step]
    ) -> External:
        """Return the same product on a back end for several columns, which share each message."""

        @cache
        def own_product(out: Vector, v: Vector) -> Program:
            return self._compile(backend, own_step(out, self.own, v))

        def apply(out: Vector, v: Vector) -> None:
            wait = self.block.exchange(backend.read(v))
            own_product(out, v)(())
            (rows, foreign), result = wait(), backend.read(out)
            result[rows] += foreign
            backend.write(out, result)

        return External(self.rows, apply)


def own_part(A: Linear) -> Linear:
    """Return what the back end has stored of A: of a rank's rows, its own columns."""
    return A.own if isinstance(A, Coupled) else A
