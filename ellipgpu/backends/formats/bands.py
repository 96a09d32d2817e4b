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


def to_bands(A: Csr, structure: Structure, width: int, threads: int) -> Bands | None:
    """Return None if there are too many diagonals, or they are too empty."""
    n, offsets = A.shape[0], structure.distances
    if len(offsets) > MOST_BANDS or (len(offsets) + 1) * n > A.entries:
        return None
    stride = padded(n, width) + width
    stride += (192 - stride) % 512 + width  # as in `zeros`: keep off each other's cache sets
    storage = zeros(len(offsets) * stride, A.data.dtype, width)
    starts = np.zeros(offsets[-1] + 1, np.int64)
    starts[offsets] = stride * np.arange(len(offsets))
    shared_out(threads, n, _fill, *A.arrays, starts, storage)
    upper = storage.reshape(-1, stride)
    constants = _constants(upper[:, : padded(n, width)], offsets, width)
    return Bands(structure.diagonal, offsets, constants or upper)


def _constants(upper: Reals, offsets: Integers, width: int) -> Constants | None:
    values = np.zeros(len(upper), upper.dtype)
    for sample in (upper[:, :256], upper):  # most matrices fail on their first entries
        for k, band in enumerate(sample):
            filled = band != 0
            values[k] = band[np.argmax(filled)]
            if np.any(filled & (band != values[k])):
                return None
    present = np.empty((upper.shape[1] // width, len(upper), 2, width // 8), np.uint8)
    for k, (band, offset) in enumerate(zip(upper, offsets, strict=True)):
        right = band != 0
        for side, filled in enumerate((right, np.roll(right, offset))):
            present[:, k, side] = np.packbits(filled).reshape(-1, width // 8)
    return Constants(values, present)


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
