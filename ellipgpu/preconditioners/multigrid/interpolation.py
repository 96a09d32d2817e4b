"""Extended+i interpolation (De Sterck, Falgout, Nolting and Yang, 2008), from strong entries alone.

A fine i takes its value from the coarse unknowns on which it depends, and from those on which its
fine neighbours k depend. With cₖⱼ the strong entries of row k in coarse columns, and
sₖ = aₖᵢ + Σⱼ cₖⱼ,

    wᵢⱼ = −(cᵢⱼ + Σₖ aᵢₖ cₖⱼ / sₖ) / (aᵢᵢ + the weak aᵢₙ + Σₖ aᵢₖ aₖᵢ / sₖ).

A row keeps its few largest weights, rescaled to the sum of all. They are rounded so that single
precision holds them exactly, and a sum of 1 stays 1.
"""

from math import inf

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ...backends.formats.csr import Csr
from ...native import Loop
from ...native.kernels import Integers, Reals
from .rows import Accumulator, Rows, add, append, build_rows, draw

MOST_WEIGHTS = 4
#: Weights below this much of the row's largest are dropped too.
SMALL_WEIGHT = 0.05
#: Weights are multiples of this, and at most 2.
UNIT = 2.0**-23


def interpolation(
    A: csr_array, thresholds: Reals, coarse: NDArray[np.bool], threads: int
) -> csr_array:
    numbers = np.where(coarse, np.cumsum(coarse, dtype=np.int32) - 1, np.int32(-1))
    shape = (len(coarse), int(np.count_nonzero(coarse)))
    given = (Csr.of(A), thresholds, numbers)
    C = Csr.of(build_rows(_strong_and_coarse, lambda: given, shape, threads))
    return build_rows(_weights, lambda: (*given, C, Accumulator.of(C.cols)), shape, threads)


@Loop
def _strong_and_coarse(A: Csr, thresholds: Reals, numbers: Integers, rows: Rows) -> int:
    used = 0
    for turn in range(rows.first, rows.end):
        i, before = turn * rows.step, used
        if numbers[i] < 0:
            for k in range(A.indptr[i], A.indptr[i + 1]):
                number = numbers[A.indices[k]]
                if used < rows.room:  # the next entry overwrites this one unless it is kept
                    rows.columns[used], rows.values[used] = number, A.data[k]
                used += (number >= 0) & (-A.data[k] >= thresholds[i])
        rows.lengths[i] = used - before
    return used


@Loop
def _weights(
    A: Csr, thresholds: Reals, numbers: Integers, C: Csr, row: Accumulator, rows: Rows
) -> int:
    used = 0
    for turn in range(rows.first, rows.end):
        i, ticket, count, divisor = turn * rows.step, draw(row), 0, 0.0
        if numbers[i] >= 0:
            row.found[0], row.sums[numbers[i]], count = numbers[i], 1.0, 1
        elif thresholds[i] < inf:
            for entry in range(A.indptr[i], A.indptr[i + 1]):
                k, a = A.indices[entry], A.data[entry]
                if -a < thresholds[i] or k == i:
                    divisor += a
                elif numbers[k] >= 0:
                    count = add(row, ticket, count, numbers[k], -a)
                elif thresholds[k] < inf:  # or else the smoother leaves no error at k
                    s = a
                    for c in range(C.indptr[k], C.indptr[k + 1]):
                        s += C.data[c]
                    share = a / s
                    divisor += share * a
                    for c in range(C.indptr[k], C.indptr[k + 1]):
                        count = add(row, ticket, count, C.indices[c], -share * C.data[c])
            count = _keep_largest(row.found, count, row.sums, divisor)
        used = append(rows, used, i, row, count)
    return used


def _keep_largest(found: Integers, count: int, sums: Reals, divisor: float) -> int:
    """Turn a row's numerators, which are positive, into its weights. Return how many there are."""
    total = kept_total = 0.0
    for k in range(count):
        total += sums[found[k]]
    kept = 0
    while kept < min(count, MOST_WEIGHTS):
        best, largest = kept, 0.0
        for k in range(kept, count):
            if sums[found[k]] > largest:
                best, largest = k, sums[found[k]]
        found[kept], found[best] = found[best], found[kept]
        if not largest > SMALL_WEIGHT * sums[found[0]]:
            break
        kept_total += largest
        kept += 1
    # A row that is far from diagonally dominant could have any divisor.
    factor = total / kept_total / max(divisor, total / 2)
    so_far = handed_out = 0.0
    for k in range(count):
        if k < kept:
            so_far += sums[found[k]] * factor
        rounded = UNIT * int(so_far / UNIT + 0.5)
        sums[found[k]], handed_out = rounded - handed_out, rounded
    return kept
