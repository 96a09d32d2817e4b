"""Compressed rows (CSR) as compiled loops take them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import bsr_array, csr_array

from ...arrays import HostArray
from ...native.kernels import Integers, Reals


def plain(array: HostArray, dtype: type[np.generic]) -> HostArray:
    """Return a contiguous, aligned array, with no copy if it is one."""
    result = np.ascontiguousarray(array, dtype)
    return result if result.flags.aligned else result.copy()


class Csr(NamedTuple):
    indptr: Integers
    indices: Integers
    data: Reals
    rows: int
    cols: int

    @classmethod
    def of(cls, matrix: csr_array) -> "Csr":
        return cls(matrix.indptr, matrix.indices, matrix.data, *matrix.shape)

    @property
    def entries(self) -> int:
        return int(self.indptr[-1])


def realified(A: csr_array) -> csr_array:
    """Replace each entry a + ib by the block [[a, −b], [b, a]]."""
    values = A.data[: A.indptr[-1]]
    blocks = np.stack([values.real, -values.imag, values.imag, values.real], axis=1)
    parts = (blocks.reshape(-1, 2, 2), A.indices[: len(values)], A.indptr)
    real = bsr_array(parts, shape=(2 * A.shape[0], 2 * A.shape[1])).tocsr()
    real.eliminate_zeros()
    return real
