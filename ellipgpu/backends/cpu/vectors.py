"""Vectors for the CPU's kernels: padded, and numbered as A is.

Every coefficient is real, so a complex vector is worked on as its real and imaginary parts side
by side, and a complex matrix as the real one that acts on those.
"""

import numpy as np

from ... import arrays
from ...arrays import HOST, DType, HostArray
from ...native.kernels import Integers
from ..contract import Planner
from ..formats.padding import empty
from ..stages import Scratch
from ..sweep import Vector
from .lanes import LANES
from .matrices import CpuMatrix, Deferred


class CpuVectors(Planner):
    """The part of the back end that its programs need."""

    def __init__(self, dtype: DType, threads: int) -> None:
        super().__init__(HOST, dtype)
        self.threads, self.real, self.scratch = threads, arrays.real_dtype(dtype), Scratch()
        #: Reals to an entry.
        self.width = dtype.itemsize // self.real.itemsize
        #: The system's own matrix, if it may be renumbered or converted late.
        self.A: CpuMatrix | None = None

    @property
    def deferred(self) -> Deferred | None:
        return self.A if isinstance(self.A, Deferred) and self.A.pending else None

    def numbering(self) -> Integers | None:
        if deferred := self.deferred:
            deferred.convert()
        return self.A.order if self.A else None

    def vector(self, size: int) -> Vector:
        v = Vector(size, empty(size * self.width, self.real, LANES))
        if deferred := self.deferred:
            deferred.vectors.append(v)
        return v

    def clear(self, v: Vector) -> None:
        v.data.fill(0)

    def write(self, v: Vector, array: HostArray) -> None:
        order = self._order_of(v)
        self.entries(v)[:] = array if order is None else array[order]
        v.data[v.size * self.width :] = 0  # a failed solve may have left NaN in the padding

    def read(self, v: Vector) -> HostArray:
        if (order := self._order_of(v)) is None:
            return self.entries(v)
        array = np.empty(v.size, self.dtype)
        array[order] = self.entries(v)
        return array

    def entries(self, v: Vector) -> HostArray:
        return v.data.view(self.dtype)[: v.size]

    def _order_of(self, v: Vector) -> Integers | None:
        return self.A.order if self.A and self.A.rows == v.size else None
