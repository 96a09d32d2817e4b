"""Sliced ELLPACK: groups of rows, each padded to its longest, with 16-bit columns if they fit."""

from typing import NamedTuple

import numpy as np

from ...native import Loop, shared_out
from ...native.kernels import Integers, Reals
from .csr import Csr
from .ordering import fetch_ahead, inverse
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
    #: A slice has 2**shift rows.
    shift: int


class AnySlices(NamedTuple):
    """Slices with columns and values of either width, so that one loop serves for them all."""

    starts: Integers
    bases: Integers
    shift: int
    #: Of each pair, one is empty.
    short_columns: Integers
    long_columns: Integers
    single_values: Reals
    double_values: Reals
    is_short: bool
    is_single: bool

    @classmethod
    def of(cls, slices: Slices) -> "AnySlices":
        values, columns, starts, bases, _, shift = slices
        is_short, is_single = columns.itemsize == 2, values.itemsize == 4
        short = columns if is_short else np.empty(0, np.uint16)
        long = np.empty(0, np.uint32) if is_short else columns.astype(np.uint32, copy=False)
        single, double = (values, np.empty(0)) if is_single else (np.empty(0, np.float32), values)
        starts = starts.astype(np.int64, copy=False)
        return cls(starts, bases, shift, short, long, single, double, is_short, is_single)


class _Numbering(NamedTuple):
    """If it `applies`, A's row order[i] becomes row i, and its column j becomes position[j]."""

    applies: bool
    order: Integers
    position: Integers


class SliceLayout(NamedTuple):
    starts: Integers
    bases: Integers
    #: The narrowest type that holds a column, counted from its base.
    column: np.dtype[np.integer]
    bandwidth: int


def lay_out(extents: Integers, width: int) -> SliceLayout:
    """`extents` has for each slice its longest row, and its least and greatest column."""
    longest, least, greatest = extents.T
    starts = np.concatenate([[0], np.cumsum(longest) * width])
    column = np.promote_types(np.min_scalar_type(int(np.max(greatest - least))), np.uint16)
    top = np.arange(len(extents)) * width
    distances = np.maximum(greatest - top, top + width - least)
    return SliceLayout(
        starts, least.copy(), column, int(np.max(distances, where=longest > 0, initial=0))
    )


def to_slices(
    A: Csr, width: int, threads: int, entry: np.dtype[np.floating], order: Integers | None = None
) -> Slices | None:
    """Return None if the rows are too uneven.

    With an `order`, row and column order[i] of A become row and column i.
    """
    count, shift = padded(A.rows, width) // width, width.bit_length() - 1
    numbering = _Numbering(False, A.indices, A.indices)
    if order is not None:
        numbering = _Numbering(True, order, inverse(order))
    extents = np.empty((count, 3), np.int64)
    shared_out(threads, count, _measure, A.pattern, numbering, width, extents, size=width)
    starts, bases, column, bandwidth = lay_out(extents, width)
    if starts[-1] > MOST_PADDING * A.entries + A.rows or column.itemsize > 4:
        return None
    values, columns = zeros(starts[-1], entry, width), zeros(starts[-1], column, width)
    slices = Slices(values, columns, starts, bases, bandwidth, shift)
    shared_out(threads, A.rows, _fill, A, numbering, AnySlices.of(slices), True)
    return slices


def refilled(like: Slices, A: Csr, threads: int, order: Integers | None = None) -> Slices:
    """Return slices that share their structure with `like`, which was made from A's pattern."""
    slices = like._replace(values=zeros(len(like.values), like.values.dtype, 1 << like.shift))
    rows = A.indices if order is None else order
    numbering = _Numbering(order is not None, rows, rows)
    shared_out(threads, A.rows, _fill, A, numbering, AnySlices.of(slices), False)
    return slices


def indices_of(slices: Slices, indptr: Integers, threads: int) -> Integers:
    """Return the `indices` of the matrix that the slices were made from, as it was numbered."""
    indices = np.empty(indptr[-1], np.int32)
    shared_out(threads, len(indptr) - 1, _indices, AnySlices.of(slices), indptr, indices)
    return indices


def of_single_rows(A: Csr) -> Slices:
    """Return compressed rows as slices of one row each, with no copy."""
    return Slices(A.data, A.indices, A.indptr, np.zeros(A.rows, np.int64), max(A.rows, A.cols), 0)


def column_at(slices: AnySlices, k: int) -> int:
    return slices.short_columns[k] if slices.is_short else slices.long_columns[k]


def value_at(slices: AnySlices, k: int) -> float:
    return slices.single_values[k] if slices.is_single else slices.double_values[k]


def walk(slices: AnySlices, i: int) -> tuple[int, int, int, int]:
    """Return the start, stop and step of row i's places, with padding, and its columns' base."""
    number = i >> slices.shift
    start = slices.starts[number] + i - (number << slices.shift)
    return start, slices.starts[number + 1], 1 << slices.shift, slices.bases[number]


@Loop
def _indices(slices: AnySlices, indptr: Integers, indices: Integers, first: int, end: int) -> int:
    for i in range(first, end):
        place, _, step, base = walk(slices, i)
        for k in range(indptr[i], indptr[i + 1]):
            indices[k] = base + column_at(slices, place)
            place += step
    return 0


def _row(A: Csr, new: _Numbering, i: int, with_values: bool) -> int:
    if not new.applies:
        return i
    fetch_ahead(A, new.order, i, A.rows, with_values)
    return new.order[i]


@Loop
def _measure(A: Csr, new: _Numbering, width: int, extents: Integers, first: int, end: int) -> int:
    """For each slice, find its longest row, and its least and greatest column."""
    for number in range(first, end):
        longest, least, greatest = 0, 1 << 62, -1
        for i in range(number * width, min(A.rows, (number + 1) * width)):
            row = _row(A, new, i, False)
            longest = max(longest, A.indptr[row + 1] - A.indptr[row])
            for k in range(A.indptr[row], A.indptr[row + 1]):
                j = new.position[A.indices[k]] if new.applies else A.indices[k]
                least, greatest = min(least, j), max(greatest, j)
        extents[3 * number] = longest
        extents[3 * number + 1] = least if longest else 0
        extents[3 * number + 2] = greatest if longest else 0
    return 0


@Loop
def _fill(
    A: Csr, new: _Numbering, slices: AnySlices, with_columns: bool, first: int, end: int
) -> int:
    for i in range(first, end):
        row = _row(A, new, i, True)
        place, _, step, base = walk(slices, i)
        for k in range(A.indptr[row], A.indptr[row + 1]):
            if slices.is_single:
                slices.single_values[place] = A.data[k]
            else:
                slices.double_values[place] = A.data[k]
            if with_columns:
                j = new.position[A.indices[k]] if new.applies else A.indices[k]
                if slices.is_short:
                    slices.short_columns[place] = j - base
                else:
                    slices.long_columns[place] = j - base
            place += step
    return 0
