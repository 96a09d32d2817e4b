"""The back end for any array library: a sweep as elementwise array-API calls.

Arrays are never updated in place, so immutable ones serve too. Vectors never meet in a matrix
product, which a library may have been told to narrow.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .. import arrays
from ..arrays import Array, DType, Place
from ..operators import Matrix, Operator, Sparse
from ..operators.torch_tensors import Gathered
from .blocks import NARROW, NUMBERS, WARP, Batching, BlockRequest, Blocks
from .contract import Backend, Costs, Hints, Program
from .functions import scaling_rows, with_blocks
from .sweep import Apply, Call, Linear, Row, Step, Stored, Sweep, Vector, reads, writes

Action: TypeAlias = Callable[[Sequence[float]], None]

#: The most columns in a block, and the numbers in one that stays in a processor's cache.
WIDEST, IN_CACHE = 256, 2**16
#: What each further column adds to the work of a dense product, and of a sparse one.
DENSE_SHARE, SPARSE_SHARE = 0.1, 0.5
#: On NumPy, a block repays its Python once its columns' iterations would take so many µs.
OVERHEAD = 640


class Mapping(Stored):
    """A matrix that its own library applies."""

    def __init__(self, rows: int, apply: Callable[[Array], Array], pointwise: bool = False) -> None:
        self.rows, self.apply, self.pointwise = rows, apply, pointwise
        self.on_blocks = apply


class PortableBatching(Batching):
    """Takes several columns by the portable sweeps, whatever it does with one."""

    def widest(self, A: Operator, rows: int) -> int:
        numbers = IN_CACHE if isinstance(A, Sparse) and self.place.on_cpu else NUMBERS
        return max(min(numbers // max(rows, 1), WIDEST), NARROW)

    def blocks(self, request: BlockRequest) -> Blocks | None:
        A, maps, costly, columns = request
        if not all(m.on_blocks for m in maps):
            return None
        share = SPARSE_SHARE if isinstance(A, Sparse) else DENSE_SHARE
        if A.space.ranks.distributed:
            return PortableBlocks(self, NARROW, share)
        if not (self.place.is_host and isinstance(A, Matrix)):
            return PortableBlocks(self, columns, share)
        if isinstance(A, Sparse) and not costly and 2 * WARP * A.size > IN_CACHE:
            return None  # BLAS, in place, is quicker than NumPy is on a block
        microseconds = (20 + A.stored / 10_000) * (5 if costly else 1)
        return PortableBlocks(self, columns, share, max(4, math.ceil(OVERHEAD / microseconds)))


class Portable(PortableBatching):
    def __init__(self, place: Place, dtype: DType) -> None:
        super().__init__(place, dtype)
        self.name = f"portable ({place.name})"

    def costs(self, A: Linear, matrix: Matrix) -> Costs:
        speed = 1 if self.place.on_cpu else 20
        product = 20_000 + matrix.stored / speed
        # With no triangular solve in the array API, the factor has to be inverted.
        return Costs(50_000, product, 0, 5000 + A.rows / speed, flop=0.2 / speed)

    def vector(self, size: int) -> Vector:
        return Vector(size, self.place.zeros(size, self.dtype))

    def write(self, v: Vector, array: Array) -> None:
        v.data = arrays.copy(arrays.cast(array, self.dtype))

    def read(self, v: Vector) -> Array:
        return v.data

    def diagonal(self, entries: Array) -> Linear:
        entries = self.place.take(entries, self.dtype)
        D = Mapping(entries.shape[0], lambda v: entries * v, pointwise=True)
        return with_blocks(D, scaling_rows(entries))

    def store(self, matrix: Matrix, hints: Hints) -> Linear:
        if isinstance(matrix, Sparse):
            if self.place.is_torch:
                return Mapping(matrix.size, Gathered(matrix.entries, self.place))
            matrix = Sparse(matrix.entries, matrix.name)  # of a rank's rows, its own columns alone
        return Mapping(matrix.size, matrix.product)

    def compile(self, sweep: Sweep) -> Program:
        measured = {v for pair in sweep.pairs for v in pair}
        # A temporary that it only reads belongs to a sweep around it.
        own = {v for step in sweep.steps for v in writes(step) if v.temporary} - measured
        last_use = {v: step for step in sweep.steps for v in reads(step) if v in own}
        actions: list[Action] = []
        for step in sweep.steps:
            actions.append(_action(step))
            spent = {v for v in reads(step) if last_use.get(v) is step}
            actions += map(_dropping, spent)
        measure = self._batch(sweep.pairs) if sweep.pairs else list

        def program(parameters: Sequence[float]) -> list[float]:
            for action in actions:
                action(parameters)
            sums = measure()
            return [sums[k] for k in sweep.batch]

        return program

    def _batch(self, pairs: list[tuple[Vector, Vector]]) -> Callable[[], list[float]]:
        """The inner products are taken in double precision, and fetched together."""
        vectors, wide = {v for pair in pairs for v in pair}, self.place.wide(self.dtype)
        inners = self._inners()

        def measure() -> list[float]:
            widened = {v: arrays.cast(v.data, wide) for v in vectors}
            return inners(*((widened[u], widened[v]) for u, v in pairs))

        return measure

    def _inners(self) -> Callable[..., list[float]]:
        return arrays.inners


class PortableBlocks(Blocks, Portable):
    """The same sweeps, on arrays of shape (n, k)."""

    def __init__(self, single: Backend, columns: int, share: float, fewest: int = 1) -> None:
        """Each further column adds this `share` of a single one's work."""
        Portable.__init__(self, single.place, single.dtype)
        self.follow(single, columns)
        self._share, self.fewest = share, fewest
        self.gains_from_batching = not single.place.is_host

    def pace(self, columns: int) -> float:
        return 1 + self._share * columns

    def vector(self, size: int) -> Vector:
        return Vector(size, self.place.zeros((size, self.columns), self.dtype))

    def clear(self, v: Vector) -> None:
        v.data = self.vector(v.size).data

    def compile(self, sweep: Sweep) -> Program:
        for k, step in enumerate(sweep.steps):
            if isinstance(step, Apply):
                assert step.linear.on_blocks
                sweep.steps[k] = step._replace(linear=Mapping(step.out.size, step.linear.on_blocks))
        program, real = super().compile(sweep), arrays.real_dtype(self.dtype)

        def with_arrays(parameters: Sequence[float]) -> list[float]:
            if not len(parameters):
                return program(())
            table = self.place.take(np.asarray(parameters, real))
            return program([table[k, :] for k in range(len(parameters))])

        return with_arrays

    def _inners(self) -> Callable[..., list[Array]]:
        return lambda *pairs: list(arrays.column_inners(*pairs))


def _action(step: Step) -> Action:
    if isinstance(step, Call):
        return step.run
    if isinstance(step, Apply):
        assert isinstance(step.linear, Mapping)
        out, apply, v = step.out, step.linear.apply, step.v
        return lambda _: setattr(out, "data", apply(v.data))
    # A term that needs no multiplying goes first.
    rows = [tuple(sorted(row, key=lambda term: term[0].sign != 1)) for row in step.rows]
    outs = step.outs

    def combine(parameters: Sequence[float]) -> None:
        results = [_sum(row, parameters) for row in rows]
        for out, result in zip(outs, results, strict=True):
            out.data = result

    return combine


def _sum(row: Row, parameters: Sequence[float]) -> Array:
    (first, u), *rest = row
    total = u.data if first.sign == 1 else first.value(parameters) * u.data
    for number, v in rest:
        total = arrays.plus_multiple(total, number.value(parameters), v.data)
    return total


def _dropping(v: Vector) -> Action:
    return lambda _: setattr(v, "data", None)
