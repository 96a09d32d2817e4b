"""Runs a sweep in one launch per stage, and one copy to the host: the batch."""

from collections.abc import Callable, Sequence
from importlib import import_module

import numpy as np

from ... import arrays
from ...arrays import Array, DType, Place
from ...operators import Dense, Matrix
from ..contract import Backend, Costs, Program, Recipe
from ..scratch import Scratch
from ..stages import KernelMatrix, Plan, Stage
from ..sweep import Call, External, Linear, Operand, Sweep, Vector
from .kernels import BLOCK, kernel

#: Enough blocks to fill a multiprocessor, and few enough that their sums are a small copy.
BLOCKS_PER_MULTIPROCESSOR = 6


class OnDevice(KernelMatrix):
    """A matrix on the GPU. `width` threads share each of its rows."""

    def __init__(self, rows: int, kind: tuple[str, ...], width: int, *words: Array) -> None:
        super().__init__(rows, kind, *words)
        self.width = width


class FusedCuda(Backend):
    def __init__(self, place: Place, dtype: DType) -> None:
        super().__init__(place, dtype)
        self._cupy = import_module("cupy")
        self.name = f"fused (cuda:{place.device.id})"
        self._real, self._scratch = arrays.real_dtype(dtype), Scratch()
        self._blocks = BLOCKS_PER_MULTIPROCESSOR * place.device.attributes["MultiProcessorCount"]
        # Meet a compiler that does not work now, before anything is stored for it.
        sweep, v = Sweep(), self.vector(1)
        sweep.dots((v, v))
        self.compile(sweep)

    def costs(self, A: Linear, matrix: Matrix) -> Costs:
        """Counted bytes at an assumed 500 GB/s, and 10 GB/s to the host. None was measured."""
        size = self.dtype.itemsize
        product = matrix.stored * (size + 4) / 500
        vector, round_trip = 2 * size * A.rows / 500, 2 * size * A.rows / 10
        return Costs(50_000, product, vector, operation=0, flop=0.02, round_trip=round_trip)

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
        stored = OnDevice(entries.shape[0], ("diagonal",), 1, entries)
        stored.inverse = OnDevice(entries.shape[0], ("divisor",), 1, entries)
        return stored

    def store(
        self, matrix: Matrix, *, hermitian: bool = False, sole: bool = False, rough: bool = False
    ) -> Linear:
        A = matrix.entries
        if isinstance(matrix, Dense):
            if matrix.dtype != self.dtype:
                return self.external(matrix.size, matrix.product)
            A = A if A.flags.f_contiguous else self._cupy.ascontiguousarray(A)
            return External(matrix.size, lambda out, v: self._cupy.dot(A, v.data, out=out.data))
        # RawKernel checks nothing, and ignores strides.
        index = np.promote_types(A.indptr.dtype, A.indices.dtype)
        indptr, indices = (self._cupy.ascontiguousarray(a, index) for a in (A.indptr, A.indices))
        data = self._cupy.ascontiguousarray(A.data, matrix.dtype)
        width = threads_per_row(matrix.size, data.shape[0], int((indptr[1:] - indptr[:-1]).max()))
        kind = ("csr", "Complex" if matrix.dtype.kind == "c" else "Real", index.name)
        return OnDevice(matrix.size, kind, width, indptr, indices, data, np.int32(width))

    def prepare(self, sweep: Sweep) -> Recipe:
        plan = Plan(sweep)

        def recipe(backend: Backend, operands: Sequence[Operand]) -> Program:
            assert isinstance(backend, FusedCuda)
            return backend._program(plan.bind(operands, backend._scratch, backend.vector))

        return recipe

    def _program(self, planned: list[Stage | Call]) -> Program:
        stages = [stage for stage in planned if isinstance(stage, Stage)]
        # Each inner product has a run of per-block sums, and a stage's runs lie together.
        lengths = [self._grid(stage)[0] for stage in stages for _ in stage.sums]
        starts = np.cumsum([0, *lengths])
        order = np.argsort([index for stage in stages for index in stage.sums])
        partial, on_host = self._cupy.zeros(int(starts[-1]) + 1), np.zeros(starts[-1] + 1)

        actions: list[Callable[[Sequence[float]], None]] = []
        done = 0
        for piece in planned:
            if isinstance(piece, Call):
                actions.append(piece.run)
            else:
                actions.append(self._launcher(piece, partial[int(starts[done]) :]))
                done += len(piece.sums)

        def program(parameters: Sequence[float]) -> list[float]:
            for action in actions:
                action(parameters)
            if not lengths:
                return []
            partial.get(out=on_host)  # on the current stream, and waits for it
            return np.add.reduceat(on_host, starts[:-1])[order].tolist()

        return program

    def _grid(self, stage: Stage) -> tuple[int, int]:
        """Return the blocks to launch, and the rows that a block takes at a time."""
        widths = [matrix.width for matrix in stage.matrices if isinstance(matrix, OnDevice)]
        height, widest = BLOCK, max(widths, default=1)
        while height > BLOCK // widest and height * self._blocks > stage.size:
            height //= 2  # few rows: spread them over more blocks
        return min(self._blocks, -(-stage.size // height)), height

    def _launcher(self, stage: Stage, partial: Array) -> Callable[[Sequence[float]], None]:
        launch = kernel(stage, self.dtype)
        blocks, height = self._grid(stage)
        fixed = (np.int64(stage.size), np.int32(height), partial, *stage.arguments)
        number = self._real.type

        def action(parameters: Sequence[float]) -> None:
            coefficients = [number(c.value(parameters)) for c in stage.coefficients]
            launch((blocks,), (BLOCK,), (*fixed, *coefficients))

        return action


def threads_per_row(rows: int, entries: int, longest: int) -> int:
    """Return a power of two up to a warp: about two entries a thread, and no row far behind."""
    wanted = max(entries / rows / 2, longest / 256)
    return min(32, 1 << max(0, int(np.ceil(wanted)) - 1).bit_length())
