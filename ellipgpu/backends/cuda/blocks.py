"""Several columns on a GPU. They lie side by side, and a thread takes one entry of a row."""

from importlib import import_module

from ... import arrays
from ...arrays import Array
from ...operators import Dense, Matrix, Operator
from ..blocks import Blocks
from ..contract import Backend, Program, Residual
from ..scratch import Scratch
from ..stages import Plan
from ..sweep import Sweep, Vector
from .program import Launches


class CudaBlocks(Blocks):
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
