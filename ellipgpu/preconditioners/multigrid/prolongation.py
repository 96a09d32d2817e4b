"""Smoothed aggregation's P = (I − ωDA)T, where T holds each aggregate's modes, orthonormalised."""

import numpy as np
from scipy.sparse import csr_array

from ...backends.formats.csr import Csr, pointers
from ...native import Loop, shared_out
from ...native.intrinsics import sqrt
from ...native.kernels import Integers, Reals
from .aggregation import Aggregates, membership
from .grid import reciprocal
from .level import HostLevel
from .rows import Accumulator, Rows, add, append, build_rows
from .spread import Block, Unknowns
from .strength import too_dense

OMEGA = 1.6
#: A mode of which less than this is left, once the earlier ones are taken out, is dropped.
DEPENDENT = 1e-10


def tentative(
    aggregates: Aggregates, fine: Unknowns, modes: Reals, threads: int
) -> tuple[Block, Reals]:
    """Return T and the coarse modes, whose product is `modes` wherever there is an aggregate.

    `aggregates` has one for each of our `fine` unknowns. Its owner is sent all its members' rows.
    """
    (aggregate, coarse), (n, m) = aggregates, modes.shape
    ours = membership(aggregate, coarse, np.ones(n)).matrix.T.tocsr()
    theirs, gathered = Block(ours[coarse.own :], fine.without_ghosts()).sent_to_owners(coarse)
    ours.resize(theirs.shape)
    members = ours + theirs
    is_member = np.zeros((gathered.width, 1), bool)
    is_member[members.indices] = True
    Q = np.multiply(gathered.extended(modes), is_member, order="C")
    coarse_modes = np.zeros((coarse.own * m, m))
    arguments = (members.indptr, members.indices, m, Q, coarse_modes)
    shared_out(threads, coarse.own, _orthonormalise, *arguments, size=n // (coarse.own or 1) * m)
    columns = m * aggregate.clip(min=0)[:, None] + np.arange(m, dtype=np.int32)
    parts = (gathered.collected(Q).ravel(), columns.ravel(), pointers(np.full(n, m), n * m))
    T = csr_array(parts, (n, coarse.width * m))
    T.eliminate_zeros()
    return Block(T, coarse.times(m)), coarse_modes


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


def smoothed(level: HostLevel, A: Block, T: Block, threads: int, most: float) -> Block:
    """Return P, given the real part A of the level's matrix.

    For elasticity the smoother's D is safe but too small, and 1/2aᵢᵢ too large. Their geometric
    mean saves estimating an eigenvalue.
    """
    steps = OMEGA * np.sqrt(level.D * reciprocal(2 * level.diagonal))
    steps[too_dense(A)] = 0
    whole_T, coarse = T.with_ghost_rows(A.columns)
    given, shape = (Csr.of(A.matrix), steps, Csr.of(whole_T)), (len(steps), coarse.width)
    P = build_rows(_smooth, lambda: (*given, Accumulator.of(coarse.width)), shape, threads, most)
    return Block(P, coarse)


@Loop
def _smooth(A: Csr, steps: Reals, T: Csr, row: Accumulator, rows: Rows) -> int:
    used = 0
    for turn in range(rows.first, rows.end):
        i, count = turn * rows.step, 0
        for t in range(T.indptr[i], T.indptr[i + 1]):
            count = add(row, count, T.indices[t], T.data[t])
        if steps[i]:
            for k in range(A.indptr[i], A.indptr[i + 1]):
                j, weight = A.indices[k], -steps[i] * A.data[k]
                for t in range(T.indptr[j], T.indptr[j + 1]):
                    count = add(row, count, T.indices[t], weight * T.data[t])
        used = append(rows, used, i, row, count)
    return used
