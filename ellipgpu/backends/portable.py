"""The back end for any array library: a sweep as elementwise array-API calls.

Arrays are never updated in place, so immutable ones serve too. Vectors never meet in a matrix
product, which a library may have been told to narrow.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from .. import arrays
from ..arrays import Array, DType, Place
from ..operators import Matrix, Sparse
from ..operators.torch_tensors import Gathered
from .contract import Backend, Costs, Hints, Program
from .functions import scaling_rows, with_blocks
from .sweep import Apply, Call, Linear, Row, Step, Stored, Sweep, Vector, reads, writes

Action: TypeAlias = Callable[[Sequence[float]], None]


class Mapping(Stored):
    """A matrix that its own library applies."""

    def __init__(self, rows: int, apply: Callable[[Array], Array], pointwise: bool = False) -> None:
        self.rows, self.apply, self.pointwise = rows, apply, pointwise
        self.on_blocks = apply


class Portable(Backend):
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
