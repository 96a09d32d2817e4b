"""A dense matrix of any array-API library."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from .. import arrays
from ..arrays import Array, HostArray
from .base import Matrix

#: The most rows in a patch, which may have to come from a GPU.
PATCH = 256


class Dense(Matrix):
    def __init__(self, entries: Array, name: str) -> None:
        place = arrays.place_of(entries)
        if (place.is_host or place.is_cupy) and not entries.flags.forc:
            with place.current():
                entries = entries.copy()  # BLAS and our kernels take no strides
        super().__init__(entries, entries, name)

    @property
    def values(self) -> Array:
        return self.entries

    def with_values(self, values: Array) -> "Dense":
        return Dense(values, self.name)

    def product(self, v: Array) -> Array:
        return self._times(self.entries, v)

    def adjoint_product(self, v: Array) -> Array:
        if self.dtype.kind != "c":
            return self._times(self.entries.T, v)
        conj = self.place.xp.conj
        return conj(self._times(self.entries.T, conj(v)))

    def _times(self, entries: Array, v: Array) -> Array:
        if entries.dtype == v.dtype:
            return arrays.matvec(entries, v)
        xp, dtype = self.place.xp, arrays.working_dtype(v.dtype)
        if dtype.kind != self.dtype.kind:
            real, imaginary = (self._times(entries, part(v)) for part in (xp.real, xp.imag))
            return arrays.cast(real, dtype) + 1j * arrays.cast(imaginary, dtype)
        # A band of rows at a time, so that the matrix is never copied whole.
        n, band = self.size, max(1, 2**18 // self.size)
        bands = (entries[i : min(i + band, n), :] for i in range(0, n, band))
        return xp.concat([arrays.matvec(arrays.cast(rows, dtype), v) for rows in bands])

    def diagonal(self) -> Array:
        xp = self.place.xp
        diagonal = xp.linalg.diagonal(self.entries)
        return xp.real(diagonal) if self.dtype.kind == "c" else diagonal

    def on_host(self) -> csr_array:
        return csr_array(arrays.to_host(self.entries))

    def host_rows(self, rows: NDArray[np.intp]) -> csr_array:
        return csr_array(arrays.to_host(self.entries)[rows])

    def patch(self) -> HostArray:
        count = min(round(2 * self.stored ** (1 / 3)), PATCH, self.size)
        return arrays.to_host(self.entries[:count, :count])

    def total(self) -> float:
        ones = self.place.zeros(self.size, self.place.wide(self.dtype)) + 1
        return arrays.inner(ones, self.product(ones))

    def row_and_column(self, i: int) -> tuple[HostArray, HostArray]:
        return arrays.to_host(self.entries[i, :]), arrays.to_host(self.entries[:, i])

    def with_columns_cleared(self, columns: NDArray[np.bool], diagonal: float) -> "Dense":
        entries = np.where(columns, 0, arrays.to_host(self.entries))
        entries[columns, columns] = diagonal
        return Dense(self.place.take(entries), self.name)

    def require_finite(self) -> None:
        arrays.require_finite(self.entries, self.name)
