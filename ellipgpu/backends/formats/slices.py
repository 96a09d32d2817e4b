"""Groups of rows, each padded to its longest, with 16-bit columns if they fit."""

from typing import NamedTuple

import numpy as np

from ...native import Loop, shared_out
from ...native.kernels import Integers, Reals
from .csr import Csr
from .ordering import inverse
from .padding import padded, zeros

#: With more than this many places to an entry, compressed rows are better.
MOST_PADDING = 1.6


class Slices(NamedTuple):
    """Slice s lies from starts[s] to starts[s + 1], with entry k of each row side by side."""

    values: Reals
    #: Counted from bases[s].
    columns: Integers
    starts: Integers
    bases: Integers
    #: No entry lies further than this from the diagonal.
    bandwidth: int
    #: The rows in a slice, a power of two.
    width: int


class Layout(NamedTuple):
    starts: Integers
    bases: Integers
    #: The narrowest type that holds a column, counted from its base.
    column: np.dtype[np.integer]
    bandwidth: int


def lay_out(extents: Integers, width: int) -> Layout:
    """`extents` has for each slice its longest row, and its least and greatest column."""
    longest, least, greatest = extents.T
    starts = np.concatenate([[0], np.cumsum(longest) * width])
    column = np.promote_types(np.min_scalar_type(int(np.max(greatest - least))), np.uint16)
    top = np.arange(len(extents)) * width
    distances = np.maximum(greatest - top, top + width - least)
    return Layout(
        starts, least.copy(), column, int(np.max(distances, where=longest > 0, initial=0))
    )


def to_slices(
    A: Csr, width: int, threads: int, entry: np.dtype[np.floating], order: Integers | None = None
) -> Slices | None:
    """Return None if the rows are too uneven.

    With an `order`, row and column order[i] of A become row and column i.
    """
    rows, count = A.shape[0], padded(A.shape[0], width) // width
    renumbering = (A.indices, A.indices, False) if order is None else (order, inverse(order), True)
    extents = np.empty((count, 3), np.int64)
    shared_out(
        threads,
        count,
        _measure,
        A.indptr,
        A.indices,
        *renumbering,
        rows,
        width,
        extents,
        size=width,
    )
    starts, bases, column, bandwidth = lay_out(extents, width)
    if starts[-1] > MOST_PADDING * A.entries + rows or column.itemsize > 4:
        return None
    values, columns = zeros(starts[-1], entry, width), zeros(starts[-1], column, width)
    filled = (starts, bases, values, columns)
    shared_out(threads, count, _fill, *A.arrays, *renumbering, rows, width, *filled, size=width)
    return Slices(values, columns, starts, bases, bandwidth, width)


def refilled(like: Slices, A: Csr, threads: int, order: Integers | None = None) -> Slices:
    """Return slices that share their structure with `like`, which was made from A's pattern."""
    width = like.width
    values = zeros(len(like.values), like.values.dtype, width)
    renumbering = (A.indices, False) if order is None else (order, True)
    arguments = (A.indptr, A.data, *renumbering, A.shape[0], width, like.starts, values)
    shared_out(threads, len(like.bases), _refill, *arguments, size=width)
    return like._replace(values=values)


def indices_of(slices: Slices, indptr: Integers, threads: int) -> Integers:
    """Return the `indices` of the matrix that the slices were made from, as it was numbered."""
    indices = np.empty(indptr[-1], np.int32)
    layout = (slices.columns, slices.starts, slices.bases, len(indptr) - 1, slices.width)
    shared_out(threads, len(slices.bases), _indices, *layout, indptr, indices, size=slices.width)
    return indices


def of_single_rows(A: Csr) -> Slices:
    """Return compressed rows as slices of one row each, with no copy."""
    return Slices(A.data, A.indices, A.indptr, np.zeros(A.shape[0], np.int64), max(A.shape), 1)


@Loop
def _indices(
    columns: Integers,
    starts: Integers,
    bases: Integers,
    rows: int,
    width: int,
    indptr: Integers,
    indices: Integers,
    first: int,
    end: int,
) -> int:
    for number in range(first, end):
        top = number * width
        for i in range(top, min(rows, top + width)):
            place = starts[number] + i - top
            for k in range(indptr[i], indptr[i + 1]):
                indices[k] = bases[number] + columns[place]
                place += width
    return 0


@Loop
def _refill(
    indptr: Integers,
    data: Reals,
    order: Integers,
    renumbered: int,
    rows: int,
    width: int,
    starts: Integers,
    values: Reals,
    first: int,
    end: int,
) -> int:
    for number in range(first, end):
        top = number * width
        for i in range(top, min(rows, top + width)):
            row = order[i] if renumbered else i
            place = starts[number] + i - top
            for k in range(indptr[row], indptr[row + 1]):
                values[place] = data[k]
                place += width
    return 0


@Loop
def _measure(
    indptr: Integers,
    indices: Integers,
    order: Integers,
    position: Integers,
    renumbered: int,
    rows: int,
    width: int,
    extents: Integers,
    first: int,
    end: int,
) -> int:
    """For each slice, find its longest row, and its least and greatest column."""
    for number in range(first, end):
        longest, least, greatest = 0, 1 << 62, -1
        for i in range(number * width, min(rows, (number + 1) * width)):
            row = order[i] if renumbered else i
            longest = max(longest, indptr[row + 1] - indptr[row])
            for k in range(indptr[row], indptr[row + 1]):
                j = position[indices[k]] if renumbered else indices[k]
                least, greatest = min(least, j), max(greatest, j)
        extents[3 * number] = longest
        extents[3 * number + 1] = least if longest else 0
        extents[3 * number + 2] = greatest if longest else 0
    return 0


@Loop
def _fill(
    indptr: Integers,
    indices: Integers,
    data: Reals,
    order: Integers,
    position: Integers,
    renumbered: int,
    rows: int,
    width: int,
    starts: Integers,
    bases: Integers,
    values: Reals,
    columns: Integers,
    first: int,
    end: int,
) -> int:
    for number in range(first, end):
        top = number * width
        for i in range(top, min(rows, top + width)):
            row = order[i] if renumbered else i
            place = starts[number] + i - top
            for k in range(indptr[row], indptr[row + 1]):
                j = position[indices[k]] if renumbered else indices[k]
                values[place], columns[place] = data[k], j - bases[number]
                place += width
    return 0
