"""Builds a sparse matrix row by row on all cores, in one pass and with no second copy."""

from collections.abc import Callable
from itertools import pairwise
from math import ceil
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from ...backends.formats.csr import Csr, pointers
from ...backends.formats.ordering import fetch_ahead, inverse
from ...native import Loop, shared_out, side_by_side
from ...native.intrinsics import bits
from ...native.kernels import Argument, Integers, Reals

#: Every so many rows are tried first, to see how much room the matrix needs. A prime, to keep out
#: of step with a grid.
SAMPLE = 61
#: Fewer rows than this are not worth a second thread.
FEW = 1000
#: Marks a column that a row has not met: no sum is −0 unless its terms are, and x + 0 never is.
EMPTY = -0.0

#: Returns a loop's own arguments. It is called for each thread, which needs its own scratch arrays.
Arguments: TypeAlias = Callable[[], tuple[Argument, ...]]


class TooDense(Exception):
    """A matrix would have more entries than it is allowed."""


class Rows(NamedTuple):
    """The rows step·range(first, end) of a matrix that is being built, and the room for them."""

    lengths: Integers
    columns: Integers
    values: Reals
    room: int
    first: int
    end: int
    step: int


class Accumulator(NamedTuple):
    """One thread's sparse accumulator (Gustavson, 1978), in which a row is summed."""

    #: EMPTY between rows.
    sums: Reals
    found: Integers

    @classmethod
    def of(cls, width: int, most: int | None = None) -> "Accumulator":
        """A row has at `most` so many terms."""
        return cls(np.full(width, EMPTY), np.empty(min(width, most or width) + 1, np.int32))


def for_loops(A: csr_array) -> csr_array:
    """Return A in the one form that the loops are compiled for, with no copy if it has it."""
    if A.shape[1] >= 2**31:
        raise ValueError('M="amg" takes fewer than 2³¹ unknowns: spread them over MPI ranks')
    uniform = Csr.uniform(A)
    return csr_array((uniform.data, uniform.indices, uniform.indptr), A.shape)


def with_values(A: csr_array, values: Reals) -> csr_array:
    return csr_array((np.ascontiguousarray(values), A.indices, A.indptr), A.shape)


def real_parts(A: csr_array) -> list[csr_array]:
    """Return A's real part and, if it has one, its imaginary part. The loops take real numbers."""
    parts = (A.data.real, A.data.imag) if A.dtype.kind == "c" else (A.data,)
    return [with_values(A, part) for part in parts]


def joined(real: csr_array, imaginary: csr_array | None = None) -> csr_array:
    return real if imaginary is None else with_values(real, real.data + 1j * imaginary.data)


def shares(rows: int, threads: int) -> list[tuple[int, int]]:
    count = threads if rows > FEW else 1
    return list(pairwise(rows * k // count for k in range(count + 1)))


def build_rows(
    loop: Loop, arguments: Arguments, shape: tuple[int, int], threads: int, most: float = np.inf
) -> csr_array:
    """Run ``loop(*arguments(), rows)``.

    For each of its `Rows` the loop sets the length, and appends the entries if they fit in the
    room. It returns the room that all of them need.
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
            turns = (ceil(first / step), ceil(end / step), step)
            loops.append(
                loop.bind(*given, Rows(lengths, columns[start:], values[start:], room, *turns))
            )
        return columns, values, side_by_side(loops)

    sampled = attempt([0] * len(ranges), SAMPLE)[2]
    # One dense row says little about the rest.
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
    return csr_array((values[:total], columns[:total], pointers(lengths, total)), shape)


def add(row: Accumulator, count: int, j: int, value: float) -> int:
    """Add to column j, and return how many columns have been found. It does not branch."""
    so_far = row.sums[j]
    row.found[count] = j
    row.sums[j] = so_far + (value + 0.0)
    return count + (bits(so_far) == bits(EMPTY))


def take(row: Accumulator, j: int) -> float:
    """Return column j's sum, and leave the column empty."""
    total, row.sums[j] = row.sums[j], EMPTY
    return total


def append(rows: Rows, used: int, i: int, row: Accumulator, count: int) -> int:
    """Move the sums out as row i, if they fit. Return the room that is now used."""
    rows.lengths[i], fits = count, used + count <= rows.room
    for k in range(count):
        total = take(row, row.found[k])
        if fits:
            rows.columns[used + k], rows.values[used + k] = row.found[k], total
    return used + count


def permuted(A: csr_array, order: Integers, threads: int) -> csr_array:
    """Return A with row and column order[i] as row and column i."""
    order = order.astype(np.int32, copy=False)
    indptr = pointers(np.diff(A.indptr)[order], A.nnz)
    B = Csr(indptr, np.empty(A.nnz, np.int32), np.empty(A.nnz), *A.shape)
    shared_out(threads, len(order), _permute, Csr.of(A), order, inverse(order), B)
    return csr_array((B.data, B.indices, indptr), A.shape)


def rescaled(A: csr_array, scale: Reals, threads: int) -> csr_array:
    """Return SAS, where S has the diagonal `scale`: an entry for each of A's columns."""
    parts = []
    for part in real_parts(A):
        values = np.empty(A.nnz)
        shared_out(threads, A.shape[0], _rescale, Csr.of(part), scale, values)
        parts.append(with_values(A, values))
    return joined(*parts)


@Loop
def _rescale(A: Csr, scale: Reals, values: Reals, first: int, end: int) -> int:
    for i in range(first, end):
        for k in range(A.indptr[i], A.indptr[i + 1]):
            values[k] = A.data[k] * (scale[i] * scale[A.indices[k]])
    return 0


@Loop
def _permute(A: Csr, order: Integers, position: Integers, B: Csr, first: int, end: int) -> int:
    for i in range(first, end):
        fetch_ahead(A, order, i, end, True)
        shift = B.indptr[i] - A.indptr[order[i]]
        for k in range(A.indptr[order[i]], A.indptr[order[i] + 1]):
            B.indices[k + shift], B.data[k + shift] = position[A.indices[k]], A.data[k]
    return 0
