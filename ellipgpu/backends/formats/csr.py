"""Compressed rows as compiled loops take them, and what one pass over them finds."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import bsr_array, csr_array

from ...arrays import HostArray
from ...native import Loop, shared_out
from ...native.intrinsics import bits, outside
from ...native.kernels import Integers, Reals
from .padding import zeros


def plain(array: HostArray, dtype: type[np.generic]) -> HostArray:
    """Return a contiguous, aligned array, with no copy if it is one."""
    result = np.ascontiguousarray(array, dtype)
    return result if result.flags.aligned else result.copy()


class Csr(NamedTuple):
    indptr: Integers
    indices: Integers
    data: Reals
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: csr_array) -> "Csr":
        """Take SciPy's arrays as they are, if compiled code can."""
        narrow_indices = matrix.indices.dtype == np.int32
        narrow_pointers = narrow_indices and matrix.indptr.dtype == np.int32
        indptr: Integers = plain(matrix.indptr, np.int32 if narrow_pointers else np.int64)
        indices: Integers = plain(matrix.indices, np.int32 if narrow_indices else np.int64)
        return cls(indptr, indices, plain(matrix.data, matrix.data.dtype.type), matrix.shape)

    @property
    def arrays(self) -> tuple[Integers, Integers, Reals]:
        return self.indptr, self.indices, self.data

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


class Structure(NamedTuple):
    """What one pass over a square matrix finds."""

    sound: bool
    symmetric_and_finite: bool
    diagonal: Reals
    #: The distances from the diagonal at which there are entries, in order.
    distances: Integers


UNSOUND, NON_FINITE = range(2)


def study(A: Csr, width: int, threads: int) -> Structure:
    n = A.shape[0]
    diagonal, seen, flags = zeros(n, A.data.dtype, width), np.zeros(n, np.uint8), np.zeros(2, int)
    checksums = shared_out(threads, n, _study, *A.arrays, n, diagonal, seen, flags)
    certain = sum(checksums) % 2**64 == 0 and not flags[NON_FINITE]
    return Structure(not flags[UNSOUND], certain, diagonal, np.flatnonzero(seen.view(bool)))


@Loop
def _study(
    indptr: Integers,
    indices: Integers,
    data: Reals,
    n: int,
    diagonal: Reals,
    seen: Integers,
    flags: Integers,
    first: int,
    end: int,
) -> int:
    """The checksums that are returned add up to zero, modulo 2⁶⁴, if A is exactly symmetric."""
    checksum, stored, k = 0, indptr[n], indptr[first]
    poison = 0.0  # NaN once an entry is not finite
    for i in range(first, end):
        stop = indptr[i + 1]
        if not 0 <= k <= stop <= stored:
            flags[UNSOUND] = 1
            return 0
        on_diagonal = 0.0
        while k < stop:
            j, value = indices[k], data[k]
            k += 1
            poison += value - value
            if j == i:
                on_diagonal += value
            elif outside(j, n):
                flags[UNSOUND] = 1
                return 0
            elif bits(value) << 1:  # neither of the two zeros
                distance = abs(j - i)
                if not seen[distance]:  # writing every time would bounce the line between cores
                    seen[distance] = 1
                key = bits(value) ^ (((distance << 32) + i + j) * 0x2545F4914F6CDD1D)
                key = (key ^ (key >> 31)) * 0x5851F42D4C957F2D
                key ^= key >> 29
                checksum += key if j > i else -key
        diagonal[i] = on_diagonal
    if poison != 0:
        flags[NON_FINITE] = 1
    return checksum
