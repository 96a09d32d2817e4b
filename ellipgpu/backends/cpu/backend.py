"""Vectors and matrices for the CPU's kernels, and the choice of how to run a sweep.

Every coefficient is real, so a complex vector is worked on as its real and imaginary parts side
by side, and a complex matrix as the real one that acts on those.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs

from ... import arrays
from ...arrays import HOST, DType, HostArray
from ...operators import Dense, Matrix, Operator, Sparse
from .. import formats
from ..contract import Backend, Costs, Measured, Recipe, Survey
from ..formats.csr import Csr, realified
from ..formats.padding import empty, zeros
from ..formats.slices import Slices, refilled
from ..formats.study import Structure, study
from ..scratch import Scratch
from ..stages import Plan, Stage
from ..sweep import Call, External, Linear, Operand, Sweep, Vector
from .edges import around_edges
from .lanes import LANES
from .matrices import CpuMatrix, for_kernels
from .recipe import Passes, in_turn
from .residual import residual
from .schedule import Reach

#: Nanoseconds for an entry of a product, by format.
ENTRY_COSTS = {"diagonal": 0.3, "bands": 0.3, "slices": 0.65, "compressed_rows": 1.4}


class _Postponed(NamedTuple):
    """A matrix that is `stored` as it came, and what it takes to convert it."""

    stored: CpuMatrix
    A: Csr
    structure: Structure
    may: formats.Liberties
    #: Those that would be renumbered with it.
    vectors: list[Vector]


class FusedCpu(Backend):
    def __init__(self, dtype: DType, threads: int) -> None:
        super().__init__(HOST, dtype)
        self.name = f"fused (cpu, {threads} thread{'s' * (threads > 1)})"
        self.threads, self.real = threads, arrays.real_dtype(dtype)
        #: Reals to an entry.
        self.width = dtype.itemsize // self.real.itemsize
        self._scratch = Scratch()
        #: The matrix that was last surveyed, which is usually the next to be stored.
        self._studied: dict[Matrix, Structure] = {}
        #: The sole matrix, if it is stored so. Bands have no structure that is worth keeping.
        self._slices: Slices | None = None
        self._hasty = False
        self._postponed: _Postponed | None = None

    def costs(self, A: Linear, matrix: Matrix) -> Costs:
        """The threads are left out: the set-ups that these are weighed against use them too."""
        entry = ENTRY_COSTS[A.kind[0]] if isinstance(A, CpuMatrix) else 0.25
        if self.provisional:
            entry = ENTRY_COSTS["slices"]  # as it will be, in a solve that is worth a choice
        product = self.width**2 * entry * matrix.stored
        costs = Costs(20_000, product, vector=0.35 * self.width * A.rows, operation=0)
        if isinstance(A, CpuMatrix) and self.width == 1:
            return costs._replace(bandwidth=A.reach.near + A.reach.period)
        return costs

    def vector(self, size: int) -> Vector:
        return self._adopt(Vector(size, zeros(size * self.width, self.real, LANES)))

    def unset_vector(self, size: int) -> Vector:
        return self._adopt(Vector(size, empty(size * self.width, self.real, LANES)))

    def _adopt(self, v: Vector) -> Vector:
        if self._postponed:
            self._postponed.vectors.append(v)
        return v

    def clear(self, v: Vector) -> None:
        v.data.fill(0)

    def write(self, v: Vector, array: HostArray) -> None:
        self._entries(v)[:] = array[self.order] if self._is_renumbered(v) else array
        v.data[v.size * self.width :] = 0  # a failed solve may have left NaN in the padding

    def read(self, v: Vector) -> HostArray:
        if not self._is_renumbered(v):
            return self._entries(v)
        array = np.empty(v.size, self.dtype)
        array[self.order] = self._entries(v)
        return array

    def _is_renumbered(self, v: Vector) -> bool:
        return self.order is not None and len(self.order) == v.size

    def _entries(self, v: Vector) -> HostArray:
        return v.data.view(self.dtype)[: v.size]

    def diagonal(self, entries: HostArray) -> Linear:
        v = self.vector(len(entries))
        self.write(v, entries if self.width == 1 else entries * (1 + 1j))
        v.data[v.size * self.width :] = 1  # the padding is divided by, too
        stored = CpuMatrix(v.size, Reach(0), ("diagonal",), v.data)
        stored.inverse = CpuMatrix(v.size, Reach(0), ("divisor",), v.data)
        return stored

    def follow(self, earlier: Backend) -> None:
        if isinstance(earlier, FusedCpu):
            self._slices, self.order = earlier._slices, earlier.order

    def expect_few_products(self) -> None:
        self._hasty = True

    @property
    def provisional(self) -> bool:
        return self._postponed is not None

    def settle(self) -> None:
        assert self._postponed is not None
        stored, A, structure, may, vectors = self._postponed
        stored.become(self._converted(A, stored.rows, structure, may))
        self._postponed = None
        for v in filter(self._is_renumbered, vectors):
            self._entries(v)[:] = self._entries(v)[self.order]

    def survey(self, matrix: Matrix) -> Survey:
        if isinstance(matrix, Dense) or self.width == 2:
            return super().survey(matrix)
        structure = study(Csr.of(matrix.entries), LANES, self.threads)
        if not structure.sound:
            matrix.check_structure()  # which names the fault
        self._studied = {matrix: structure}
        diagonal = structure.diagonal[: matrix.size]
        if not structure.symmetric_and_finite:
            return Survey.of(diagonal)._replace(slack=structure.slack)
        return Survey(diagonal, structure.least, structure.peak, 0.0, slack=structure.slack)

    def store(
        self, matrix: Matrix, *, hermitian: bool = False, sole: bool = False, rough: bool = False
    ) -> Linear:
        if isinstance(matrix, Dense):
            return self._dense(matrix, hermitian)
        A = Csr.of(matrix.entries if self.width == 1 else realified(matrix.entries))
        structure = self._studied.get(matrix)
        self._studied = {}
        if structure is None and A.shape[0] == A.shape[1]:
            structure = study(A, LANES, self.threads)
        may = formats.Liberties(hermitian, sole and self.width == 1, rough)
        hasty, self._hasty = self._hasty, False
        if not (hasty and structure) or formats.is_quickly_stored(A, structure, may):
            return self._converted(A, matrix.size, structure, may)
        as_it_came = for_kernels(A, matrix.size, A.shape)
        self._postponed = _Postponed(as_it_came, A, structure, may, [])
        return as_it_came

    def store_like(self, earlier: Linear, matrix: Matrix) -> Linear | None:
        if not isinstance(earlier, CpuMatrix) or self.width == 2:
            return None
        A = Csr.of(matrix.entries)
        if earlier.slices:
            return for_kernels(refilled(earlier.slices, A, self.threads), matrix.size, A.shape)
        match earlier.kind:
            case ("compressed_rows", _, entry):
                A = A._replace(data=A.data.astype(entry, copy=False))
                return for_kernels(A, matrix.size, A.shape)
        return None

    def slices_of(self, stored: Linear) -> Slices | None:
        return stored.slices if isinstance(stored, CpuMatrix) and self.width == 1 else None

    def _converted(
        self, A: Csr, rows: int, structure: Structure | None, may: formats.Liberties
    ) -> CpuMatrix:
        stored: formats.Format
        if may.renumber and self._slices:
            stored = refilled(self._slices, A, self.threads, self.order)
        else:
            stored, order = formats.choose(A, structure, LANES, self.threads, may)
            if order is not None:
                self.order = order
        # If it is a copy, only the residual reads the caller's indices, and checks them as it goes.
        self.trusts_indices = not may.renumber or isinstance(stored, Csr)
        if may.renumber and isinstance(stored, Slices):
            self._slices = stored
        return for_kernels(stored, rows, A.shape)

    def _dense(self, matrix: Dense, hermitian: bool) -> Linear:
        if not hermitian or matrix.dtype != self.dtype:
            return self.external(matrix.size, matrix.product)
        # BLAS reads one triangle, in Fortran's order. In C's it sees Aᵀ, which is A's conjugate.
        transposed = not matrix.entries.flags.f_contiguous
        A = matrix.entries.T if transposed else matrix.entries
        multiply = get_blas_funcs("symv" if self.width == 1 else "hemv", (A,))
        if transposed and self.width == 2:
            return self.external(matrix.size, lambda v: multiply(1, A, v.conj()).conj())
        read = self._entries

        def in_place(out: Vector, v: Vector) -> None:
            out.data.fill(0)  # it may hold NaN, also in the padding
            multiply(1, A, read(v), y=read(out), overwrite_y=True)

        return External(matrix.size, in_place)

    def residual(self, A: Operator, x: HostArray, b: HostArray) -> HostArray:
        measured = self._residual(A, x, b)
        return measured.r if measured else super().residual(A, x, b)

    def measured_residual(self, A: Operator, x: HostArray, b: HostArray) -> Measured:
        return self._residual(A, x, b) or super().measured_residual(A, x, b)

    def _residual(self, A: Operator, x: HostArray, b: HostArray) -> Measured | None:
        if type(A) is not Sparse or self.width == 2:
            return None
        if (measured := residual(Csr.of(A.entries), x, b, self.threads)) is None:
            A.check_unchanged()  # which names the fault
        return measured

    def prepare(self, sweep: Sweep) -> Recipe:
        count = len(sweep.pairs)
        if pieces := around_edges(self, sweep):
            return lambda *_: in_turn(pieces, count)  # under MPI, no recipe is shared
        return Passes(Plan(sweep), count)

    def bind(self, plan: Plan, operands: Sequence[Operand]) -> list[Stage | Call]:
        return plan.bind(operands, self._scratch, self.vector)
