"""Extended+i interpolation (De Sterck, Falgout, Nolting and Yang, 2008), from strong entries alone.

A fine i takes its value from the coarse unknowns on which it depends, and from those on which its
fine neighbours k depend. With cₖⱼ the strong entries of row k in coarse columns, and
sₖ = aₖᵢ + Σⱼ cₖⱼ,

    wᵢⱼ = −(cᵢⱼ + Σₖ aᵢₖ cₖⱼ / sₖ) / (aᵢᵢ + the weak aᵢₙ + Σₖ aᵢₖ aₖᵢ / sₖ).
"""

from math import inf

import numpy as np
from numpy.typing import NDArray

from ...backends.formats.csr import Csr
from ...native import Loop
from ...native.kernels import Integers, Reals
from .rows import Accumulator, Arguments, Rows, add, build_rows
from .spread import Block, Unknowns
from .weights import append_weights


def interpolation(A: Block, thresholds: Reals, coarse: NDArray[np.bool], threads: int) -> Block:
    fine, csr = A.columns, Csr.of(A.matrix)
    columns = Unknowns.counted(int(np.count_nonzero(coarse)), fine.space)
    numbers = fine.extended(np.where(coarse, columns.first + np.cumsum(coarse) - 1, -1))

    def build(loop: Loop, columns: Unknowns, more: Arguments) -> Block:
        given, shape = (csr, thresholds, columns.local(numbers)), (fine.own, columns.width)
        return Block(build_rows(loop, lambda: (*given, *more()), shape, threads), columns)

    C, columns = build(_strong_and_coarse, columns.reaching(numbers), tuple).with_ghost_rows(fine)
    return build(_weights, columns, lambda: (Csr.of(C), Accumulator.of(columns.width)))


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
        i, count, divisor = turn * rows.step, 0, 0.0
        if numbers[i] >= 0:
            count, divisor = add(row, 0, numbers[i], 1.0), 1.0
        elif thresholds[i] < inf:
            for entry in range(A.indptr[i], A.indptr[i + 1]):
                k, a = A.indices[entry], A.data[entry]
                if -a < thresholds[i] or k == i:
                    divisor += a
                elif numbers[k] >= 0:
                    count = add(row, count, numbers[k], -a)
                elif thresholds[k] < inf:  # or else the smoother leaves no error at k
                    s = a
                    for c in range(C.indptr[k], C.indptr[k + 1]):
                        s += C.data[c]
                    share = a / s
                    divisor += share * a
                    for c in range(C.indptr[k], C.indptr[k + 1]):
                        count = add(row, count, C.indices[c], -share * C.data[c])
        used = append_weights(rows, used, i, row, count, divisor)
    return used
