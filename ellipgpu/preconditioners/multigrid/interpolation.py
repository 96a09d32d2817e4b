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

from ...native import Loop
from ...native.kernels import Integers, Reals
from .rows import accumulator, add, append_row, build_rows, parts

MOST_WEIGHTS = 4
#: Weights below this much of the row's largest are dropped too.
SMALL_WEIGHT = 0.05
#: Weights are multiples of this, and at most 2.
UNIT = 2.0**-23


def interpolation(
    A: csr_array, thresholds: Reals, coarse: NDArray[np.bool], threads: int
) -> csr_array:
    numbers = np.where(coarse, np.cumsum(coarse, dtype=np.int32) - 1, np.int32(-1))
    shape = n, width = len(coarse), int(np.count_nonzero(coarse))
    given = (*parts(A), thresholds, numbers)
    C = build_rows(_strong_and_coarse, lambda: given, shape, threads)
    return build_rows(
        _weights, lambda: (*given, *parts(C), width, *accumulator(width)), (n, width), threads
    )


@Loop
def _strong_and_coarse(
    indptr: Integers,
    indices: Integers,
    data: Reals,
    thresholds: Reals,
    numbers: Integers,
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
        i, before = turn * step, used
        if numbers[i] < 0:
            for k in range(indptr[i], indptr[i + 1]):
                number = numbers[indices[k]]
                if used < room:  # the next entry overwrites this one unless it is kept
                    columns[used], values[used] = number, data[k]
                used += (number >= 0) & (-data[k] >= thresholds[i])
        lengths[i] = used - before
    return used


@Loop
def _weights(
    indptr: Integers,
    indices: Integers,
    data: Reals,
    thresholds: Reals,
    numbers: Integers,
    c_indptr: Integers,
    c_indices: Integers,
    c_data: Reals,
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
        i = turn * step
        seen[width] += 1
        ticket, count, divisor = seen[width], 0, 0.0
        if numbers[i] >= 0:
            found[0], sums[numbers[i]], count = numbers[i], 1.0, 1
        elif thresholds[i] < inf:
            for entry in range(indptr[i], indptr[i + 1]):
                k, a = indices[entry], data[entry]
                if -a < thresholds[i] or k == i:
                    divisor += a
                elif numbers[k] >= 0:
                    count = add(numbers[k], -a, ticket, sums, seen, found, count)
                elif thresholds[k] < inf:  # or else the smoother leaves no error at k
                    s = a
                    for c in range(c_indptr[k], c_indptr[k + 1]):
                        s += c_data[c]
                    share = a / s
                    divisor += share * a
                    for c in range(c_indptr[k], c_indptr[k + 1]):
                        count = add(
                            c_indices[c], -share * c_data[c], ticket, sums, seen, found, count
                        )
            count = _keep_largest(found, count, sums, divisor)
        lengths[i] = count
        used = append_row(found, count, sums, columns, values, used, room)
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
