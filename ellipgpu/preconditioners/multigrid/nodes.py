"""Recognises from the matrix that unknowns come in nodes, as the displacements of elasticity do.

A rigid translation costs no energy. So in each row, the entries that belong to another component
cancel, though they are not small. That is a matter of values, and holds with zeros dropped too.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from ...native import CompileError
from ...native.kernels import Integers, Reals
from .components import components, likely_size, misfit

SIZES = (2, 3, 4, 5, 6)
#: This many rows are looked at.
SAMPLE = 500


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
    n = A.shape[0]
    rows = np.unique(np.random.default_rng(0).integers(n, size=SAMPLE))
    sample = A[rows].tocoo()
    i, j = rows[sample.row], sample.col
    off_diagonal = sample.data[i != j]
    if np.sum(off_diagonal.clip(min=0)) <= 0.02 * np.sum(abs(off_diagonal)):
        return None  # with entries of one sign, nothing cancels
    sizes = [size for size in SIZES if _translations_are_free(sample, i % size, j % size, size)]
    candidates = [interleaved(n, size) for size in sizes[:1]]
    with suppress(CompileError):  # the first step down reports it
        if likely := likely_size(A, SIZES):
            found = components(A, likely, threads)
            # In a thin body, most rows may have lost an entry to the rollers.
            if _translations_are_free(sample, found[i], found[j], likely, share=0.1):
                candidates.insert(0, uneven(found, likely))
        if len(candidates) > 1 and not np.array_equal(candidates[0].node, candidates[1].node):
            candidates.sort(key=lambda nodes: misfit(A, nodes.component, nodes.size, threads))
    if candidates:
        return candidates[0]
    # A wrong size can cancel too, but spreads a row's entries over more nodes.
    spreads = {}
    for size in SIZES:
        length = n // size
        if n % size == 0 and _translations_are_free(sample, i // length, j // length, size):
            spreads[size] = len(np.unique(i * length + j % length)) * 1.05**size
    if spreads:
        return stacked(n, min(spreads, key=spreads.__getitem__))
    # Shells and frames also have rotations, which cancel nothing. But their blocks are full.
    for size in reversed(SIZES):
        if n % size == 0 and _fullness(A, rows, size) > 0.95:
            return interleaved(n, size)
    return None


def _translations_are_free(
    sample: coo_array, own: Integers, other: Integers, size: int, share: float = 0.5
) -> bool:
    """Tell whether this share of the rows with entries in other components has them cancel."""
    cells = sample.row * size + other

    def by_component(values: Reals) -> Reals:
        sums = np.bincount(cells, values, sample.shape[0] * size)
        return sums.astype(float, copy=False).reshape(-1, size)

    foreign = sample.data * (own != other)
    left = abs(by_component(foreign)).sum(axis=1)
    terms = by_component(abs(foreign)).sum(axis=1)
    whole = by_component(abs(sample.data)).sum(axis=1)
    coupled = terms > 0.02 * whole
    cancelling = coupled & (left < 1e-3 * terms)
    return bool(cancelling.sum() > max(share * coupled.sum(), share / 5 * len(whole)))


def _fullness(A: csr_array, rows: Integers, size: int) -> float:
    """Return how full the blocks of these rows' nodes are."""
    members = (np.unique(rows // size)[:, None] * size + np.arange(size)).ravel()
    entries = A[members].tocoo()
    pairs = members[entries.row] // size * A.shape[0] + entries.col // size
    return entries.nnz / max(1, len(np.unique(pairs)) * size * size)
