"""Cuthill–McKee: a numbering of the unknowns that keeps neighbours close in memory."""

import numpy as np

from ...native import Loop
from ...native.intrinsics import prefetch
from ...native.kernels import Integers
from .csr import Csr

#: A bandwidth up to this needs no renumbering, and beyond the second none helps.
NARROW, HOPELESS = 2**12, 2**17
#: Rows are prefetched this many turns before they are read, and a cache line has so many values.
AHEAD, LINE = 8, 8


def narrower_order(A: Csr, bandwidth: int) -> Integers | None:
    """Return a numbering that at least halves the bandwidth, or None. It costs a few products.

    It starts from the far end of a first search, and does not sort by degree. Neighbouring rows
    are then sorted by length, so that slices need little padding.
    """
    if bandwidth <= NARROW:
        return None
    n, root = A.rows, 0
    order = np.empty(n + 1, A.indices.dtype)[:n]  # the search writes one place ahead
    for limit in (HOPELESS, min(HOPELESS, bandwidth // 2)):
        position = np.full_like(order, -1)
        if not _breadth_first(A.pattern, root, limit, order, position):
            return None
        root = order[-1]
    windows = order[: n - n % 256].reshape(-1, 256)
    lengths = np.diff(A.indptr).clip(max=2**16 - 1).astype(np.uint16)[windows]
    windows[:] = np.take_along_axis(windows, np.argsort(lengths, kind="stable"), axis=1)
    return order


def inverse(order: Integers) -> Integers:
    position = np.empty_like(order)
    position[order] = np.arange(len(order), dtype=order.dtype)
    return position


def fetch_ahead(A: Csr, order: Integers, i: int, end: int, with_values: bool) -> int:
    """In a loop over the rows order[i:end], ask for a later one. Each would miss the cache."""
    prefetch(A.indptr, order[min(i + 2 * AHEAD, end - 1)])
    row = order[min(i + AHEAD, end - 1)]
    for k in range(A.indptr[row], A.indptr[row + 1] + LINE - 1, LINE):
        prefetch(A.indices, k)
        if with_values:
            prefetch(A.data, k)
    return 0


@Loop
def _breadth_first(A: Csr, root: int, limit: int, order: Integers, position: Integers) -> int:
    """Number the unknowns in the order that a search from `root` meets them. `position` holds −1.

    Return 0 as soon as the bandwidth passes `limit`, and otherwise 1.
    """
    found, unseen = 0, 0
    for place in range(A.rows):
        if place == found:  # a new component
            while position[root] >= 0:
                root, unseen = unseen, unseen + 1
            order[found], position[root] = root, found
            found += 1
        fetch_ahead(A, order, place, found, False)
        row = order[place]
        for k in range(A.indptr[row], A.indptr[row + 1]):
            j = A.indices[k]
            known = position[j]
            order[found], position[j] = j, found if known < 0 else known  # with no branch
            found += known < 0
        if found - place > limit:
            return 0
    return 1
