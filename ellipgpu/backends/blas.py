"""The portable path on NumPy: a sweep as BLAS calls that work in place, with nothing compiled.

Every coefficient is real, so a complex vector is held as its real and imaginary parts side by side.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Literal, NamedTuple, TypeAlias, cast

import numpy as np
from scipy.linalg import get_blas_funcs

from .. import arrays
from ..arrays import HOST, DType, HostArray
from ..operators import Dense, Matrix, Operator, Sparse
from ..operators.scipy_sparse import add_product, add_transposed_product
from ..space import LOCAL, PERIOD
from .contract import Backend, Costs, Measured, Program, Recipe, Survey
from .scratch import Scratch
from .sweep import (
    ONE,
    Combine,
    External,
    Linear,
    Operand,
    Row,
    Stored,
    Sweep,
    Vector,
    reads,
    writes,
)

#: All have the arguments of BLAS's axpy: the source, the target, their length, and a number.
Routine: TypeAlias = Callable[[HostArray, HostArray, int, float], object]


class InPlace(Stored):
    """A matrix whose `routine` writes a product into its target."""

    def __init__(self, rows: int, routine: Routine, pointwise: bool = False) -> None:
        self.rows, self.routine, self.pointwise = rows, routine, pointwise


class Operation(NamedTuple):
    """Vectors and maps are positions among a sweep's operands, which its spare vectors follow."""

    what: Literal["add", "scale", "copy", "set"] | int
    source: int
    target: int
    number: tuple[float, int] = ONE.as_pair


class Blas(Backend):
    name = "portable (numpy)"
    gains_from_batching = gains_from_symmetry = False

    def __init__(self, dtype: DType) -> None:
        super().__init__(HOST, dtype)
        self._real = arrays.real_dtype(dtype)
        self._width = dtype.itemsize // self._real.itemsize
        self._scratch = Scratch()
        self._routines, self._dot = _routines(self._real)

    def costs(self, A: Linear, matrix: Matrix) -> Costs:
        entry = 0.4 if isinstance(matrix, Dense) else 1.0
        product = 20_000 + entry * matrix.stored
        return Costs(sweep=0, product=product, vector=0, operation=400 + 0.3 * A.rows)

    def vector(self, size: int) -> Vector:
        return Vector(size, np.zeros(size * self._width, self._real))

    def clear(self, v: Vector) -> None:
        v.data.fill(0)

    def write(self, v: Vector, array: HostArray) -> None:
        self.read(v)[:] = array

    def read(self, v: Vector) -> HostArray:
        return v.data if self._width == 1 else v.data.view(self.dtype)

    def diagonal(self, entries: HostArray) -> Linear:
        reals = entries.real.astype(self._real)
        if self._width == 2:
            reals = reals.repeat(2)
        return InPlace(len(entries), lambda v, out, *_: np.multiply(reals, v, out), pointwise=True)

    def store(
        self, matrix: Matrix, *, hermitian: bool = False, sole: bool = False, rough: bool = False
    ) -> Linear:
        entries, dtype = matrix.entries, self.dtype

        def sparse(v: HostArray, out: HostArray, size: int, number: float) -> None:
            out.fill(0)
            add_product(entries, v, out)

        def dense(v: HostArray, out: HostArray, size: int, number: float) -> None:
            out[:] = matrix.product(v)

        routine = dense if isinstance(matrix, Dense) else sparse
        if self._width == 1:
            return InPlace(matrix.size, routine)

        def on_pairs(v: HostArray, out: HostArray, size: int, number: float) -> None:
            routine(v.view(dtype), out.view(dtype), size, number)

        return InPlace(matrix.size, on_pairs)

    def survey(self, matrix: Matrix) -> Survey:
        """With sorted rows, a symmetric matrix and its transpose give the very same sums."""
        if isinstance(matrix, Dense) or matrix.dtype.kind == "c":
            return super().survey(matrix)
        matrix.check_structure()
        v = _probe(matrix.size, matrix.dtype)
        forwards, backwards = np.zeros((2, matrix.size), matrix.dtype)
        add_product(matrix.entries, v, forwards)
        add_transposed_product(matrix.entries, v, backwards)
        same = forwards.tobytes() == backwards.tobytes()
        finite = math.isfinite(arrays.peak(forwards))
        return Survey.of(matrix.diagonal(), hermitian=same and finite)

    def residual(self, A: Operator, x: HostArray, b: HostArray) -> HostArray:
        if type(A) is not Sparse or A.entries.shape != (len(b), len(x)):
            return super().residual(A, x, b)
        Ax = np.zeros(len(b), b.dtype)
        add_product(A.entries, x, Ax)
        return np.subtract(b, Ax, Ax)

    def measured_residual(self, A: Operator, x: HostArray, b: HostArray) -> Measured:
        r = self.residual(A, x, b)
        if not self.dtype == r.dtype == np.float64:
            return Measured.of(r, x, b)
        dot = self._dot  # on a short vector, NumPy's overhead would exceed the work
        return Measured(r, dot(r, r), dot(x, b) + dot(x, r))

    def prepare(self, sweep: Sweep) -> Recipe:
        return _Listing(sweep).bind


