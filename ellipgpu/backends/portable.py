"""The reference back end: sweeps as array-API calls, for any array library.

Arrays are never updated in place, so immutable ones serve too. A group of combinations is one
small matrix times the stack of its inputs, and the batch is one Gram matrix.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from .. import arrays
from ..arrays import Array, DType, Place
from ..operators import Matrix, Sparse
from .contract import Backend, Costs, Recipe
from .sweep import Apply, Call, Combine, Linear, Step, Stored, Sweep, Vector, reads, writes

Action: TypeAlias = Callable[[Sequence[float]], None]

# Temporaries of at least this many entries are dropped after their last use.
LARGE = 2**15


class Mapping(Stored):
    """A matrix that its own library applies."""

    def __init__(self, rows: int, apply: Callable[[Array], Array], pointwise: bool = False) -> None:
        self.rows, self.apply, self.pointwise = rows, apply, pointwise


class Portable(Backend):
    shares_recipes = False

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

    def clear(self, v: Vector) -> None:
        v.data = self.place.zeros(v.size, self.dtype)

    def write(self, v: Vector, array: Array) -> None:
        v.data = arrays.copy(arrays.cast(array, self.dtype))

    def read(self, v: Vector) -> Array:
        return v.data

    def diagonal(self, entries: Array) -> Linear:
        entries = self.place.take(entries, self.dtype)
        return Mapping(entries.shape[0], lambda v: entries * v, pointwise=True)

    def store(
        self, matrix: Matrix, *, hermitian: bool = False, sole: bool = False, rough: bool = False
    ) -> Linear:
        if matrix.place != self.place:  # a sparse matrix, which this library does not have
            there, here = matrix.place.take, self.place.take
            return Mapping(matrix.size, lambda v: here(matrix.product(there(v))))
        if isinstance(matrix, Sparse):
            matrix = Sparse(matrix.entries, matrix.name)  # of a rank's rows, its own columns alone
        return Mapping(matrix.size, matrix.product)

    def prepare(self, sweep: Sweep) -> Recipe:
        steps = _merged(sweep.steps)
        measured = {v for pair in sweep.pairs for v in pair}
        last_use = {v: step for step in steps for v in reads(step) if v not in measured}
        actions: list[Action] = []
        for step in steps:
            actions.append(self._action(step))
            for v in set(reads(step)):
                if v.temporary and v.size >= LARGE and last_use.get(v) is step:
                    actions.append(_dropping(v))
        measure = self._gram(sweep.pairs) if sweep.pairs else list

        def program(parameters: Sequence[float]) -> list[float]:
            for action in actions:
                action(parameters)
            return measure()

        return lambda *_: program

    def _action(self, step: Step) -> Action:
        if isinstance(step, Call):
            return step.run
        if isinstance(step, Apply):
            assert isinstance(step.linear, Mapping)
            out, apply, v = step.out, step.linear.apply, step.v
            return lambda _: setattr(out, "data", apply(v.data))
        if len(step.outs) == 1 and len(step.rows[0]) <= 2:
            return _short_combination(step)
        return self._combinations(step)

    def _combinations(self, step: Combine) -> Action:
        xp, device = self.place.xp, self.place.device
        inputs = list(dict.fromkeys(reads(step)))
        shape = (len(step.outs), len(inputs))
        constants, varying = [0.0] * (shape[0] * shape[1]), []
        for i, row in enumerate(step.rows):
            for c, v in row:
                cell = i * shape[1] + inputs.index(v)
                if c.parameter is None:
                    constants[cell] += c.factor
                else:
                    varying.append((cell, c.factor, c.parameter))
        stack, reshape = self._stacker(inputs), self._reshape()

        def action(parameters: Sequence[float]) -> None:
            cells = constants.copy()
            for cell, factor, parameter in varying:
                cells[cell] += factor * parameters[parameter]
            block = stack()
            block = reshape(xp.asarray(cells, dtype=block.dtype, device=device), shape) @ block
            for i, out in enumerate(step.outs):
                out.data = block[i, :]

        return action

    def _gram(self, pairs: list[tuple[Vector, Vector]]) -> Callable[[], list[float]]:
        xp, wide = self.place.xp, self.place.wide(self.dtype)
        left, right = (list(dict.fromkeys(side)) for side in zip(*pairs, strict=True))
        cells = [(left.index(u), right.index(v)) for u, v in pairs]
        stack, split = self._stacker(left + right), len(left)
        widen = wide != self.dtype
        complex_ = self.dtype.kind == "c"

        def measure() -> list[float]:
            block = arrays.cast(stack(), wide) if widen else stack()
            U, V = block[:split, :], block[split:, :]
            gram = xp.real(xp.conj(U) @ V.T) if complex_ else U @ V.T
            table = arrays.to_host(gram).tolist()
            return [table[i][j] for i, j in cells]

        return measure

    def _stacker(self, vectors: list[Vector]) -> Callable[[], Array]:
        """Return a function that stacks the vectors: NumPy's own `stack` is slow on short ones."""
        concat, reshape = self.place.xp.concat, self._reshape()
        shape = (len(vectors), vectors[0].size)
        return lambda: reshape(concat([v.data for v in vectors]), shape)

    def _reshape(self) -> Callable[[Array, tuple[int, int]], Array]:
        xp = self.place.xp
        return xp.ndarray.reshape if self.place.is_host else xp.reshape


def _dropping(v: Vector) -> Action:
    return lambda _: setattr(v, "data", None)


def _short_combination(step: Combine) -> Action:
    out, row = step.outs[0], step.rows[0]
    (c, u), rest = row[0], row[1:]

    def action(parameters: Sequence[float]) -> None:
        total = u.data if c.sign == 1 else c.value(parameters) * u.data
        for k, v in rest:
            total = total + (v.data if k.sign == 1 else k.value(parameters) * v.data)
        out.data = total

    return action


def _merged(steps: list[Step]) -> list[Step]:
    """Join neighbouring combinations where the later reads nothing that the earlier writes."""
    merged: list[Step] = []
    for step in steps:
        last = merged[-1] if merged else None
        if (
            isinstance(step, Combine)
            and isinstance(last, Combine)
            and last.outs[0].size == step.outs[0].size < LARGE
            and set(last.outs).isdisjoint([*reads(step), *writes(step)])
        ):
            merged[-1] = Combine(last.outs + step.outs, last.rows + step.rows)
        else:
            merged.append(step)
    return merged
