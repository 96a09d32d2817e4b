"""RAP on a known pattern, for a system: an aggregate's rows share one walk over A and P."""

import numpy as np
from scipy.sparse import csr_array

from ...native import Loop, side_by_side
from ...native.kernels import Integers, Reals
from .galerkin import Pattern
from .rows import note, parts, shares


def grouped_triple_product(
    pattern: Pattern, R: csr_array, A: csr_array, P: csr_array, group: int, threads: int
) -> csr_array:
    """Return RAP, a `group` of two or three rows at a time. That number must divide R's rows."""
    (n, width), (columns, starts) = P.shape, pattern
    values = np.empty(len(columns))
    matrices = (*parts(R), *parts(A), *parts(P), starts, columns, values)
    loops = []
    for first, end in shares(width, threads):
        scratch = (*_rows(n, group), *_rows(n, group), np.zeros(group * width))
        loops.append(_values.bind(*matrices, *scratch, group, first // group, end // group))
    side_by_side(loops)
    return csr_array((values, columns, starts), (width, width))


def _rows(width: int, group: int) -> tuple[Reals, Integers, Integers]:
    """Return scratch as `accumulator` does, for a group of rows side by side."""
    return np.zeros(group * width), np.zeros(width, np.int32), np.empty(width + 1, np.int32)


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
def _values(
    r_indptr: Integers,
    r_indices: Integers,
    r_data: Reals,
    indptr: Integers,
    indices: Integers,
    data: Reals,
    p_indptr: Integers,
    p_indices: Integers,
    p_data: Reals,
    starts: Integers,
    columns: Integers,
    values: Reals,
    R: Reals,
    r_seen: Integers,
    r_found: Integers,
    RA: Reals,
    ra_seen: Integers,
    ra_found: Integers,
    RAP: Reals,
    group: int,
    first: int,
    end: int,
) -> int:
    for number in range(first, end):
        top, ticket, r_count, ra_count = group * number, number + 1, 0, 0
        for row in range(group):
            for r in range(r_indptr[top + row], r_indptr[top + row + 1]):
                R[group * r_indices[r] + row] += r_data[r]
                r_count = note(r_indices[r], ticket, r_seen, r_found, r_count)
        for f in range(r_count):
            i = r_found[f]
            column = _take(R, group, i)
            for k in range(indptr[i], indptr[i + 1]):
                j = indices[k]
                _add(RA, group, j, column, data[k])
                ra_count = note(j, ticket, ra_seen, ra_found, ra_count)
        for f in range(ra_count):
            j = ra_found[f]
            column = _take(RA, group, j)
            for p in range(p_indptr[j], p_indptr[j + 1]):
                _add(RAP, group, p_indices[p], column, p_data[p])
        for row in range(group):
            for k in range(starts[top + row], starts[top + row + 1]):
                place = group * columns[k] + row
                values[k], RAP[place] = RAP[place], 0.0
    return 0
