"""Compressed rows (CSR) as compiled loops take them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import bsr_array, csr_array

from ...arrays import HostArray
from ...native.kernels import Integers, Reals

#: A dense row is more than this many times as long as the mean, as a rule.
DENSE = 16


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


def pointers(lengths: Integers, total: float = math.inf) -> Integers:
    """Return the `indptr` of rows with these lengths: in 32 bits, if their `total` allows that."""
    indptr: Integers = np.zeros(len(lengths) + 1, np.int32 if total < 2**31 else np.int64)
    np.cumsum(lengths, dtype=indptr.dtype, out=indptr[1:])
    return indptr


def dense_rows(
    lengths: Integers, times: int = DENSE, mean: float | None = None
) -> NDArray[np.bool]:
    """Mark the rows that are so many `times` as long as the `mean`, by default their own."""
    return lengths > times * (lengths.mean() if mean is None else mean)


def realified(A: csr_array) -> csr_array:
    """Replace each entry a + ib by the block [[a, −b], [b, a]]."""
    values = A.data[: A.indptr[-1]]
    blocks = np.stack([values.real, -values.imag, values.imag, values.real], axis=1)
    parts = (blocks.reshape(-1, 2, 2), A.indices[: len(values)], A.indptr)
    real = bsr_array(parts, shape=(2 * A.shape[0], 2 * A.shape[1])).tocsr()
    real.eliminate_zeros()
    return real
