"""The coarse matrix RAP, a row of RA at a time, so that no product of two is ever stored."""

from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from ...native import Loop
from ...native.kernels import Integers, Reals
from .rows import accumulator, add, append_row, build_rows, parts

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
    used = 0
    for turn in range(first, end):
        row = turn * step
        seen[width] += 1
        ticket, met, count = seen[width], 0, 0
        for r in range(r_indptr[row], r_indptr[row + 1]):
            i, weight = r_indices[r], r_data[r]
            for k in range(indptr[i], indptr[i + 1]):
                j, term = indices[k], weight * data[k]
                met = add(j, term, ticket, fine_sums, fine_seen, fine_found, met)
        for f in range(met):
            j = fine_found[f]
            entry, fine_sums[j] = fine_sums[j], 0.0
            for p in range(p_indptr[j], p_indptr[j + 1]):
                count = add(p_indices[p], entry * p_data[p], ticket, sums, seen, found, count)
        lengths[row] = count
        used = append_row(found, count, sums, columns, values, used, room)
    return used
