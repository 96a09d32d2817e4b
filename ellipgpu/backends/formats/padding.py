"""Arrays that are padded with zeros to whole groups of rows."""

import itertools
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ...native.kernels import address_of

Entry = TypeVar("Entry", bound=np.generic)

_turn = itertools.count()


def padded(size: int, width: int) -> int:
    return -(-size // width) * width


def zeros(size: int, dtype: np.dtype[Entry], width: int) -> NDArray[Entry]:
    """Allocate whole groups, with a group of zeros before and after them that kernels may read.

    Arrays start on different cache lines of a page, or the dozen that a stage streams through
    would compete for the same few cache sets.
    """
    length, margin = padded(size, width) * dtype.itemsize, width * dtype.itemsize
    block = np.zeros(length + 2 * margin + 4096, np.uint8)
    start = margin + (next(_turn) * 320 - address_of(block) - margin) % 4096
    return block[start : start + length].view(dtype)
