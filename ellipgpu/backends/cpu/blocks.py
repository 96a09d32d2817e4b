"""`LANES` columns at once. They lie side by side, so a kernel's group of reals is a row."""

import numpy as np

from ...arrays import HostArray
from ...operators import Operator
from ..blocks import Blocks
from ..contract import Recipe, Residual
from ..formats.padding import zeros
from ..sweep import Sweep, Vector
from .lanes import LANES, padded
from .recipe import Passes
from .vectors import CpuVectors


class CpuBlocks(Blocks, CpuVectors):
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