def _probe(size: int, dtype: DType) -> HostArray:
    """Return the same random entries every time, none of them near zero."""
    return _short_probe(dtype)[:size] if size <= PERIOD else np.resize(_short_probe(dtype), size)


@cache
def _short_probe(dtype: DType) -> HostArray:
    return np.add(LOCAL.random(PERIOD), 0.5, dtype=dtype)


@cache
def _routines(real: DType) -> tuple[dict[str, Routine], Callable[[HostArray, HostArray], float]]:
    """Return the routines by name, and the inner product, which adds up in double precision."""
    axpy, scal, copy, dot = get_blas_funcs(("axpy", "scal", "copy", "dot"), dtype=real)
    routines: dict[str, Routine] = {
        "add": axpy,
        "scale": lambda source, target, size, number: scal(number, target),
        "copy": lambda source, target, size, number: copy(source, target),
        "set": lambda source, target, size, number: np.multiply(source, number, target),
    }
    if real == np.float64:
        return routines, dot
    return routines, lambda u, v: float(np.einsum("i,i", u, v, dtype=np.float64))


class _Listing:
    """A sweep's operations. It holds none of the sweep's vectors and maps."""

    def __init__(self, sweep: Sweep) -> None:
        places: dict[Operand, int] = {operand: k for k, operand in enumerate(sweep.operands)}
        self._first_spare = len(places)
        self._spare_sizes: list[int] = []
        self._free: list[int] = []
        self._operations: list[Operation] = []

        measured = {v for pair in sweep.pairs for v in pair}
        last_use = {v: step for step in sweep.steps for v in reads(step) if v not in measured}
        for step in sweep.steps:
            for out in writes(step):
                if out not in places:
                    places[out] = self._spare(out.size)
            if isinstance(step, Combine):
                self._combine(step, places)
            else:
                operation = Operation(places[step.linear], places[step.v], places[step.out])
                self._operations.append(operation)
            for v in dict.fromkeys(reads(step)):
                if v.temporary and last_use.get(v) is step:
                    self._free.append(places[v])
        self._pairs = [(places[u], places[v]) for u, v in sweep.pairs]

    def _spare(self, size: int) -> int:
        for place in self._free:
            if self._spare_sizes[place - self._first_spare] == size:
                self._free.remove(place)
                return place
        self._spare_sizes.append(size)
        return self._first_spare + len(self._spare_sizes) - 1

    def _combine(self, step: Combine, places: dict[Operand, int]) -> None:
        """A result is put aside for as long as its vector's old value is still to be read."""
        aside = {}
        for k, (out, row) in enumerate(zip(step.outs, step.rows, strict=True)):
            later = [v for other in step.rows[k + 1 :] for _, v in other]
            if out in later or [v for _, v in row].count(out) > 1:
                aside[out] = self._spare(out.size)
            self._sum(row, aside.get(out, places[out]), places)
        for out, place in aside.items():
            self._operations.append(Operation("copy", place, places[out]))
            self._free.append(place)

    def _sum(self, row: Row, target: int, places: dict[Operand, int]) -> None:
        """Begin with the target's own term, or else with one that needs only copying."""
        terms = [(number, places[v]) for number, v in row]
        terms.sort(key=lambda term: (term[1] != target, term[0].sign != 1))
        (number, source), *rest = terms
        if source != target:
            what: Literal["copy", "set"] = "copy" if number.sign == 1 else "set"
            self._operations.append(Operation(what, source, target, number.as_pair))
        elif number.sign != 1:
            self._operations.append(Operation("scale", source, target, number.as_pair))
        for number, source in rest:
            self._operations.append(Operation("add", source, target, number.as_pair))

    def bind(self, backend: Backend, operands: Sequence[Operand]) -> Program:
        assert isinstance(backend, Blas)
        routines, dot = backend._routines, backend._dot
        found = list(operands)
        if self._spare_sizes:
            found += backend._scratch.take(self._spare_sizes, backend.vector)
        vectors = cast("list[Vector]", found)  # at the places that are read as such
        calls = []
        for what, source, target, (factor, parameter) in self._operations:
            v, out = vectors[source], vectors[target]
            routine = routines[what] if isinstance(what, str) else _applying(found[what], v, out)
            calls.append((routine, v.data, out.data, len(out.data), factor, parameter))
        pairs = [(vectors[u].data, vectors[v].data) for u, v in self._pairs]

        def program(parameters: Sequence[float]) -> list[float]:
            values = (*parameters, 1.0)
            for routine, source, target, size, factor, parameter in calls:
                routine(source, target, size, factor * values[parameter])
            return [dot(u, v) for u, v in pairs]

        return program


def _applying(linear: Operand, v: Vector, out: Vector) -> Routine:
    if isinstance(linear, InPlace):
        return linear.routine
    assert isinstance(linear, External)
    return lambda *_: linear.action(out, v)
