"""Builds a sparse matrix row by row on all cores, in one pass and with no second copy."""

from collections.abc import Callable
from itertools import pairwise
from math import ceil
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from ... import arrays
from ...backends.formats.ordering import inverse
from ...native import Loop, shared_out, side_by_side
from ...native.kernels import Argument, Integers, Reals

#: Every so many rows are tried first, to see how much room the matrix needs. A prime, to keep out
#: of step with a grid.
SAMPLE = 61
#: Fewer rows than this are not worth a second thread.
FEW = 1000

#: Returns a loop's own arguments. It is called for each thread, which needs its own scratch arrays.
Arguments: TypeAlias = Callable[[], tuple[Argument, ...]]


class TooDense(Exception):
    """A matrix would have more entries than it is allowed."""


def parts(A: csr_array) -> tuple[Integers, Integers, Reals]:
    return A.indptr, A.indices, A.data


def for_loops(A: csr_array) -> csr_array:
    """Return A in the one form that the loops are compiled for, with no copy if it has it."""
    if A.shape[0] >= 2**31:
        raise ValueError('M="amg" takes fewer than 2³¹ unknowns: spread them over MPI ranks')
    stored = int(A.indptr[-1])
    index = np.int32 if stored < 2**31 else np.int64
    values = np.require(A.data[:stored], arrays.double(A.dtype), ["C", "A"])
    indices, indptr = (np.require(v, index, ["C", "A"]) for v in (A.indices[:stored], A.indptr))
    return csr_array((values, indices, indptr), A.shape)


def with_values(A: csr_array, values: Reals) -> csr_array:
    return csr_array((np.ascontiguousarray(values), A.indices, A.indptr), A.shape)


def shares(rows: int, threads: int) -> list[tuple[int, int]]:
    count = threads if rows > FEW else 1
    return list(pairwise(rows * k // count for k in range(count + 1)))


def build_rows(
    loop: Loop, arguments: Arguments, shape: tuple[int, int], threads: int, most: float = np.inf
) -> csr_array:
    """Run ``loop(*arguments(), lengths, columns, values, room, first, end, step)``.

    For each row in step·range(first, end), the loop sets its length, and appends its entries if
    they fit in the `room` of `columns` and `values`. It returns the room that all of them need.
    No row depends on another, so the result does not depend on the number of threads.
    """
    rows = shape[0]
    ranges = shares(rows, threads)
    own = [arguments() for _ in ranges]
    lengths = np.zeros(rows, np.int32)

    def attempt(rooms: list[int], step: int) -> tuple[Integers, Reals, list[int]]:
        if sum(rooms) > 2 * most:
            raise TooDense
        columns, values = np.empty(sum(rooms), np.int32), np.empty(sum(rooms))
        starts, loops = np.cumsum([0, *rooms]), []
        for given, start, room, (first, end) in zip(own, starts, rooms, ranges, strict=False):
            outputs = (lengths, columns[start:], values[start:], room)
            loops.append(loop.bind(*given, *outputs, ceil(first / step), ceil(end / step), step))
        return columns, values, side_by_side(loops)

    sampled = attempt([0] * len(ranges), SAMPLE)[2]
    # One long row, as that of a hub, says little about the rest.
    if SAMPLE * (sum(sampled) - lengths.max(initial=0)) > 1.1 * most:
        raise TooDense
    rooms = [int(1.1 * SAMPLE * size) + 4096 for size in sampled]
    columns, values, needed = attempt(rooms, 1)
    if sum(needed) > most:
        raise TooDense
    if any(size > room for size, room in zip(needed, rooms, strict=True)):
        del columns, values
        rooms = needed
        columns, values, _ = attempt(rooms, 1)

    total = needed[0]
    for start, size in zip(np.cumsum(rooms), needed[1:], strict=False):
        for array in (columns, values):
            array[total : total + size] = array[start : start + size]
        total += size
    return csr_array((values[:total], columns[:total], _pointers(lengths, total)), shape)


def _pointers(lengths: Integers, total: int) -> Integers:
    indptr: Integers = np.zeros(len(lengths) + 1, np.int32 if total < 2**31 else np.int64)
    np.cumsum(lengths, out=indptr[1:])
    return indptr


def append_row(
    found: Integers,
    count: int,
    sums: Reals,
    columns: Integers,
    values: Reals,
    used: int,
    room: int,
) -> int:
    """Move the sums at the `found` columns to the output, if they fit. Return the room now used."""
    fits = used + count <= room
    for k in range(count):
        j = found[k]
        if fits:
            columns[used + k], values[used + k] = j, sums[j]
        sums[j] = 0.0
    return used + count


def accumulator(width: int, most: int | None = None) -> tuple[Reals, Integers, Integers]:
    """Return one thread's scratch for summing rows: `sums`, `seen` and `found`.

    sums[j] is zero between rows. seen[j] is the last ticket under which column j was found; seen
    has one more place, which holds the last ticket drawn. A row has at `most` so many terms.
    """
    found = np.empty(min(width, most or width) + 1, np.int32)
    return np.zeros(width), np.zeros(width + 1, np.int32), found


def note(j: int, ticket: int, seen: Integers, found: Integers, count: int) -> int:
    """Meet column j, and return how many columns have been found. It does not branch."""
    found[count] = j
    count += seen[j] != ticket
    seen[j] = ticket
    return count


def add(
    j: int, value: float, ticket: int, sums: Reals, seen: Integers, found: Integers, count: int
) -> int:
    """Add to column j, and return how many columns have been found."""
    count = note(j, ticket, seen, found, count)
    sums[j] += value
    return count


def permuted(A: csr_array, order: Integers, threads: int) -> csr_array:
    """Return A with row and column order[i] as row and column i."""
    order = order.astype(np.int32, copy=False)
    position = inverse(order)
    indptr = _pointers(np.diff(A.indptr)[order], A.nnz)
    columns, values = np.empty(A.nnz, np.int32), np.empty(A.nnz)
    shared_out(threads, len(order), _permute, *parts(A), order, position, indptr, columns, values)
    return csr_array((values, columns, indptr), A.shape)


@Loop
def _permute(
    indptr: Integers,
    indices: Integers,
    data: Reals,
    order: Integers,
    position: Integers,
    starts: Integers,
    columns: Integers,
    values: Reals,
    first: int,
    end: int,
) -> int:
    for i in range(first, end):
        shift = starts[i] - indptr[order[i]]
        for k in range(indptr[order[i]], indptr[order[i] + 1]):
            columns[k + shift], values[k + shift] = position[indices[k]], data[k]
    return 0
