"""Half of a symmetric matrix, by diagonals (DIA): no indices, and each entry serves two rows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...native import Loop, shared_out
from ...native.kernels import Integers, Reals
from .csr import Csr
from .padding import padded, zeros
from .survey import Structure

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
    #: Whether the diagonal is known to hold one value.
    uniform: bool = False


def suits_bands(n: int, entries: int, offsets: Integers) -> bool:
    """There must not be too many diagonals, nor too empty ones."""
    return len(offsets) <= MOST_BANDS and (len(offsets) + 1) * n <= entries


def band_stride(n: int, width: int) -> int:
    stride = padded(n, width) + width
    return stride + (192 - stride) % 512 + width  # as in `zeros`: keep off each other's cache sets


def to_bands(A: Csr, structure: Structure, width: int, threads: int) -> Bands | None:
    n, offsets = A.rows, structure.distances
    if not suits_bands(n, A.entries, offsets):
        return None
    numbers = np.zeros(offsets[-1] + 1, np.int64)
    numbers[offsets] = np.arange(len(offsets))
    if constants := _constants(A, structure, numbers, width, threads):
        return Bands(structure.diagonal, offsets, constants, structure.least == structure.peak)
    stride = band_stride(n, width)
    storage = zeros(len(offsets) * stride, A.data.dtype, width)
    shared_out(threads, n, _fill, A, stride * numbers, storage)
    return Bands(structure.diagonal, offsets, storage.reshape(-1, stride))


def _constants(
    A: Csr, structure: Structure, numbers: Integers, width: int, threads: int
) -> Constants | None:
    count, groups = len(structure.distances), padded(A.rows, width) // width
    present = np.zeros((groups, count, 2, width // 8), np.uint8)
    bands = Constants(np.zeros(count, A.data.dtype), present)
    _first_values(A, numbers, count, bands.values)
    arguments = (A, structure.repeats, numbers, count, width, bands)
    return bands if all(shared_out(threads, groups, _mark, *arguments, size=width)) else None


@Loop
def _first_values(A: Csr, numbers: Integers, count: int, values: Reals) -> int:
    """The band at distance d has the number numbers[d]."""
    indptr, indices, data, n, _ = A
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
    A: Csr,
    repeats: Integers,
    numbers: Integers,
    count: int,
    width: int,
    bands: Constants,
    first: int,
    end: int,
) -> int:
    """Set the bits of these groups. Return 0 at an entry that differs from its band, or repeats."""
    (indptr, indices, data, n, _), (values, present) = A, bands
    size, model = width // 8, first * width
    for group in range(first, end):
        for eighth in range(size):
            top, own = group * width + 8 * eighth, 2 * count * size * group + eighth
            i, bottom = top, min(top + 8, n)
            while i < bottom:
                # One row stands for all that repeat it, which need not be read.
                model, after = model if repeats[i] else i, i + 1
                while after < bottom and repeats[after]:
                    after += 1
                if after - i == 8 and model <= top - width:  # as in the group before
                    for side in range(2 * count):
                        present[own + side * size] = present[own + (side - 2 * count) * size]
                    break
                mask = (256 >> (i - top)) - (256 >> (after - top))
                for k in range(indptr[model], indptr[model + 1]):
                    j = indices[k]
                    if j != model and data[k] != 0:
                        band = numbers[abs(j - model)]
                        byte = own + (2 * band + (j < model)) * size
                        if data[k] != values[band] or present[byte] & mask:
                            return 0
                        present[byte] |= mask
                i = after
    return 1


@Loop
def _fill(A: Csr, starts: Integers, bands: Reals, first: int, end: int) -> int:
    """Copy the upper triangle. The band at distance d begins at bands[starts[d]]."""
    for i in range(first, end):
        for k in range(A.indptr[i], A.indptr[i + 1]):
            if A.indices[k] > i and A.data[k] != 0:
                bands[starts[A.indices[k] - i] + i] += A.data[k]
    return 0
