"""A's graph, in which unknowns with the same pattern are one node (Ashcraft, 1995)."""

from typing import NamedTuple

import numpy as np
from numpy import int64, uint64
from scipy.sparse import csr_array

from ...backends.formats.csr import Csr, dense_rows
from ...native import Loop, shared_out
from ...native.kernels import Integers

#: Odd numbers whose bits are well mixed: the first 64 of the fractions of √2 and √3.
ROOT_2, ROOT_3 = uint64(0x6A09E667F3BCC909), uint64(0xBB67AE8584CAA73B)


class Graph(NamedTuple):
    """It is undirected, with no loops and no repeated edges."""

    #: Node i's neighbours are neighbours[start[i] : start[i + 1]].
    start: Integers
    neighbours: Integers
    #: The unknowns that each node stands for.
    weight: Integers
    size: int

    @property
    def edges(self) -> int:
        """Each counts in both directions."""
        return int(self.start[-1])


def compressed_graph(A: Csr, threads: int) -> tuple[Graph, Integers]:
    """Return the graph, and each unknown's node. A's rows may be unsorted and hold duplicates."""
    n, row_size = A.rows, 1 + A.entries // (4 * A.rows)
    pattern = _Pattern(A.indptr, A.indices)
    hashes = np.empty(n, uint64)
    if sum(shared_out(threads, n, _hash_rows, pattern, hashes, size=row_size)) % 2**64:
        pattern = _symmetrised(A)
        shared_out(threads, n, _hash_rows, pattern, hashes, size=row_size)
    leader = np.empty(n, np.int32)
    shared_out(threads, n, _find_leaders, pattern, hashes, leader, size=row_size)

    leaders = np.flatnonzero(leader == np.arange(n, dtype=np.int32))
    size, length = len(leaders), np.diff(pattern.indptr)[leaders]
    dense = leaders[dense_rows(length)]
    node, rows, seen = np.full((3, n), -1, np.int32)
    node[dense], rows[size - len(dense) : size] = np.arange(size - len(dense), size), dense
    start, neighbours = np.empty(size + 1, np.int64), np.empty(length.sum() + 1, np.int32)
    graph = Graph(start, neighbours, np.empty(size, np.int32), size)
    _join_nodes(pattern, leader, node, rows, graph, seen)
    node = node[leader]
    graph.weight[:] = np.bincount(node)
    return graph, node


class _Pattern(NamedTuple):
    indptr: Integers
    indices: Integers


def _symmetrised(A: Csr) -> _Pattern:
    """A symmetric matrix may store a zero, or a rounding error, on one side alone."""
    parts = (np.ones(A.entries, bool), A.indices[: A.entries], A.indptr)
    stored = csr_array(parts, shape=(A.rows, A.rows))
    both = Csr.of(stored + stored.T)
    return _Pattern(both.indptr, both.indices)


def _scrambled(number: int | uint64) -> uint64:
    word = (uint64(number) + ROOT_3) * ROOT_2
    word = (word ^ word >> uint64(32)) * ROOT_3
    return word ^ word >> uint64(29)


def _folded(word: uint64) -> uint64:
    return word ^ word >> uint64(31)


@Loop
def _hash_rows(A: _Pattern, hashes: Integers, first: int, end: int) -> int:
    """Hash each row's columns, with its own among them.

    Return these rows' part of uᵀPv − vᵀPu modulo 2⁶⁴, for the pattern P and two pseudo-random
    vectors. The whole is zero only if P is symmetric (Freivalds's test).
    """
    asymmetry = uint64(0)
    for i in range(first, end):
        own = _scrambled(i)
        Pu, Pv = own, _folded(own)
        for k in range(A.indptr[i], A.indptr[i + 1]):
            if A.indices[k] != i:
                u = _scrambled(A.indices[k])
                Pu += u
                Pv += _folded(u)
        hashes[i] = Pu
        asymmetry += own * Pv - _folded(own) * Pu
    return int64(asymmetry)  # type: ignore[return-value]


@Loop
def _find_leaders(A: _Pattern, hashes: Integers, leader: Integers, first: int, end: int) -> int:
    """Find the first row with the same pattern as each. They are sure to be neighbours."""
    for i in range(first, end):
        least = i
        for k in range(A.indptr[i], A.indptr[i + 1]):
            j = A.indices[k]
            if hashes[j] == hashes[i] and j < least:
                least = j
        leader[i] = least
    return 0


@Loop
def _join_nodes(
    A: _Pattern, leader: Integers, node: Integers, rows: Integers, graph: Graph, seen: Integers
) -> int:
    """Number the leaders breadth first, so that neighbours are close in memory, and list the edges.

    `node` and `rows` are each other's inverse. Dense rows are in already: they lead everywhere.
    """
    edges = found = root = 0
    for u in range(graph.size):
        if rows[u] < 0:  # a new component
            while node[leader[root]] >= 0:
                root += 1
            node[root], rows[u] = u, root
            found += 1
        graph.start[u], seen[u] = edges, u
        for k in range(A.indptr[rows[u]], A.indptr[rows[u] + 1]):
            j = leader[A.indices[k]]
            if node[j] < 0:
                node[j], rows[found] = found, j
                found += 1
            graph.neighbours[edges] = node[j]
            edges += seen[node[j]] != u
            seen[node[j]] = u
    graph.start[graph.size] = edges
    return 0
