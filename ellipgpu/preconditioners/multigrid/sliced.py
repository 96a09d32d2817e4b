"""RAP on a known pattern, from P and R as the cycle stores them, so that no copy is kept."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...backends.formats.csr import Csr
from ...backends.formats.slices import Slices, walk
from ...native import Loop, side_by_side
from ...native.kernels import Reals
from .galerkin import Pattern
from .rows import Accumulator, add, shares, take


class Coarse(NamedTuple):
    """RAP, and what the same walk finds of its level."""

    A: csr_array
    diagonal: Reals
    noise: Reals


class _Factors(NamedTuple):
    R: Slices
    A: Csr
    P: Slices
    noise: Reals
    power: int


def sliced_triple_product(
    pattern: Pattern, R: Slices, A: csr_array, P: Slices, noise: Reals, power: int, threads: int
) -> Coarse:
    """A's `noise` is summed with R's entries to this `power`, as `HostLevel.coarser` does."""
    columns, starts = pattern
    n, size = A.shape[0], len(starts) - 1
    RAP = Csr(starts, columns, np.empty(len(columns)), size, size)
    diagonal, coarse_noise = np.empty(size), np.zeros(size)
    given = (_Factors(R, Csr.of(A), P, noise, power), RAP, diagonal, coarse_noise)
    loops = [
        _values.bind(*given, Accumulator.of(n), np.zeros(size), first, end)
        for first, end in shares(size, threads)
    ]
    side_by_side(loops)
    return Coarse(csr_array((RAP.data, columns, starts), (size, size)), diagonal, coarse_noise)


@Loop
def _values(
    fine: _Factors,
    RAP: Csr,
    diagonal: Reals,
    noise: Reals,
    RA: Accumulator,
    sums: Reals,
    first: int,
    end: int,
) -> int:
    """A slice's padding adds zeros."""
    R, A, P = fine.R, fine.A, fine.P
    for row in range(first, end):
        count = 0
        r, stop, step, base = walk(R, row)
        while r < stop:
            weight = 1.0 * R.values[r]
            if weight != 0:
                i = base + R.columns[r]
                noise[row] += (abs(weight) if fine.power == 1 else weight * weight) * fine.noise[i]
                for k in range(A.indptr[i], A.indptr[i + 1]):
                    count = add(RA, count, A.indices[k], weight * A.data[k])
            r += step
        for f in range(count):
            j = RA.found[f]
            entry = take(RA, j)
            p, stop, step, base = walk(P, j)
            while p < stop:
                sums[base + P.columns[p]] += entry * P.values[p]
                p += step
        diagonal[row] = sums[row]
        for k in range(RAP.indptr[row], RAP.indptr[row + 1]):
            RAP.data[k], sums[RAP.indices[k]] = sums[RAP.indices[k]], 0.0
    return 0
