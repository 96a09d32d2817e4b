"""Half of a symmetric matrix, by diagonals: no indices, and each entry serves two rows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...native import Loop, shared_out
from ...native.kernels import Integers, Reals
from .csr import Csr, Structure
from .padding import padded, zeros

#: With more diagonals than this, another format is better.
MOST_BANDS = 64


class Constants(NamedTuple):
    """Bands that each hold one value and zeros, as a bit per entry, the first row highest."""

    values: Reals
    #: Indexed by group, band, side (right or left of the diagonal) and byte of the group.
    present: NDArray[np.uint8]


class Bands(NamedTuple):
    diagonal: Reals
    offsets: Integers
    #: upper[k, i] is A[i, i + offsets[k]]. At least a group of zeros lies between the bands.
    upper: Reals | Constants


def suits_bands(n: int, entries: int, offsets: Integers) -> bool:
    """There must not be too many diagonals, nor too empty ones."""
    return len(offsets) <= MOST_BANDS and (len(offsets) + 1) * n <= entries


def band_stride(n: int, width: int) -> int:
    stride = padded(n, width) + width
    return stride + (192 - stride) % 512 + width  # as in `zeros`: keep off each other's cache sets


def to_bands(A: Csr, structure: Structure, width: int, threads: int) -> Bands | None:
    n, offsets = A.shape[0], structure.distances
    if not suits_bands(n, A.entries, offsets):
        return None
    numbers = np.zeros(offsets[-1] + 1, np.int64)
    numbers[offsets] = np.arange(len(offsets))
    if constants := _constants(A, offsets, numbers, width, threads):
        return Bands(structure.diagonal, offsets, constants)
    stride = band_stride(n, width)
    storage = zeros(len(offsets) * stride, A.data.dtype, width)
    shared_out(threads, n, _fill, *A.arrays, stride * numbers, storage)
    return Bands(structure.diagonal, offsets, storage.reshape(-1, stride))


def _constants(
    A: Csr, offsets: Integers, numbers: Integers, width: int, threads: int
) -> Constants | None:
    n, count, groups = A.shape[0], len(offsets), padded(A.shape[0], width) // width
    values = np.zeros(count, A.data.dtype)
    _first_values(*A.arrays, n, numbers, count, values)
    present = np.zeros((groups, count, 2, width // 8), np.uint8)
    arguments = (*A.arrays, n, numbers, count, values, width, present)
    sound = shared_out(threads, groups, _mark, *arguments, size=width)
    return Constants(values, present) if all(sound) else None


@Loop
def _first_values(
    indptr: Integers,
    indices: Integers,
    data: Reals,
    n: int,
    numbers: Integers,
    count: int,
    values: Reals,
) -> int:
    """The band at distance d has the number numbers[d]."""
    for i in range(n):
        for k in range(indptr[i], indptr[i + 1]):
            if indices[k] != i and data[k] != 0 and values[numbers[abs(indices[k] - i)]] == 0:
                values[numbers[abs(indices[k] - i)]] = data[k]
                count -= 1
        if not count:
            break
    return 0


@Loop
def _mark(
    indptr: Integers,
    indices: Integers,
    data: Reals,
    n: int,
    numbers: Integers,
    count: int,
    values: Reals,
    width: int,
    present: Integers,
    first: int,
    end: int,
) -> int:
    """Set the bits of these groups. Return 0 at an entry that differs from its band, or repeats."""
    size = width // 8
    for eighth in range(first * size, min(end * size, (n + 7) // 8)):
        top, own = 8 * eighth, 2 * count * size * (eighth // size) + eighth % size
        # Inside a grid, one row stands for all eight.
        alike = top + 8 <= n and _rows_repeat(indptr, indices, data, top)
        for i in range(top, top + 1 if alike else min(top + 8, n)):
            mask = 255 if alike else 128 >> (i - top)
            for k in range(indptr[i], indptr[i + 1]):
                j = indices[k]
                if j != i and data[k] != 0:
                    band = numbers[abs(j - i)]
                    byte = own + (2 * band + (j < i)) * size
                    if data[k] != values[band] or present[byte] & mask:
                        return 0
                    present[byte] |= mask
    return 1


def _rows_repeat(indptr: Integers, indices: Integers, data: Reals, top: int) -> bool:
    """Tell whether each of the seven rows after `top` is the one before, moved by a column."""
    start, length = indptr[top], indptr[top + 1] - indptr[top]
    differences = 0
    for row in range(2, 9):
        differences |= indptr[top + row] - start - row * length
    if differences:
        return False
    for k in range(start, start + 7 * length):
        differences |= (indices[k + length] - indices[k] - 1) | (data[k + length] != data[k])
    return not differences


@Loop
def _fill(
    indptr: Integers,
    indices: Integers,
    data: Reals,
    starts: Integers,
    bands: Reals,
    first: int,
    end: int,
) -> int:
    """Copy the upper triangle. The band at distance d begins at bands[starts[d]]."""
    for i in range(first, end):
        for k in range(indptr[i], indptr[i + 1]):
            if indices[k] > i and data[k] != 0:
                bands[starts[indices[k] - i] + i] += data[k]
    return 0
