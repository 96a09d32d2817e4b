"""RAP on a known pattern, for a system: an aggregate's rows share one walk over A and P."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...backends.formats.csr import Csr
from ...native import Loop, side_by_side
from ...native.kernels import Integers, Reals
from .galerkin import Pattern
from .rows import shares


class _Sums(NamedTuple):
    """A sparse accumulator for a group of rows, whose sums lie side by side."""

    sums: Reals
    #: For each column, the last group that has met it.
    seen: Integers
    found: Integers

    @classmethod
    def of(cls, width: int, group: int) -> "_Sums":
        seen, found = np.full(width, -1, np.int32), np.empty(width + 1, np.int32)
        return cls(np.zeros(group * width), seen, found)


class _Group(NamedTuple):
    """A group of rows, of each product in turn."""

    size: int
    R: _Sums
    RA: _Sums
    RAP: Reals


def grouped_triple_product(
    pattern: Pattern, R: csr_array, A: csr_array, P: csr_array, group: int, threads: int
) -> csr_array:
    """Return RAP, a `group` of two or three rows at a time. That number must divide R's rows."""
    (n, width), (columns, starts) = P.shape, pattern
    RAP = Csr(starts, columns, np.empty(len(columns)), width, width)
    matrices, loops = (*map(Csr.of, (R, A, P)), RAP), []
    for first, end in shares(width, threads):
        scratch = _Group(group, _Sums.of(n, group), _Sums.of(n, group), np.zeros(group * width))
        loops.append(_values.bind(*matrices, scratch, first // group, end // group))
    side_by_side(loops)
    return csr_array((RAP.data, columns, starts), (width, width))


def _note(rows: _Sums, number: int, count: int, j: int) -> int:
    """Meet column j, and return how many columns have been found. It does not branch."""
    rows.found[count] = j
    count += rows.seen[j] != number
    rows.seen[j] = number
    return count


def _take(rows: Reals, group: int, j: int) -> tuple[float, float, float]:
    """Return column j of the group, and leave it zero."""
    column = (rows[group * j], rows[group * j + 1], rows[group * j + group - 1])
    for row in range(group):
        rows[group * j + row] = 0.0
    return column


def _add(rows: Reals, group: int, j: int, column: tuple[float, float, float], factor: float) -> int:
    rows[group * j] += factor * column[0]
    rows[group * j + 1] += factor * column[1]
    if group == 3:
        rows[group * j + 2] += factor * column[2]
    return 0


@Loop
def _values(R: Csr, A: Csr, P: Csr, RAP: Csr, rows: _Group, first: int, end: int) -> int:
    group = rows.size
    for number in range(first, end):
        top, r_count, ra_count = group * number, 0, 0
        for row in range(group):
            for r in range(R.indptr[top + row], R.indptr[top + row + 1]):
                rows.R.sums[group * R.indices[r] + row] += R.data[r]
                r_count = _note(rows.R, number, r_count, R.indices[r])
        for f in range(r_count):
            i = rows.R.found[f]
            column = _take(rows.R.sums, group, i)
            for k in range(A.indptr[i], A.indptr[i + 1]):
                j = A.indices[k]
                _add(rows.RA.sums, group, j, column, A.data[k])
                ra_count = _note(rows.RA, number, ra_count, j)
        for f in range(ra_count):
            j = rows.RA.found[f]
            column = _take(rows.RA.sums, group, j)
            for p in range(P.indptr[j], P.indptr[j + 1]):
                _add(rows.RAP, group, P.indices[p], column, P.data[p])
        for row in range(group):
            for k in range(RAP.indptr[top + row], RAP.indptr[top + row + 1]):
                place = group * RAP.indices[k] + row
                RAP.data[k], rows.RAP[place] = rows.RAP[place], 0.0
    return 0
