"""The coarse matrix RAP, a row of RA at a time, so that no product of two is ever stored."""

from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from ...native import Loop, side_by_side
from ...native.kernels import Integers, Reals
from .rows import accumulator, add, append_row, build_rows, parts, shares

#: A matrix's `indices` and `indptr`.
Pattern: TypeAlias = tuple[Integers, Integers]


def triple_product(
    R: csr_array, A: csr_array, P: csr_array, threads: int, most: float = np.inf
) -> csr_array:
    """Return RAP, whose pattern depends on theirs alone. Raise TooDense beyond `most` entries."""
    n, width = P.shape
    terms = int(np.diff(R.indptr).max()) * int(np.diff(A.indptr).max())
    matrices = (*parts(R), *parts(A), *parts(P))
    return build_rows(
        _triple_product,
        lambda: (*matrices, *accumulator(n, terms), width, *accumulator(width)),
        (R.shape[0], width),
        threads,
        most,
    )


def triple_product_on(
    pattern: Pattern, R: csr_array, A: csr_array, P: csr_array, threads: int
) -> csr_array:
    """Return RAP, given the pattern that it had for another matrix of A's pattern."""
    (n, width), (columns, starts) = P.shape, pattern
    values = np.empty(len(columns))
    matrices = (*parts(R), *parts(A), *parts(P), starts, columns, values)
    loops = [
        _values.bind(*matrices, *accumulator(n), np.zeros(width), first, end)
        for first, end in shares(width, threads)
    ]
    side_by_side(loops)
    return csr_array((values, columns, starts), (width, width))


def _row_of_RA(
    r_indptr: Integers,
    r_indices: Integers,
    r_data: Reals,
    indptr: Integers,
    indices: Integers,
    data: Reals,
    row: int,
    ticket: int,
    sums: Reals,
    seen: Integers,
    found: Integers,
) -> int:
    count = 0
    for r in range(r_indptr[row], r_indptr[row + 1]):
        i, weight = r_indices[r], r_data[r]
        for k in range(indptr[i], indptr[i + 1]):
            count = add(indices[k], weight * data[k], ticket, sums, seen, found, count)
    return count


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
    fine_sums: Reals,
    fine_seen: Integers,
    fine_found: Integers,
    sums: Reals,
    first: int,
    end: int,
) -> int:
    matrices = (r_indptr, r_indices, r_data, indptr, indices, data)
    for row in range(first, end):
        for f in range(_row_of_RA(*matrices, row, row + 1, fine_sums, fine_seen, fine_found)):
            j = fine_found[f]
            entry, fine_sums[j] = fine_sums[j], 0.0
            for p in range(p_indptr[j], p_indptr[j + 1]):
                sums[p_indices[p]] += entry * p_data[p]
        for k in range(starts[row], starts[row + 1]):
            values[k], sums[columns[k]] = sums[columns[k]], 0.0
    return 0


@Loop
def _triple_product(
    r_indptr: Integers,
    r_indices: Integers,
    r_data: Reals,
    indptr: Integers,
    indices: Integers,
    data: Reals,
    p_indptr: Integers,
    p_indices: Integers,
    p_data: Reals,
    fine_sums: Reals,
    fine_seen: Integers,
    fine_found: Integers,
    width: int,
    sums: Reals,
    seen: Integers,
    found: Integers,
    lengths: Integers,
    columns: Integers,
    values: Reals,
    room: int,
    first: int,
    end: int,
    step: int,
) -> int:
    used, matrices = 0, (r_indptr, r_indices, r_data, indptr, indices, data)
    for turn in range(first, end):
        row = turn * step
        seen[width] += 1
        ticket, count = seen[width], 0
        for f in range(_row_of_RA(*matrices, row, ticket, fine_sums, fine_seen, fine_found)):
            j = fine_found[f]
            entry, fine_sums[j] = fine_sums[j], 0.0
            for p in range(p_indptr[j], p_indptr[j + 1]):
                count = add(p_indices[p], entry * p_data[p], ticket, sums, seen, found, count)
        lengths[row] = count
        used = append_row(found, count, sums, columns, values, used, room)
    return used
