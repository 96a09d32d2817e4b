"""Smoothed aggregation's P = (I − ωDA)T, where T holds each aggregate's modes, orthonormalised."""

import numpy as np
from scipy.sparse import csr_array

from ...native import Loop, shared_out
from ...native.intrinsics import sqrt
from ...native.kernels import Integers, Reals
from .aggregation import membership
from .level import HostLevel, reciprocal
from .rows import accumulator, add, append_row, build_rows, parts
from .strength import hubs

OMEGA = 1.6
#: A mode of which less than this is left, once the earlier ones are taken out, is dropped.
DEPENDENT = 1e-10


def tentative(
    aggregate: Integers, count: int, modes: Reals, threads: int
) -> tuple[csr_array, Reals]:
    """Return T and the coarse modes, whose product is `modes` wherever there is an aggregate."""
    n, m = modes.shape
    inside = aggregate >= 0
    members = membership(aggregate.clip(min=0), count, np.ones(n)).T.tocsr()
    Q, coarse_modes = np.multiply(modes, inside[:, None], order="C"), np.zeros((count * m, m))
    arguments = (members.indptr, members.indices, m, Q, coarse_modes)
    shared_out(threads, count, _orthonormalise, *arguments, size=n // count * m)
    columns = m * aggregate.clip(min=0)[:, None] + np.arange(m, dtype=np.int32)
    rows = np.arange(0, n * m + 1, m, dtype=np.int32 if n * m < 2**31 else np.int64)
    T = csr_array((Q.ravel(), columns.ravel(), rows), (n, count * m))
    T.eliminate_zeros()
    return T, coarse_modes


@Loop
def _orthonormalise(
    indptr: Integers, members: Integers, m: int, Q: Reals, R: Reals, first: int, end: int
) -> int:
    """Factorise each aggregate's rows of Q in place, by modified Gram–Schmidt."""
    for number in range(first, end):
        start, stop, top = indptr[number], indptr[number + 1], number * m
        for column in range(m):
            before = _dot(members, start, stop, m, Q, column, column)
            for earlier in range(column):
                overlap = _dot(members, start, stop, m, Q, earlier, column)
                R[(top + earlier) * m + column] = overlap
                for k in range(start, stop):
                    Q[members[k] * m + column] -= overlap * Q[members[k] * m + earlier]
            left = _dot(members, start, stop, m, Q, column, column)
            length = sqrt(left) if left > DEPENDENT * DEPENDENT * before else 0.0
            R[(top + column) * m + column] = length
            for k in range(start, stop):
                Q[members[k] * m + column] *= 1 / length if length else 0.0
    return 0


def _dot(members: Integers, start: int, stop: int, m: int, Q: Reals, u: int, v: int) -> float:
    total = 0.0
    for k in range(start, stop):
        total += Q[members[k] * m + u] * Q[members[k] * m + v]
    return total


def smoothed(level: HostLevel, A: csr_array, T: csr_array, threads: int, most: float) -> csr_array:
    """Return P, given the real part A of the level's matrix.

    For elasticity the smoother's D is safe but too small, and 1/2aᵢᵢ too large. Their geometric
    mean saves estimating an eigenvalue.
    """
    steps = OMEGA * np.sqrt(level.D * reciprocal(2 * level.diagonal))
    steps[hubs(A)] = 0
    given, width = (*parts(A), steps, *parts(T)), T.shape[1]
    return build_rows(_smooth, lambda: (*given, width, *accumulator(width)), T.shape, threads, most)


@Loop
def _smooth(
    indptr: Integers,
    indices: Integers,
    data: Reals,
    steps: Reals,
    t_indptr: Integers,
    t_indices: Integers,
    t_data: Reals,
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
        ticket, count = seen[width], 0
        for t in range(t_indptr[i], t_indptr[i + 1]):
            count = add(t_indices[t], t_data[t], ticket, sums, seen, found, count)
        for k in range(indptr[i], indptr[i + 1] if steps[i] else 0):
            j, weight = indices[k], -steps[i] * data[k]
            for t in range(t_indptr[j], t_indptr[j + 1]):
                count = add(t_indices[t], weight * t_data[t], ticket, sums, seen, found, count)
        lengths[i] = count
        used = append_row(found, count, sums, columns, values, used, room)
    return used
