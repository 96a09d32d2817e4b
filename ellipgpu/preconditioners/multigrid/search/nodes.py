"""Recognises from the matrix that unknowns come in nodes, as the displacements of elasticity do.

A rigid translation costs no energy. So in each row, the entries that belong to another component
cancel, though they are not small. That is a matter of values, and holds with zeros dropped too.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ....native import CompileError
from ....native.kernels import Integers, Reals
from .components import components, likeness_of, misfit, of_whole_nodes

SIZES = (2, 3, 4, 5, 6)
#: This many rows are looked at, and the nodes around a few.
SAMPLE, FEW = 500, 60
#: The share of rows that must cancel for regular nodes, and for those that were found row by row.
#: In a thin body, most rows have lost an entry to the rollers.
MOST, SOME = 0.5, 0.1


@dataclass(frozen=True)
class Nodes:
    """For each unknown, its node and which of that node's `size` components it is."""

    node: Integers
    component: Integers
    size: int

    @property
    def count(self) -> int:
        return int(self.node.max(initial=-1)) + 1

    def permuted(self, order: Integers) -> "Nodes":
        return Nodes(self.node[order], self.component[order], self.size)


def interleaved(n: int, size: int) -> Nodes:
    """A node's unknowns are adjacent."""
    node, component = np.divmod(np.arange(n, dtype=np.int32), size)
    return Nodes(node, component, size)


def uneven(component: Integers, size: int) -> Nodes:
    """A node's unknowns are adjacent and in order, but it may lack some."""
    begins = np.diff(component, prepend=size) <= 0
    return Nodes(np.cumsum(begins, dtype=np.int32) - 1, component, size)


def stacked(n: int, size: int) -> Nodes:
    """All the first components come first."""
    component, node = np.divmod(np.arange(n, dtype=np.int32), n // size)
    return Nodes(node, component, size)


def find_nodes(A: csr_array, threads: int = 1) -> Nodes | None:
    """Return None for a scalar problem."""
    n, sample = A.shape[0], _Sample(A)
    if not sample.has_positive_couplings:
        return None  # with entries of one sign, nothing cancels
    i, j = sample.i, sample.j
    for size in SIZES:
        if sample.cancelling(i % size, j % size, size) > MOST:
            return _mended(interleaved(n, size), A, sample, threads)
    if nodes := _stacked(sample, n) or _uneven(A, sample, threads):
        return nodes
    # Shells and frames also have rotations, which cancel nothing. But their blocks are full.
    for size in reversed(SIZES):
        if n % size == 0 and _fullness(A, sample.rows, size) > 0.95:
            return interleaved(n, size)
    return None


class _Sample:
    """Some `rows` of A. Their entries lie in the rows i and the columns j."""

    def __init__(self, A: csr_array, size: int = SAMPLE) -> None:
        self.rows = np.unique(np.random.default_rng(0).integers(A.shape[0], size=size))
        self._entries = entries = A[self.rows].tocoo()
        self.i, self.j = self.rows[entries.row], entries.col
        couplings = entries.data[self.i != self.j]
        self.has_positive_couplings = np.sum(couplings.clip(min=0)) > 0.02 * np.sum(abs(couplings))

    def cancelling(self, own: Integers, other: Integers, size: int) -> float:
        """Of the rows with entries in other components, return the share in which they cancel."""
        entries = self._entries
        cells = entries.row * size + other

        def by_component(values: Reals) -> Reals:
            sums = np.bincount(cells, values, len(self.rows) * size)
            return sums.astype(float, copy=False).reshape(-1, size)

        foreign = entries.data * (own != other)
        left = abs(by_component(foreign)).sum(axis=1)
        terms = by_component(abs(foreign)).sum(axis=1)
        whole = by_component(abs(entries.data)).sum(axis=1)
        coupled = terms > 0.02 * whole
        cancelling = coupled & (left < 1e-3 * terms)
        return float(cancelling.sum() / max(coupled.sum(), len(whole) / 5))


def _stacked(sample: _Sample, n: int) -> Nodes | None:
    """A wrong size can cancel too, but spreads a row's entries over more nodes."""
    i, j, spreads = sample.i, sample.j, {}
    for size in SIZES:
        length = n // size
        if n % size == 0 and sample.cancelling(i // length, j // length, size) > MOST:
            spreads[size] = len(np.unique(i * length + j % length)) * 1.05**size
    return stacked(n, min(spreads, key=spreads.__getitem__)) if spreads else None


def _mended(regular: Nodes, A: csr_array, sample: _Sample, threads: int) -> Nodes:
    """Where a few components are missing, regular nodes are right only in part."""

    def misfits(nodes: Nodes) -> int:
        return misfit(A, nodes.component, nodes.size, threads)

    with suppress(CompileError):
        wrong = misfits(regular)
        if wrong or A.shape[0] % regular.size:
            nodes = _uneven(A, sample, threads)
            return nodes if nodes and misfits(nodes) <= wrong else regular
    return regular


def _uneven(A: csr_array, sample: _Sample, threads: int) -> Nodes | None:
    with suppress(CompileError):  # the first step down reports it
        if size := _size_of_whole_nodes(A):
            found = components(A, size, threads)
            if sample.cancelling(found[sample.i], found[sample.j], size) > SOME:
                return uneven(found, size)
    return None


def _size_of_whole_nodes(A: csr_array) -> int | None:
    """Look around a few rows alone, so that a scalar problem pays next to nothing."""
    sample, reach = _Sample(A, FEW), max(SIZES)
    near = np.unique(np.unique(sample.j)[:, None] + np.arange(-reach, reach + 1))
    near = near[(near >= 0) & (near < A.shape[0])]
    likeness = likeness_of(A, near, 1)
    i, j = np.searchsorted(near, [sample.i, sample.j])
    shares = {}
    for size in SIZES:
        found = of_whole_nodes(likeness, size)
        own = found[i].clip(min=0)
        other = np.where((found[i] >= 0) & (found[j] >= 0), found[j], own)
        shares[size] = sample.cancelling(own, other, size) * np.mean(found >= 0)
    size = max(shares, key=shares.__getitem__)
    return size if shares[size] > SOME / 4 else None


def _fullness(A: csr_array, rows: Integers, size: int) -> float:
    """Return how full the blocks of these rows' nodes are."""
    members = (np.unique(rows // size)[:, None] * size + np.arange(size)).ravel()
    entries = A[members].tocoo()
    pairs = members[entries.row] // size * A.shape[0] + entries.col // size
    return entries.nnz / max(1, len(np.unique(pairs)) * size * size)
