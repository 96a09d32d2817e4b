"""The fused CPU back ends, for one column and for a block, and the choice of how to run a sweep."""

import numpy as np
from scipy.linalg import get_blas_funcs

from ...arrays import DType, HostArray
from ...operators import Dense, Matrix, Operator, Sparse
from ..blocks import BlockRequest, Blocks
from ..contract import Costs, Hints, Program, Recipe, Residual, Survey
from ..formats.csr import Csr
from ..formats.padding import zeros
from ..formats.survey import Structure, survey_csr
from ..functions import external, scaling_rows, with_blocks
from ..portable import PortableBatching
from ..sweep import External, Linear, Sweep, Vector
from .edges import around_edges
from .lanes import LANES, padded
from .matrices import CpuMatrix, stored
from .program import Passes
from .residual import residual
from .schedule import Reach
from .vectors import CpuVectors

#: Nanoseconds for an entry of a product, by format.
ENTRY_COSTS = {"diagonal": 0.3, "bands": 0.3, "slices": 0.65, "compressed_rows": 1.4}
#: The same for bands of constants, which are not read from memory; and for columns that are
#: scattered over more of a vector than a cache holds, which is about this many entries.
CONSTANT_COST, SCATTERED_COST, CACHED = 0.1, 1.1, 2**17
#: Under a cheap M, rows must be this long for A to cost more than the vectors do.
LONG_ROWS = 8


def _entry_cost(A: CpuMatrix) -> float:
    if A.kind[:2] == ("bands", "constant"):
        return CONSTANT_COST
    is_scattered = A.kind[0] == "slices" and A.reach.near > max(A.rows / 4, CACHED)
    return SCATTERED_COST if is_scattered else ENTRY_COSTS[A.kind[0]]


