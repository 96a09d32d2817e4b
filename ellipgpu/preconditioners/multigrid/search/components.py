"""Tells a system's components apart where some nodes lack a few, as on rollers or at a pin.

A node's unknowns must be adjacent and in order. Their rows have more columns in common with each
other than with the next node's, which shows the nodes that are whole. Any other unknown is of the
component whose translation pulls hardest on it: in a free row that is aᵢᵢ, and the others' is zero.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csr_array

from ....backends.formats.csr import Csr
from ....native import Loop, side_by_side
from ....native.kernels import Integers, Reals
from ..rows import shares
from ..spread import Block

#: Within a whole node, rows are at least this alike, and `CONTRAST` times as much as at its ends.
ALIKE, CONTRAST = 0.25, 1.2
#: Less than this much of a row's largest entry is a zero, whether or not it was dropped.
ROUNDING = 1e-6
#: A whole node's unknown changes its component only for this much more pull, against aᵢᵢ.
MARGIN = 0.5
#: Each vote is repeated until nothing changes, but at most this often.
ROUNDS = 6


class _Labels(NamedTuple):
    #: −1 where it is not yet known.
    component: Integers
    size: int


def likeness_of(A: csr_array, threads: int) -> Reals:
    """Return for each row the share of its and the next row's columns that both have."""
    likeness, parts = np.zeros(A.shape[0]), shares(A.shape[0], threads)
    given = (Csr.of(A), likeness)
    side_by_side([_compare.bind(*given, np.full(A.shape[1], -2, np.int32), *its) for its in parts])
    return likeness


def of_whole_nodes(likeness: Reals, size: int) -> Integers:
    """Return each row's component, or −1 if it is in no whole node."""
    component = np.full(len(likeness), -1, np.int32)
    if len(likeness) >= size:
        windows = sliding_window_view(np.concatenate([[0], likeness]), size + 1)
        within = np.minimum.reduce([windows[:, k] for k in range(1, size)])
        ends = np.maximum(windows[:, 0], windows[:, size])
        firsts = np.flatnonzero(within > np.maximum(CONTRAST * ends, ALIKE))
        component[firsts[:, None] + np.arange(size)] = np.arange(size)
    return component


def components(A: Block, size: int, threads: int) -> Integers:
    """Return each row's component, and each ghost's."""
    unknowns, csr, n = A.columns, Csr.of(A.matrix), A.columns.own
    component = of_whole_nodes(likeness_of(A.matrix, threads), size)
    rest, component = np.flatnonzero(component < 0), unknowns.extended(component)
    for rows, margin in ((rest, 0.0), (np.arange(n), MARGIN), (rest, 0.0)):
        # All vote at once. In turn, one that erred would carry its neighbours on a face with it.
        votes, pulls = np.empty(len(rows), np.int32), np.empty(size)
        for _ in range(ROUNDS):
            _vote(csr, _Labels(component, size), rows, len(rows), margin, pulls, votes)
            if not unknowns.space.any(np.any(component[rows] != votes)):
                break
            component[rows] = votes
            unknowns.refresh(component)
    return component.clip(min=0)


def misfit(A: Block, component: Integers, size: int, threads: int) -> int:
    """Count the rows on which another component's translation pulls, and no support explains it."""
    labels = _Labels(A.columns.extended(component), size)
    given, parts = (Csr.of(A.matrix), labels), shares(len(component), threads)
    pulls = (np.empty(size + 16)[:size] for _ in parts)  # each in a cache line of its own
    loops = [_misfit.bind(*given, own, *rows) for own, rows in zip(pulls, parts, strict=True)]
    return A.columns.space.total(sum(side_by_side(loops)))


@Loop
def _compare(A: Csr, likeness: Reals, marks: Integers, first: int, end: int) -> int:
    last_length = 0
    for i in range(first, min(end + 1, A.rows)):
        largest, length, common = 0.0, 0, 0
        for k in range(A.indptr[i], A.indptr[i + 1]):
            largest = max(largest, abs(A.data[k]))
        for k in range(A.indptr[i], A.indptr[i + 1]):
            if abs(A.data[k]) > ROUNDING * largest:
                length += 1
                common += marks[A.indices[k]] == i - 1
                marks[A.indices[k]] = i
        if i > first:
            likeness[i - 1] = common / max(length + last_length - common, 1)
        last_length = length
    return 0


def _pull(A: Csr, labels: _Labels, i: int, pulls: Reals) -> float:
    """Find the pull of each component's translation on unknown i, and return aᵢᵢ."""
    diagonal = 0.0
    for c in range(labels.size):
        pulls[c] = 0.0
    for k in range(A.indptr[i], A.indptr[i + 1]):
        j = A.indices[k]
        if j == i:
            diagonal += A.data[k]
        elif labels.component[j] >= 0:
            pulls[labels.component[j]] -= A.data[k]
    return diagonal


@Loop
def _vote(
    A: Csr,
    labels: _Labels,
    rows: Integers,
    count: int,
    margin: float,
    pulls: Reals,
    votes: Integers,
) -> int:
    for turn in range(count):
        i = rows[turn]
        diagonal, own = _pull(A, labels, i, pulls), labels.component[i]
        best, strongest = own, pulls[own] + margin * diagonal if own >= 0 else 0.0
        for c in range(labels.size):
            if pulls[c] > max(strongest, 0.0):
                best, strongest = c, pulls[c]
        votes[turn] = best
    return 0


@Loop
def _misfit(A: Csr, labels: _Labels, pulls: Reals, first: int, end: int) -> int:
    count = 0
    for i in range(first, end):
        diagonal = row_sum = _pull(A, labels, i, pulls)
        foreign = 0.0
        for c in range(labels.size):
            foreign += abs(pulls[c]) * (c != labels.component[i])
            row_sum -= pulls[c]
        count += foreign > max(1e-3 * diagonal, 10 * abs(row_sum))
    return count
