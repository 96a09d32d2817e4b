"""Storage for a real sparse matrix, chosen from its structure. `emit` holds each one's product."""

from typing import Any, NamedTuple

import numpy as np

from ..sweep import Stored
from . import layout, native
from .layout import LANES, padded
from .schedule import Reach, reach_of
from .team import shared_out

#: With more diagonals than this, or more padding, the next format is tried.
MOST_BANDS, MOST_PADDING = 64, 1.6
#: Up to this many bands get a kernel of their own.
UNROLLED = 4
#: A bandwidth up to this needs no renumbering, and beyond the second none helps.
NARROW, HOPELESS = 2**12, 2**17


class Format(Stored):
    """A matrix as the kernels take it: `kind` names the product, and `words` are its arguments."""

    def __init__(self, rows: int, reach: Reach, kind: tuple[str, ...], *words: Any) -> None:
        self.rows, self.reach, self.kind, self.words = rows, reach, kind, words
        self.pointwise = kind in (("diagonal",), ("divisor",))


class Csr(NamedTuple):
    indptr: Any
    indices: Any
    data: Any
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Any) -> "Csr":
        """Take SciPy's arrays as they are, if compiled code can."""
        index = np.int32 if matrix.indices.dtype == np.int32 else np.int64
        indptr = np.require(matrix.indptr, np.promote_types(matrix.indptr.dtype, index), ["C", "A"])
        indices, data = (
            np.require(matrix.indices, index, ["C", "A"]),
            np.require(matrix.data, None, ["C", "A"]),
        )
        return cls(indptr, indices, data, matrix.shape)


class Structure(NamedTuple):
    """What one pass over a square matrix finds."""

    sound: bool
    symmetric_and_finite: bool
    diagonal: Any
    #: The distances from the diagonal at which there are entries, in order.
    distances: Any


def study(A: Csr, threads: int) -> Structure:
    n = A.shape[0]
    diagonal, seen, flags = layout.zeros(n, A.data.dtype), np.zeros(n, np.uint8), np.zeros(2, int)
    checksum = sum(shared_out(threads, n, "survey", *A[:3], n, diagonal, seen, flags)) % 2**64
    distances = np.flatnonzero(seen.view(bool))
    return Structure(not flags[0], not flags[1] and not checksum, diagonal, distances)


def diagonal(entries: Any, rows: int, kind: str = "diagonal") -> Format:
    """A diagonal matrix, from padded entries; as a "divisor", its inverse."""
    return Format(rows, Reach(0), (kind,), entries)


def bands(A: Csr, structure: Structure, threads: int) -> Format | None:
    """Half of a symmetric matrix, by diagonals: no indices, and each entry serves two rows."""
    n, offsets = A.shape[0], structure.distances
    if len(offsets) > MOST_BANDS or (len(offsets) + 1) * n > A.indptr[-1]:
        return None
    stride = padded(n) + LANES
    stride += (192 - stride) % 512 + LANES  # as in `layout.zeros`: keep off each other's sets
    upper = layout.zeros(len(offsets) * stride, A.data.dtype)
    starts = np.zeros(offsets[-1] + 1, np.int64)
    starts[offsets] = stride * np.arange(len(offsets))
    shared_out(threads, n, "fill_bands", *A[:3], starts, upper)
    storage, patterns = "varying", 0
    if constant := _constant(upper.reshape(-1, stride)[:, : padded(n)], offsets):
        storage, (upper, patterns), stride = "constant", constant, 2**LANES * LANES
    kind = ("bands", storage, str(len(offsets)) if len(offsets) <= UNROLLED else "many")
    words = (structure.diagonal, upper, patterns, offsets, len(offsets), stride, padded(n))
    return Format(n, reach_of(offsets), kind, *words)