class FusedCpu(CpuVectors, PortableBatching):
    def __init__(self, dtype: DType, threads: int) -> None:
        super().__init__(dtype, threads)
        self.name = f"fused (cpu, {threads} thread{'s' * (threads > 1)})"
        #: The matrix that was last surveyed, which is usually the next to be stored.
        self._surveyed: dict[Matrix, Structure] = {}

    def costs(self, A: Linear, matrix: Matrix) -> Costs:
        """The threads are left out: the set-ups that these are weighed against use them too."""
        entry = _entry_cost(A) if isinstance(A, CpuMatrix) else 0.25
        if self.deferred:
            entry = ENTRY_COSTS["slices"]  # as it will be, in a solve that is worth a choice
        product = self.width**2 * entry * matrix.stored
        costs = Costs(20_000, product, vector=0.35 * self.width * A.rows, operation=0)
        if isinstance(A, CpuMatrix) and self.width == 1:
            return costs._replace(bandwidth=A.reach.near + A.reach.period)
        return costs

    def diagonal(self, entries: HostArray) -> Linear:
        v = self.vector(len(entries))
        self.write(v, entries if self.width == 1 else entries * (1 + 1j))
        v.data[v.size * self.width :] = 1  # the padding is divided by, too
        D = CpuMatrix(v.size, Reach(0), ("diagonal",), v.data)
        D.inverse = CpuMatrix(v.size, Reach(0), ("divisor",), v.data)
        if self.A is None:  # so nothing is renumbered
            reals = v.data[: v.size * self.width : self.width]
            D.on_blocks, D.inverse.on_blocks = scaling_rows(reals), lambda V: V / reals[:, None]
        return D

    def survey(self, matrix: Matrix) -> Survey:
        if isinstance(matrix, Dense) or self.width == 2:
            return super().survey(matrix)
        structure = survey_csr(Csr.of(matrix.entries), LANES, self.threads)
        if not structure.sound:
            matrix.check_structure()  # which names the fault
        self._surveyed = {matrix: structure}
        diagonal = structure.diagonal[: matrix.size]
        if not structure.symmetric_and_finite:
            return Survey.of(diagonal)
        return Survey(diagonal, structure.least, structure.peak, 0.0)

    def store(self, matrix: Matrix, hints: Hints) -> Linear:
        if not isinstance(matrix, Sparse):
            return with_blocks(self._dense(matrix, hints.hermitian), matrix.product)
        structure, self._surveyed = self._surveyed.get(matrix), {}
        A = stored(matrix, structure, hints, self.width, self.threads)
        if hints.may_renumber or hints.one_shot:
            self.A = A
        return A

    def _dense(self, matrix: Matrix, hermitian: bool) -> Linear:
        if not hermitian or matrix.dtype != self.dtype:
            return external(self, matrix.size, matrix.product)
        # BLAS reads one triangle, in Fortran's order. In C's it sees Aᵀ, which is A's conjugate.
        transposed = not matrix.entries.flags.f_contiguous
        A = matrix.entries.T if transposed else matrix.entries
        multiply = get_blas_funcs("symv" if self.width == 1 else "hemv", (A,))
        if transposed and self.width == 2:
            return external(self, matrix.size, lambda v: multiply(1, A, v.conj()).conj())

        def in_place(out: Vector, v: Vector) -> None:
            out.data.fill(0)  # it may hold NaN, also in the padding
            multiply(1, A, self.entries(v), y=self.entries(out), overwrite_y=True)

        return External(matrix.size, in_place)

    def residual(self, A: Operator, x: HostArray, b: HostArray) -> Residual:
        A.check_layout()
        real = A if type(A) is Sparse and self.width == 1 else None
        if real and (found := residual(Csr.of(real.entries), x, b, self.threads)):
            return found
        A.check_structure()  # SciPy trusts the indices, and our kernel may have met a fault
        return super().residual(A, x, b)

    def plan(self, sweep: Sweep) -> Recipe:
        return Passes(sweep)

    def compile(self, sweep: Sweep) -> Program:
        return around_edges(self, sweep) or super().compile(sweep)

    def widest(self, A: Operator, rows: int) -> int:
        return LANES if isinstance(A, Sparse) else super().widest(A, rows)

    def blocks(self, request: BlockRequest) -> Blocks | None:
        if not isinstance(A := request.A, Sparse):
            return super().blocks(request)
        is_heavy = A.stored >= LONG_ROWS * A.size and "bands" not in request.formats
        gains = request.columns >= CpuBlocks.fewest and (is_heavy or request.costly)
        return CpuBlocks(self) if gains and request.suits_kernels else None


class CpuBlocks(Blocks, CpuVectors):
    """`LANES` columns at once. They lie side by side, so a kernel's group of reals is a row."""

    fewest = 4

    def __init__(self, single: CpuVectors) -> None:
        CpuVectors.__init__(self, single.dtype, single.threads)
        self.follow(single, LANES)
        single.numbering()  # which is final from now on
        self.A = single.A

    def pace(self, columns: int) -> float:
        return self.fewest

    def vector(self, size: int) -> Vector:
        return Vector(size, zeros(padded(size * self.width) * LANES, self.real, LANES))

    def write(self, v: Vector, array: HostArray) -> None:
        order, parts = self._order_of(v), self._parts(v)
        array = array if order is None else array.take(order, axis=0)
        parts[:, 0] = array.real
        if self.width == 2:
            parts[:, 1] = array.imag
        v.data[parts.size :] = 0  # a failed column may have left NaN in the padding

    def read(self, v: Vector) -> HostArray:
        parts = self._parts(v)
        entries = parts[:, 0] if self.width == 1 else parts[:, 0] + 1j * parts[:, 1]
        if (order := self._order_of(v)) is None:
            return entries
        array = np.empty_like(entries)
        array[order] = entries
        return array

    def _parts(self, v: Vector) -> HostArray:
        """A complex entry's real parts make one row, and its imaginary parts the next."""
        return v.data[: v.size * self.width * LANES].reshape(v.size, self.width, LANES)

    def plan(self, sweep: Sweep) -> Recipe:
        return Passes(sweep)

    def residual(self, A: Operator, x: HostArray, b: HostArray) -> Residual:
        A.check_unchanged()  # SciPy trusts the indices
        return super().residual(A, x, b)
