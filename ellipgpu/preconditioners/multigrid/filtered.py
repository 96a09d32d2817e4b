"""Smoothed aggregation's P for a scalar problem: a Jacobi step on each aggregate's indicator.

The step is taken with A filtered: each weak entry is moved to the diagonal. So P spreads along
strong couplings alone, and the coarse matrix stays sparse.
"""

from ...backends.formats.csr import Csr
from ...native import Loop
from ...native.kernels import Integers, Reals
from .aggregation import Aggregates
from .rows import Accumulator, Rows, add, build_rows
from .spread import Block
from .weights import append_weights

OMEGA = 0.75


def smoothed_indicators(A: Block, thresholds: Reals, aggregates: Aggregates, threads: int) -> Block:
    aggregate, coarse = aggregates
    given, shape = (Csr.of(A.matrix), thresholds, aggregate), (A.columns.own, coarse.width)
    P = build_rows(_weights, lambda: (*given, Accumulator.of(coarse.width)), shape, threads)
    return Block(P, coarse)


@Loop
def _weights(A: Csr, thresholds: Reals, aggregate: Integers, row: Accumulator, rows: Rows) -> int:
    used = 0
    for turn in range(rows.first, rows.end):
        i = turn * rows.step
        own, threshold = aggregate[i], thresholds[i]
        if own < 0:
            rows.lengths[i] = 0
            continue
        count, row_sum, strong_sum = add(row, 0, own, 0.0), 0.0, 0.0
        for k in range(A.indptr[i], A.indptr[i + 1]):
            j, pull = A.indices[k], -A.data[k]
            row_sum -= pull
            if pull >= threshold:
                strong_sum += pull
                if aggregate[j] >= 0:
                    count = add(row, count, aggregate[j], pull)
        divisor = (strong_sum + max(row_sum, 0.0)) / OMEGA
        row.sums[own] += (1 - OMEGA) * divisor
        used = append_weights(rows, used, i, row, count, divisor)
    return used
