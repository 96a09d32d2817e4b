"""Arrays that are padded with zeros to whole groups of rows."""

import itertools
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ...native.kernels import address_of

Entry = TypeVar("Entry", bound=np.generic)

_turn = itertools.count()


def padded(size: int, width: int) -> int:
    return -(-size // width) * width


def zeros(size: int, dtype: np.dtype[Entry], width: int) -> NDArray[Entry]:
    """Allocate whole groups, with a group of zeros before and after them that kernels may read."""
    return _with_margins(np.zeros, size, dtype, width)[width:-width]


def empty(size: int, dtype: np.dtype[Entry], width: int) -> NDArray[Entry]:
    """The same, but the `size` entries themselves are not set."""
    whole = _with_margins(np.empty, size, dtype, width)
    whole[:width] = whole[width + size :] = 0
    return whole[width:-width]


def _with_margins(
    allocate: Callable[..., NDArray[np.uint8]], size: int, dtype: np.dtype[Entry], width: int
) -> NDArray[Entry]:
    """Arrays start on different cache lines of a page.

    Otherwise the dozen that a stage streams through would compete for the same few cache sets.
    """
    length, margin = padded(size, width) * dtype.itemsize, width * dtype.itemsize
    block = allocate(length + 2 * margin + 4096, np.uint8)
    start = (next(_turn) * 320 - address_of(block) - margin) % 4096
    return block[start : start + length + 2 * margin].view(dtype)
