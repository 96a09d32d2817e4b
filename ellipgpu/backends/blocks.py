"""What a back end for several columns provides, and how a sweep is turned into one for it."""

from abc import abstractmethod
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from ..operators import Matrix, Operator
from .contract import Backend, Costs, Hints
from .halo import Coupled, own_part
from .stages import KernelMatrix
from .sweep import Apply, Call, Combine, External, Linear, Sweep, Vector

#: The columns in a block: for the kernels and under MPI, and on a GPU if they are short.
NARROW, WARP = 8, 32
#: The most numbers in one vector of a block.
NUMBERS = 2**22


class BlockRequest(NamedTuple):
    """The work that a back end for several columns is wanted for."""

    #: As the caller gave it.
    A: Operator
    #: The stored and external maps that are to be applied, and whether M costs several products.
    maps: set[Linear]
    costly: bool
    columns: int

    @property
    def formats(self) -> set[object]:
        """Those of the matrices that kernels apply, apart from the diagonal ones."""
        return {m.kind[0] for m in self.maps if isinstance(m, KernelMatrix) and not m.pointwise}

    @property
    def suits_kernels(self) -> bool:
        return all(m.on_blocks or isinstance(m, KernelMatrix) for m in self.maps)


class Batching(Backend):
    """A back end for one column that offers another for several."""

    @abstractmethod
    def widest(self, A: Operator, rows: int) -> int:
        """Return the most columns that a block should have."""

    @abstractmethod
    def blocks(self, request: BlockRequest) -> "Blocks | None":
        """Return a back end for the request, unless the columns are quicker one by one."""


class Blocks(Backend):
    """Its vectors have `columns` columns, and its matrices are those of a `single` back end.

    It reads and writes arrays of shape (n, columns). Each of a program's parameters, and each
    number of its batch, is an array with an entry for each column.
    """

    single: Backend
    #: The columns that are still wanted. A function on arrays is given these alone.
    live: NDArray[np.bool]
    #: With fewer columns than this, it is slower than the single back end is for each in turn.
    fewest = 1

    def follow(self, single: Backend, columns: int) -> None:
        self.single, self.name, self.columns = single, single.name, columns
        self.live = np.ones(columns, bool)

    @abstractmethod
    def pace(self, columns: int) -> float:
        """Return the work of an iteration on so many columns, over that of a single one."""

    def diagonal(self, entries: Array) -> Linear:
        return self.single.diagonal(entries)

    def store(self, matrix: Matrix, hints: Hints) -> Linear:
        return self.single.store(matrix, hints)

    def costs(self, A: Linear, matrix: Matrix) -> Costs:
        return self.single.costs(A, matrix)

    def clear(self, v: Vector) -> None:
        v.data.fill(0)

    def adapted(self, sweep: Sweep) -> Sweep:
        """Return the same sweep, with each map that is applied by a call now taking a block."""
        result = Sweep()
        result.pairs, result.batch = sweep.pairs, sweep.batch
        for step in sweep.steps:
            if isinstance(step, Combine):
                result.add(step)
            else:
                result.add(self._product(step.out, step.linear, step.v))
        return result

    def _product(self, out: Vector, linear: Linear, v: Vector) -> Apply | Call:
        if isinstance(linear, Coupled):
            return Call(out, linear.for_blocks(self, self._product), v)
        if linear.on_blocks and not linear.pointwise:
            return Call(out, External(linear.rows, partial(self._on_live, linear)), v)
        return Apply(out, linear, v)  # type: ignore[arg-type]

    def _on_live(self, linear: Linear, out: Vector, v: Vector) -> None:
        assert linear.on_blocks
        place, xp, V = self.place, self.place.xp, self.read(v)
        if self.live.all():
            return self.write(out, linear.on_blocks(V))
        W = place.zeros((out.size, 1), self.dtype)
        if self.live.any():
            live = xp.take(V, place.take(np.flatnonzero(self.live)), axis=1)
            W = xp.concat([W, place.take(linear.on_blocks(live), self.dtype)], axis=1)
        return self.write(out, xp.take(W, place.take(self.live.cumsum() * self.live), axis=1))


def maps_of(*linears: Linear) -> set[Linear]:
    """Return the stored and external maps that these expand into, of a rank its own block's."""
    sweep = Sweep()
    for linear in linears:
        size = getattr(linear, "rows", 0)
        linear.trace(sweep, Vector(size), Vector(size))
    found = {step.linear for step in sweep.steps if not isinstance(step, Combine)}
    return set(map(own_part, found))
