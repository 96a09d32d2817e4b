"""Vectors and matrices on a GPU, for kernels that take a thread to a row."""

from collections.abc import Sequence
from importlib import import_module

import numpy as np

from ... import arrays
from ...arrays import Array, DType, Place
from ...operators import Dense, Matrix, Operator, RowBlock, Sparse
from ..blocks import NARROW, NUMBERS, WARP, Batching, BlockRequest, Blocks
from ..contract import Backend, Costs, Hints, Planner, Program, Recipe, Residual, Survey
from ..functions import external, with_blocks
from ..stages import Plan, Scratch
from ..sweep import External, Linear, Operand, Sweep, Vector
from .csr import DeviceCsr, DeviceStructure, Finding, residual, survey_csr
from .matrices import OnDevice, convert
from .program import Launches

#: Nanoseconds. Our Python's for an iteration of `cme` is measured, by `bench costs`. Those of each
#: of its four launches, and of the wait for its batch, are assumed.
PYTHON, LAUNCH, WAIT = 13_000, 7_000, 15_000


class FusedCuda(Planner, Batching):
    def __init__(self, place: Place, dtype: DType) -> None:
        super().__init__(place, dtype)
        self._cupy = import_module("cupy")
        self.name = f"fused (cuda:{place.device.id})"
        self._real, self._scratch = arrays.real_dtype(dtype), Scratch()
        #: The matrix that was last surveyed, which is usually the next to be stored.
        self._surveyed: dict[Matrix, DeviceStructure] = {}
        # Meet a compiler that does not work now, before anything is stored for it.
        sweep, v = Sweep(), self.vector(1)
        sweep.dots((v, v))
        self.compile(sweep)

    def costs(self, A: Linear, matrix: Matrix) -> Costs:
        """Counted bytes at an assumed 500 GB/s, and 10 GB/s to the host."""
        size = self.dtype.itemsize
        stored = matrix.stored * size
        if isinstance(A, OnDevice):
            stored = sum(word.nbytes for word in A.words)
        vector, round_trip = 2 * size * A.rows / 500, 2 * size * A.rows / 10
        sweep = PYTHON + 4 * LAUNCH + WAIT
        return Costs(sweep, stored / 500, vector, operation=0, flop=0.02, round_trip=round_trip)

    def widest(self, A: Operator, rows: int) -> int:
        return WARP if rows * WARP <= NUMBERS else NARROW

    def blocks(self, request: BlockRequest) -> Blocks | None:
        if "split_slices" in request.formats or not request.suits_kernels:
            return None
        return CudaBlocks(self, NARROW if request.columns <= NARROW else WARP)

    def vector(self, size: int) -> Vector:
        return Vector(size, self._cupy.zeros(size, self.dtype))

    def clear(self, v: Vector) -> None:
        v.data.fill(0)

    def write(self, v: Vector, array: Array) -> None:
        v.data[...] = array

    def read(self, v: Vector) -> Array:
        return v.data

    def diagonal(self, entries: Array) -> Linear:
        entries = self._cupy.ascontiguousarray(entries, self._real)
        stored = OnDevice(entries.shape[0], ("diagonal",), entries)
        stored.inverse = OnDevice(entries.shape[0], ("divisor",), entries)
        return stored

    def survey(self, matrix: Matrix) -> Survey:
        if not isinstance(matrix, Sparse):
            return super().survey(matrix)
        found = survey_csr(DeviceCsr.of(matrix))
        if found.findings[Finding.UNSOUND]:
            matrix.check_structure()  # which names the fault
        if found.findings[Finding.UNORDERED]:
            found = survey_csr(DeviceCsr.of(Sparse(matrix.canonical, matrix.name)))
        self._surveyed = {matrix: found}
        values = found.findings
        if values[Finding.NON_FINITE]:
            return Survey.of(found.diagonal)
        bounds = (-values[Finding.MINUS_LEAST], values[Finding.PEAK])
        return Survey(found.diagonal, *bounds, values[Finding.GAP], values[Finding.DOMINANCE])

    def store(self, matrix: Matrix, hints: Hints) -> Linear:
        if isinstance(matrix, Dense):
            return with_blocks(self._dense(matrix), matrix.product)
        csr, known = DeviceCsr.of(matrix), self._surveyed.get(matrix)
        self._surveyed = {}
        if hints.hermitian and not hints.irregular:
            return convert(csr, known or survey_csr(csr), hints)
        if hints.may_round and csr.data.dtype.kind != "c":  # a complex entry has the solve's type
            csr = csr._replace(data=csr.data.astype(np.float32, copy=False))
        return convert(csr, None, hints)

    def _dense(self, matrix: Dense) -> Linear:
        if matrix.dtype != self.dtype:
            return external(self, matrix.size, matrix.product)
        A = matrix.entries
        return External(matrix.size, lambda out, v: self._cupy.dot(A, v.data, out=out.data))

    def residual(self, A: Operator, x: Array, b: Array) -> Residual:
        if not isinstance(A, Matrix) or (isinstance(A, Dense) and A.dtype == b.dtype):
            return super().residual(A, x, b)
        A.check_layout()
        if not isinstance(A, RowBlock):
            return Residual(residual(A, x, b))
        wait = A.exchange(arrays.cast(x, b.dtype))
        r = residual(A, x, b)
        rows, foreign = wait()
        r[rows] -= foreign
        return Residual(r)

    def plan(self, sweep: Sweep) -> Recipe:
        plan = Plan(sweep)

        def recipe(backend: Backend, operands: Sequence[Operand]) -> Program:
            assert isinstance(backend, FusedCuda)
            pieces = plan.bind(operands, backend._scratch, backend.vector)
            return Launches(backend.place, backend.dtype, pieces, plan.batch)

        return recipe


class CudaBlocks(Blocks):
    """Several columns. They lie side by side, and a thread takes one entry of a row."""

    def __init__(self, single: Backend, columns: int) -> None:
        """`columns` divides a warp."""
        super().__init__(single.place, single.dtype)
        self.follow(single, columns)
        self._cupy, self._scratch = import_module("cupy"), Scratch()

    def pace(self, columns: int) -> float:
        return 1 + self.columns / 4

    def vector(self, size: int) -> Vector:
        return Vector(size, self._cupy.zeros((size, self.columns), self.dtype))

    def write(self, v: Vector, array: Array) -> None:
        v.data[...] = array

    def read(self, v: Vector) -> Array:
        return v.data

    def compile(self, sweep: Sweep) -> Program:
        plan = Plan(sweep)
        pieces = plan.bind(sweep.operands, self._scratch, self.vector)
        return Launches(self.place, self.dtype, pieces, plan.batch, self.columns)

    def residual(self, A: Operator, x: Array, b: Array) -> Residual:
        """CuPy would widen a copy of a single-precision A. Our kernel for one column does not."""
        if not isinstance(A, Matrix) or A.dtype == arrays.double(A.dtype):
            if isinstance(A, Matrix) and not isinstance(A, Dense):
                A.check_unchanged()  # CuPy trusts the indices
            return super().residual(A, x, b)
        columns = [self.single.residual(A, x[:, j], b[:, j]).r for j in range(x.shape[1])]
        return Residual(self._cupy.stack(columns, axis=1))