def _constant(upper: Any, offsets: Any) -> tuple[Any, Any] | None:
    """If each band holds one value and zeros, keep a bit per entry: a byte per group of rows.

    Return for each band the 256 groups that a byte can stand for, and the bytes: group by group,
    those right and left of the diagonal for each band.
    """
    values = np.zeros(len(upper), upper.dtype)
    for sample in (upper[:, :256], upper):  # most matrices fail on their first entries
        for k, band in enumerate(sample):
            values[k] = band[np.argmax(present := band != 0)]
            if np.any(present & (band != values[k])):
                return None
    patterns = np.empty((upper.shape[1] // LANES, len(upper), 2), np.uint8)
    for k, (band, offset) in enumerate(zip(upper, offsets, strict=True)):
        for side, present in enumerate((right := band != 0, np.roll(right, offset))):
            patterns[:, k, side] = np.packbits(present)
    groups = layout.zeros(len(upper) * 2**LANES * LANES, upper.dtype)
    groups[:] = np.outer(values, np.unpackbits(np.arange(2**LANES, dtype=np.uint8))).ravel()
    return groups, patterns


def slices(A: Csr, threads: int, order: Any = None) -> Format | None:
    """Groups of `LANES` rows, each padded to its longest, with 16-bit columns if they fit.

    With an `order`, row and column order[i] of A become row and column i.
    """
    rows, count = A.shape[0], padded(A.shape[0]) // LANES
    renumbering = (A.indices, A.indices, False) if order is None else (order, _inverse(order), True)
    extents = np.empty((count, 3), np.int64)
    shared_out(threads, count, "measure_slices", *A[:2], *renumbering, rows, extents)
    longest, least, greatest = extents.T
    starts, bases = np.concatenate([[0], np.cumsum(longest) * LANES]), least.copy()
    span = np.max(greatest - least)
    if starts[-1] > MOST_PADDING * A.indptr[-1] + rows or span >= 2**32:
        return None
    values = layout.zeros(starts[-1], A.data.dtype)
    columns = layout.zeros(starts[-1], np.uint16 if span < 2**16 else np.uint32)
    shared_out(threads, rows, "fill_slices", *A[:3], *renumbering, starts, bases, values, columns)
    top = np.arange(count) * LANES
    reach = np.max(np.maximum(greatest - top, top + LANES - least), where=longest > 0, initial=0)
    reach = reach if rows == A.shape[1] else max(A.shape)
    kind = ("slices", columns.dtype.name)
    return Format(rows, Reach(int(reach)), kind, values, columns, starts, bases)


def compressed_rows(A: Csr) -> Format:
    """CSR as it is, for rows too uneven to slice."""
    rows = A.shape[0]
    starts = np.pad(A.indptr.astype(np.int64), (0, padded(rows) - rows), "edge")
    kind = ("compressed_rows", A.indices.dtype.name)
    return Format(rows, Reach(max(A.shape)), kind, A.data, A.indices, starts)


def narrower_order(A: Csr, bandwidth: int) -> Any:
    """Return a numbering that at least halves the bandwidth, or None. It costs a few products.

    The order is Cuthill and McKee's, without the sorting by degree, from the far end of a first
    search. Neighbouring rows are then sorted by length, so that slices need little padding.
    """
    if bandwidth <= NARROW:
        return None
    n, root = A.shape[0], 0
    order = np.empty(n, A.indices.dtype)
    for limit in (HOPELESS, min(HOPELESS, bandwidth // 2)):
        rank = np.full_like(order, -1)
        if not native.loop("breadth_first", *A[:2], n, root, limit, order, rank)():
            return None
        root = order[-1]
    windows = order[: n - n % 256].reshape(-1, 256)
    lengths = np.diff(A.indptr).clip(max=2**16 - 1).astype(np.uint16)[windows]
    windows[:] = np.take_along_axis(windows, np.argsort(lengths, kind="stable"), axis=1)
    return order


def _inverse(order: Any) -> Any:
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order), dtype=order.dtype)
    return rank
