"""Recognises from the matrix that unknowns come in nodes, as the displacements of elasticity do.

A rigid translation costs no energy. So in each row, the entries that belong to another component
cancel, though they are not small. That is a matter of values, and holds with zeros dropped too.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from ...native.kernels import Integers, Reals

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


def interleaved(n: int, size: int, missing: int = 0) -> Nodes:
    """A node's unknowns are adjacent. The first node lacks `missing` of them."""
    node, component = np.divmod(np.arange(missing, n + missing, dtype=np.int32), size)
    return Nodes(node, component, size)


def stacked(n: int, size: int) -> Nodes:
    """All the first components come first."""
    component, node = np.divmod(np.arange(n, dtype=np.int32), n // size)
    return Nodes(node, component, size)


def find_nodes(A: csr_array) -> Nodes | None:
    """Return None for a scalar problem."""
    n = A.shape[0]
    rows = np.unique(np.random.default_rng(0).integers(n, size=SAMPLE))
    sample = A[rows].tocoo()
    i, j = rows[sample.row], sample.col
    off_diagonal = sample.data[i != j]
    if np.sum(off_diagonal.clip(min=0)) <= 0.02 * np.sum(abs(off_diagonal)):
        return None  # with entries of one sign, nothing cancels
    for size in SIZES:
        if _translations_are_free(sample, i % size, j % size, size):
            return interleaved(n, size, _missing(A, rows, size))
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
        if n % size == 0 and _blocks(A, rows, size, 0)[1] > 0.95:
            return interleaved(n, size)
    return None


def _translations_are_free(sample: coo_array, own: Integers, other: Integers, size: int) -> bool:
    """Tell whether most rows have entries in other components, which cancel in each of those."""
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
    return bool(cancelling.sum() > max(0.5 * coupled.sum(), 0.1 * len(whole)))


def _missing(A: csr_array, rows: Integers, size: int) -> int:
    """Condensing single components out shifts the nodes. Take the shift with the fewest blocks."""
    blocks = [_blocks(A, rows, size, missing)[0] for missing in range(size)]
    blocks[0] /= 1.05  # in doubt, take none
    return int(np.argmin(blocks))


def _blocks(A: csr_array, rows: Integers, size: int, missing: int) -> tuple[float, float]:
    """Return how many blocks the node of such a row has, and how full they are, on average."""
    nodes = np.unique((rows + missing) // size)
    members = (nodes[:, None] * size + np.arange(size) - missing).ravel()
    members = members[(members >= 0) & (members < A.shape[0])]
    entries = A[members].tocoo()
    pairs = (members[entries.row] + missing) // size * A.shape[0] + (entries.col + missing) // size
    blocks = len(np.unique(pairs))
    return blocks / len(nodes), entries.nnz / max(1, blocks * size * size)
