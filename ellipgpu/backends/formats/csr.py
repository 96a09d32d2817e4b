"""Compressed rows (CSR) as compiled loops take them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import bsr_array, csr_array

from ...arrays import Array, HostArray, double, namespace
from ...native.kernels import Integers, Reals

#: A dense row is more than this many times as long as the mean, as a rule.
DENSE = 16
_NO_VALUES = np.zeros(1)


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

    @classmethod
    def uniform(cls, matrix: csr_array) -> "Csr":
        """Return it in double precision, with 32-bit indices if they fit, and no needless copy.

        A set-up's loops are compiled for this one form alone.
        """
        stored = int(matrix.indptr[-1])
        index = np.int32 if max(stored, *matrix.shape) < 2**31 else np.int64
        indptr = matrix.indptr.astype(index, copy=False)
        indices = matrix.indices[:stored].astype(index, copy=False)
        values = matrix.data[:stored].astype(double(matrix.dtype), copy=False)
        return cls(indptr, indices, values, *matrix.shape)

    @property
    def pattern(self) -> "Csr":
        """The same without values, so that a loop on it serves every precision."""
        return Csr(self.indptr, self.indices, _NO_VALUES, self.rows, self.cols)

    @property
    def entries(self) -> int:
        return int(self.indptr[-1])


def pointers(lengths: Array, total: float = math.inf) -> Array:
    """Return the `indptr` of rows with these lengths: in 32 bits, if their `total` allows that."""
    xp = namespace(lengths)
    indptr = xp.zeros(lengths.shape[0] + 1, dtype=np.int32 if total < 2**31 else np.int64)
    xp.cumsum(lengths, dtype=indptr.dtype, out=indptr[1:])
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
