"""RAP on a known pattern, from P and R as the cycle stores them, so that no copy is kept."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...backends.formats.slices import Slices
from ...native import Loop, side_by_side
from ...native.kernels import Integers, Reals
from .galerkin import Pattern
from .rows import accumulator, add, parts, shares


class Coarse(NamedTuple):
    """RAP, and what the same walk finds of its level."""

    A: csr_array
    diagonal: Reals
    noise: Reals


def sliced_triple_product(
    pattern: Pattern, R: Slices, A: csr_array, P: Slices, noise: Reals, power: int, threads: int
) -> Coarse:
    """A's `noise` is summed with R's entries to this `power`, as `HostLevel.coarser` does."""
    columns, starts = pattern
    n, size = A.shape[0], len(starts) - 1
    values, diagonal, coarse_noise = np.empty(len(columns)), np.empty(size), np.zeros(size)
    given = (*_parts(R), *parts(A), *_parts(P), noise, power, starts, columns)
    results = (values, diagonal, coarse_noise)
    loops = [
        _values.bind(*given, *results, *accumulator(n), np.zeros(size), first, end)
        for first, end in shares(size, threads)
    ]
    side_by_side(loops)
    return Coarse(csr_array((values, columns, starts), (size, size)), diagonal, coarse_noise)


def _parts(A: Slices) -> tuple[Integers, Integers, Integers, Reals, int]:
    return A.starts, A.bases, A.columns, A.values, A.width.bit_length() - 1


def _row(starts: Integers, bases: Integers, shift: int, i: int) -> tuple[int, int, int]:
    """Return where row i begins, where its slice ends, and the base of its columns."""
    number = i >> shift
    return starts[number] + i - (number << shift), starts[number + 1], bases[number]


@Loop
def _values(
    r_starts: Integers,
    r_bases: Integers,
    r_columns: Integers,
    r_values: Reals,
    r_shift: int,
    indptr: Integers,
    indices: Integers,
    data: Reals,
    p_starts: Integers,
    p_bases: Integers,
    p_columns: Integers,
    p_values: Reals,
    p_shift: int,
    noise: Reals,
    power: int,
    starts: Integers,
    columns: Integers,
    values: Reals,
    diagonal: Reals,
    coarse_noise: Reals,
    RA: Reals,
    seen: Integers,
    found: Integers,
    RAP: Reals,
    first: int,
    end: int,
) -> int:
    """A slice's padding adds zeros."""
    for row in range(first, end):
        count = 0
        r, r_stop, r_base = _row(r_starts, r_bases, r_shift, row)
        while r < r_stop:
            weight = 1.0 * r_values[r]
            if weight != 0:
                i = r_base + r_columns[r]
                coarse_noise[row] += (abs(weight) if power == 1 else weight * weight) * noise[i]
                for k in range(indptr[i], indptr[i + 1]):
                    count = add(indices[k], weight * data[k], row + 1, RA, seen, found, count)
            r += 1 << r_shift
        for f in range(count):
            j = found[f]
            entry, RA[j] = RA[j], 0.0
            p, p_stop, p_base = _row(p_starts, p_bases, p_shift, j)
            while p < p_stop:
                RAP[p_base + p_columns[p]] += entry * p_values[p]
                p += 1 << p_shift
        diagonal[row] = RAP[row]
        for k in range(starts[row], starts[row + 1]):
            values[k], RAP[columns[k]] = RAP[columns[k]], 0.0
    return 0
