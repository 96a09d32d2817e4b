"""Groups unknowns, or nodes, into aggregates (Vaněk, Mandel and Brezina, 1996).

Two of them form an aggregate's core only if each depends on the other. Otherwise an unknown that
lies between two stiff regions would join them.
"""

from math import inf
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...backends.formats.csr import Csr, pointers
from ...native import Loop, shared_out
from ...native.kernels import Integers, Reals
from .galerkin import galerkin_product
from .grid import reciprocal
from .spread import Block, Unknowns

THETA = 0.35


class Aggregates(NamedTuple):
    """Each row's and ghost's aggregate among the `coarse` ones, or −1 if it depends on nothing."""

    of_row: Integers
    coarse: Unknowns


class _Labels(NamedTuple):
    """Until they are counted, a rank's aggregates are numbered from its first row up to `end`."""

    of_row: Integers
    end: int


def membership(group: Integers, groups: Unknowns, weights: Reals) -> Block:
    """Return the matrix whose row i has weights[i] in column group[i], or is empty for −1."""
    inside = group >= 0
    parts = (weights[inside], group[inside], pointers(inside.view(np.int8), len(group)))
    return Block(csr_array(parts, (len(group), groups.width)), groups)


def aggregates(A: Block, thresholds: Reals, threads: int) -> Aggregates:
    return _grown(A, thresholds, _cores(A, thresholds), threads)


def nodal_aggregates(A: Block, diagonal: Reals, node: Integers, threads: int) -> Aggregates:
    """Two nodes are strongly coupled if the norm of their block is at least θ × the geometric mean
    of the largest that either has with another node, once A is scaled to a unit diagonal."""
    nodes = Unknowns.counted(int(node.max(initial=-1)) + 1, A.columns.space)
    N, squared = membership(node, nodes, reciprocal(diagonal)), A.with_values(A.matrix.data**2)
    couplings = galerkin_product(N.matrix.T.tocsr(), squared, N, threads)
    squares, nodes = couplings
    rows = np.repeat(np.arange(nodes.own), np.diff(squares.indptr))
    squares.data[rows == squares.indices] = 0
    largest = np.zeros(nodes.own)
    np.maximum.at(largest, rows, squares.data)
    weights = nodes.extended(reciprocal(np.sqrt(largest)))
    relative = squares.data * weights[rows] * weights[squares.indices]
    cores = _cores(couplings.with_values(-relative), np.full(nodes.width, THETA**2))
    limits = np.where(weights > 0, 0, inf)
    return _grown(couplings.with_values(-squares.data), limits, cores, threads)


def _cores(A: Block, thresholds: Reals) -> _Labels:
    """This is a greedy walk, on one core. It reads only a part of most rows.

    A core may take in ghosts, so neighbouring ranks walk in turn.
    """
    unknowns, end = A.columns, A.columns.first
    core: Integers = np.full(unknowns.width, -1, np.int32 if unknowns.total < 2**31 else np.int64)
    for is_ours in unknowns.turns():
        if is_ours:
            end = _walk(Csr.of(A.matrix), thresholds, core, end)
        unknowns.collected(core, np.maximum)
        unknowns.refresh(core)
    return _Labels(core, end)


def _grown(A: Block, thresholds: Reals, cores: _Labels, threads: int) -> Aggregates:
    """Each other row joins the core on which it depends most."""
    fine, given, labels = A.columns, (Csr.of(A.matrix), thresholds), np.empty_like(cores.of_row)
    shared_out(threads, fine.own, _join, *given, cores.of_row, labels)
    fine.refresh(labels)
    end = _place_the_rest(*given, labels, cores.end)
    fine.refresh(labels)
    coarse = Unknowns.counted(end - fine.first, fine.space)
    if fine.alone:
        return Aggregates(labels, coarse)
    # A label is the global number that an aggregate would have if each rank had one for each row.
    labelled = fine.without_ghosts().reaching(labels)
    of_row, foreign = labelled.local(labels), labelled.ghosts
    of_row[of_row >= fine.own] -= fine.own - coarse.own
    ghosts = foreign + (coarse.starts - fine.starts)[fine.owners(foreign)]
    return Aggregates(of_row, coarse.reaching(ghosts))


@Loop
def _walk(A: Csr, thresholds: Reals, core: Integers, count: int) -> int:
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
