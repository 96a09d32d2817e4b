"""The fused CPU back end: sweeps as vectorised loops, tile by tile on all cores.

Every coefficient is real, so a complex vector is worked on as its real and imaginary parts side
by side, and a complex matrix as the real one that acts on those.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
import scipy.sparse

from ... import arrays
from ...arrays import HOST, Array, DType
from ...operators import Dense, Matrix, Operator, Sparse
from ..contract import Backend, Program, Survey
from ..stages import Scratch, Stage, plan
from ..sweep import Call, External, Linear, Sweep, Vector
from . import formats, layout, schedule
from .edges import around_edges
from .formats import Csr, Format, Structure
from .program import Pass, Piece, extents
from .team import shared_out


class FusedCpu(Backend):
    def __init__(self, dtype: DType, threads: int) -> None:
        super().__init__(HOST, dtype)
        self.name = f"fused (cpu, {threads} thread{'s' * (threads > 1)})"
        self.threads, self.real = threads, arrays.real_dtype(dtype)
        #: Reals to an entry.
        self.width = dtype.itemsize // self.real.itemsize
        self._scratch = Scratch()
        self._studied: dict[Matrix, Structure] = {}
        #: If set, entry i of a vector is the caller's entry order[i].
        self._order: Any = None

    def vector(self, size: int) -> Vector:
        return Vector(size, layout.zeros(size * self.width, self.real))

    def clear(self, v: Vector) -> None:
        v.data.fill(0)

    def write(self, v: Vector, array: Array) -> None:
        self._entries(v)[:] = array if self._order is None else array[self._order]
        v.data[v.size * self.width :] = 0  # a failed solve may have left NaN in the padding

    def read(self, v: Vector) -> Array:
        if self._order is None:
            return self._entries(v)
        array = np.empty(v.size, self.dtype)
        array[self._order] = self._entries(v)
        return array

    def _entries(self, v: Vector) -> Array:
        return v.data.view(self.dtype)[: v.size]

    def diagonal(self, entries: Array) -> Linear:
        v = self.vector(len(entries))
        self.write(v, entries if self.width == 1 else entries * (1 + 1j))
        v.data[v.size * self.width :] = 1  # the padding is divided by, too
        stored = formats.diagonal(v.data, v.size)
        stored.inverse = formats.diagonal(v.data, v.size, "divisor")
        return stored

    def survey(self, matrix: Matrix) -> Survey:
        if isinstance(matrix, Dense) or self.width == 2:
            return super().survey(matrix)
        structure = self._studied[matrix] = formats.study(Csr.of(matrix.entries), self.threads)
        if not structure.sound:
            matrix.check_structure()  # which names the fault
        return Survey(structure.diagonal[: matrix.size], structure.symmetric_and_finite)

    def store(self, matrix: Matrix, *, hermitian: bool = False, sole: bool = False) -> Linear:
        if isinstance(matrix, Dense):
            return self._dense(matrix, hermitian)
        A = Csr.of(matrix.entries if self.width == 1 else _realified(matrix.entries))
        stored = None
        if A.shape[0] == A.shape[1]:
            structure = self._studied.pop(matrix, None) or formats.study(A, self.threads)
            stored = self._square(A, structure, hermitian, sole)
        stored = stored or formats.slices(A, self.threads) or formats.compressed_rows(A)
        stored.rows = matrix.size
        return stored

    def _square(self, A: Csr, structure: Structure, hermitian: bool, sole: bool) -> Format | None:
        if not len(structure.distances):
            return formats.diagonal(structure.diagonal, A.shape[0])
        if hermitian and (stored := formats.bands(A, structure, self.threads)):
            return stored
        if sole and self.width == 1:
            order = formats.narrower_order(A, structure.distances[-1])
            if order is not None and (stored := formats.slices(A, self.threads, order)):
                self._order = order
                return stored
        return None

    def _dense(self, matrix: Dense, hermitian: bool) -> Linear:
        if not hermitian or matrix.dtype != self.dtype:
            return self.external(matrix.size, matrix.product)
        from scipy.linalg import get_blas_funcs

        # BLAS reads one triangle, in Fortran's order. In C's it sees Aᵀ, which is A's conjugate.
        transposed = not matrix.entries.flags.f_contiguous
        A = matrix.entries.T if transposed else matrix.entries
        multiply = get_blas_funcs("symv" if self.width == 1 else "hemv", (A,))
        if transposed and self.width == 2:
            return self.external(matrix.size, lambda v: multiply(1, A, v.conj()).conj())
        read = self._entries
        return External(
            matrix.size, lambda out, v: multiply(1, A, read(v), y=read(out), overwrite_y=True)
        )

    def residual(self, A: Operator, x: Array, b: Array) -> Array:
        if type(A) is not Sparse or self.width == 2:
            return super().residual(A, x, b)
        vectors = (*(np.require(v, None, ["C", "A"]) for v in (x, b)), r := np.empty(A.size))
        shared_out(self.threads, A.size, "residual", *Csr.of(A.entries)[:3], *vectors)
        return r

    def compile(self, sweep: Sweep) -> Program:
        pieces = around_edges(self, sweep) or self._pieces(sweep)
        count = len(sweep.pairs)

        def program(parameters: Sequence[float]) -> list[float]:
            batch = [0.0] * count
            for piece in pieces:
                piece(parameters, batch)
            return batch

        return program

    def _pieces(self, sweep: Sweep) -> list[Piece]:
        pieces: list[Piece] = []
        for kind, run in groupby(self.plan(sweep), type):
            group: list[Any] = list(run)
            if kind is Call:
                pieces += [call.run for call in group]
            else:
                phases = schedule.schedule(extents(group, self.width), self.threads)
                pieces.append(Pass(group, phases, self.real))
        return pieces

    def plan(self, sweep: Sweep) -> list[Stage | Call]:
        return plan(sweep, self._scratch, self.vector)


def _realified(A: Any) -> Any:
    """Replace each entry a + ib by the block [[a, −b], [b, a]]."""
    values = A.data[: A.indptr[-1]]
    blocks = np.stack([values.real, -values.imag, values.imag, values.real], axis=1)
    parts = (blocks.reshape(-1, 2, 2), A.indices[: len(values)], A.indptr)
    real = scipy.sparse.bsr_array(parts, shape=(2 * A.shape[0], 2 * A.shape[1])).tocsr()
    real.eliminate_zeros()
    return real
