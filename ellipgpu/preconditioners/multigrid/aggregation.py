"""Groups unknowns, or nodes, into aggregates (Vaněk, Mandel and Brezina, 1996).

Two of them form an aggregate's core only if each depends on the other. Otherwise an unknown that
lies between two stiff regions would join them.
"""

from math import inf
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...backends.formats.csr import Csr
from ...native import Loop, shared_out
from ...native.kernels import Integers, Reals
from .galerkin import triple_product
from .level import reciprocal
from .rows import with_values

THETA = 0.35


class Aggregates(NamedTuple):
    """Each row's aggregate, or −1 if it depends on nothing, and how many there are."""

    of_row: Integers
    number: int


def membership(group: Integers, count: int, weights: Reals) -> csr_array:
    """Return the matrix whose row i has weights[i] in column group[i], or is empty for −1."""
    inside = group >= 0
    rows = np.zeros(len(group) + 1, np.int32)
    np.cumsum(inside, out=rows[1:])
    return csr_array((weights[inside], group[inside], rows), (len(group), count))


def aggregates(A: csr_array, thresholds: Reals, threads: int) -> Aggregates:
    return _grown(A, thresholds, _cores(A, thresholds), threads)


def nodal_aggregates(A: csr_array, diagonal: Reals, node: Integers, threads: int) -> Aggregates:
    """Two nodes are strongly coupled if the norm of their block is at least θ × the geometric mean
    of the largest that either has with another node, once A is scaled to a unit diagonal."""
    N = membership(node, int(node.max()) + 1, reciprocal(diagonal))
    squares = triple_product(N.T.tocsr(), with_values(A, A.data**2), N, threads)
    rows = np.repeat(np.arange(squares.shape[0]), np.diff(squares.indptr))
    squares.data[rows == squares.indices] = 0
    weights = reciprocal(np.sqrt(squares.max(axis=1).toarray().ravel()))
    relative = squares.data * weights[rows] * weights[squares.indices]
    cores = _cores(with_values(squares, -relative), np.full(len(weights), THETA**2))
    return _grown(-squares, np.where(weights > 0, 0, inf), cores, threads)


def _cores(A: csr_array, thresholds: Reals) -> Aggregates:
    """This is a greedy walk, on one core. It reads only a part of most rows."""
    core = np.full(A.shape[0], -1, np.int32)
    return Aggregates(core, _walk(Csr.of(A), thresholds, core))


def _grown(A: csr_array, thresholds: Reals, cores: Aggregates, threads: int) -> Aggregates:
    """Each other row joins the core on which it depends most."""
    given, of_row = (Csr.of(A), thresholds), np.empty_like(cores.of_row)
    shared_out(threads, len(of_row), _join, *given, cores.of_row, of_row)
    return Aggregates(of_row, _place_the_rest(*given, of_row, cores.number))


@Loop
def _walk(A: Csr, thresholds: Reals, core: Integers) -> int:
    count = 0
    for i in range(A.rows):
        if core[i] < 0 and _is_root(A, thresholds, core, i):
            core[i] = count
            for k in range(A.indptr[i], A.indptr[i + 1]):
                j = A.indices[k]
                core[j] = count if -A.data[k] >= max(thresholds[i], thresholds[j]) else core[j]
            count += 1
    return count


@Loop
def _join(
    A: Csr, thresholds: Reals, core: Integers, aggregate: Integers, first: int, end: int
) -> int:
    for i in range(first, end):
        aggregate[i] = core[i] if core[i] >= 0 else _strongest(A, thresholds, core, i)
    return 0


@Loop
def _place_the_rest(A: Csr, thresholds: Reals, aggregate: Integers, count: int) -> int:
    for i in range(A.rows):
        if aggregate[i] < 0 and thresholds[i] < inf:
            aggregate[i] = _strongest(A, thresholds, aggregate, i)
            if aggregate[i] < 0:
                aggregate[i] = count
                count += 1
    return count


def _is_root(A: Csr, thresholds: Reals, core: Integers, i: int) -> bool:
    """Tell whether i has mutually strong neighbours, and all of them are free."""
    neighbours = 0
    for k in range(A.indptr[i], A.indptr[i + 1]):
        j = A.indices[k]
        if -A.data[k] >= max(thresholds[i], thresholds[j]):
            if core[j] >= 0:
                return False
            neighbours += 1
    return neighbours > 0


def _strongest(A: Csr, thresholds: Reals, aggregate: Integers, i: int) -> int:
    """Return the aggregate of the neighbour on which i depends most, among those that have one."""
    best, strongest = -1, 0.0
    for k in range(A.indptr[i], A.indptr[i + 1]):
        other = aggregate[A.indices[k]]
        pull = -A.data[k] if other >= 0 else 0.0
        best, strongest = other if pull > strongest else best, max(pull, strongest)
    return best if strongest >= thresholds[i] else -1
