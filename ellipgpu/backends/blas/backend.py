"""Vectors and matrices for BLAS calls that work in place.

Every coefficient is real, so a complex vector is held as its real and imaginary parts side by side.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from types import MethodType
from typing import TypeAlias

import numpy as np

from ... import arrays
from ...arrays import DOUBLE, HOST, DType, HostArray
from ...operators import Dense, Matrix, Operator, Sparse, scipy_sparse
from ...space import LOCAL, PERIOD
from ..contract import Backend, Costs, Hints, Planner, Program, Recipe, Residual, Survey
from ..functions import scaling_rows, with_blocks
from ..portable import PortableBatching
from ..stages import Scratch
from ..sweep import Linear, Operand, Stored, Sweep, Vector
from .emit import Listing, binder, routines

#: Writes the product with its first argument into its second.
Multiply: TypeAlias = Callable[[HostArray, HostArray], object]


class InPlace(Stored):
    def __init__(self, rows: int, multiply: Multiply, pointwise: bool = False) -> None:
        self.rows, self.multiply, self.pointwise = rows, multiply, pointwise


class Blas(Planner, PortableBatching):
    name = "portable (numpy)"
    gains_from_batching = False

    def __init__(self, dtype: DType) -> None:
        super().__init__(HOST, dtype)
        self._real = arrays.real_dtype(dtype)
        self._width = dtype.itemsize // self._real.itemsize
        self._scratch = Scratch()
        self._blas = routines(self._real)

    def costs(self, A: Linear, matrix: Matrix) -> Costs:
        entry = 0.4 if isinstance(matrix, Dense) else 1.0
        product = 8_000 + entry * matrix.stored
        return Costs(sweep=0, product=product, vector=0, operation=400 + 0.3 * A.rows)

    def vector(self, size: int) -> Vector:
        return Vector(size, np.empty(size * self._width, self._real))

    def clear(self, v: Vector) -> None:
        v.data.fill(0)

    def write(self, v: Vector, array: HostArray) -> None:
        self.read(v)[:] = array

    def read(self, v: Vector) -> HostArray:
        return v.data if self._width == 1 else v.data.view(self.dtype)

    def diagonal(self, entries: HostArray) -> Linear:
        entries = entries.real.astype(self._real)
        reals = entries if self._width == 1 else entries.repeat(2)
        D = InPlace(len(entries), partial(np.multiply, reals), pointwise=True)
        return with_blocks(D, scaling_rows(entries))

    def store(self, matrix: Matrix, hints: Hints) -> Linear:
        dtype = self.dtype
        multiply: Multiply
        if isinstance(matrix, Dense):
            multiply = partial(_multiply_dense, matrix)
        else:
            multiply = MethodType(scipy_sparse.multiply, matrix.entries)  # a `partial` is slower
        on_blocks = matrix.product if isinstance(matrix, Dense) else matrix.entries.__matmul__
        if self._width == 1:
            return with_blocks(InPlace(matrix.size, multiply), on_blocks)

        def on_pairs(v: HostArray, out: HostArray) -> None:
            multiply(v.view(dtype), out.view(dtype))

        return with_blocks(InPlace(matrix.size, on_pairs), on_blocks)

    def survey(self, matrix: Matrix) -> Survey:
        """With sorted rows, a symmetric matrix and its transpose give the very same sums."""
        if isinstance(matrix, Dense) or matrix.dtype.kind == "c":
            return super().survey(matrix)
        matrix.check_indices()
        v = _probe(matrix.size, matrix.dtype)
        gaps = scipy_sparse.transposed_product(matrix.entries, v)
        self._blas.axpy(scipy_sparse.product(matrix.entries, v), gaps, len(v), -1.0)
        # An entry that is not finite leaves NaN.
        return Survey.of(matrix.diagonal(), hermitian=self._blas.asum(gaps) == 0)

    def residual(self, A: Operator, x: HostArray, b: HostArray) -> Residual:
        """On a short vector, NumPy's overhead would exceed the work."""
        n, blas = len(b), self._blas
        if type(A) is not Sparse or self.dtype != DOUBLE or A.entries.shape != (n, n):
            return super().residual(A, x, b)
        r = blas.axpy(b, blas.scal(-1.0, scipy_sparse.product(A.entries, x)))
        return Residual(r, [blas.dot(r, r), blas.dot(x, b) + blas.dot(x, r), blas.dot(x, x)])

    def plan(self, sweep: Sweep) -> Recipe:
        listing = Listing(sweep, self._width)
        bind, sizes = binder(listing.source, self._real), list(listing.spares.values())

        def recipe(backend: Backend, operands: Sequence[Operand]) -> Program:
            if not sizes:
                return bind(*operands)
            assert isinstance(backend, Blas)
            return bind(*operands, *backend._scratch.take(sizes, backend.vector))

        return recipe


def _multiply_dense(matrix: Dense, v: HostArray, out: HostArray) -> None:
    out[:] = matrix.product(v)


def _probe(size: int, dtype: DType) -> HostArray:
    """Return the same random entries every time, none of them near zero."""
    return _short_probe(dtype)[:size] if size <= PERIOD else np.resize(_short_probe(dtype), size)


@cache
def _short_probe(dtype: DType) -> HostArray:
    return np.add(LOCAL.random(PERIOD), 0.5, dtype=dtype)
