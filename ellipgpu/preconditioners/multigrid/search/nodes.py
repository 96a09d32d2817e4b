"""Recognises from the matrix that unknowns come in nodes, as the displacements of elasticity do.

A rigid translation costs no energy. So in each row, the entries that belong to another component
cancel, though they are not small. That is a matter of values, and holds with zeros dropped too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ....native import CompileError
from ....native.kernels import Integers, Reals
from ....operators import Sparse
from ..rows import for_loops
from ..spread import Block, Unknowns
from .components import components, likeness_of, misfit, of_whole_nodes

SIZES = (2, 3, 4, 5, 6)
#: This many rows are looked at, and the nodes around a few.
SAMPLE, FEW = 500, 60
#: The share of rows that must cancel for regular nodes, and for those that were found row by row.
#: On a grid with random signs, half do. In a thin body, most have lost an entry to the rollers.
MOST, SOME = 0.6, 0.1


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


def interleaved(n: int, size: int, first: int = 0) -> Nodes:
    """A node's unknowns are adjacent. A rank's `first` may lie in the middle of one."""
    node, component = np.divmod(np.arange(n, dtype=np.int32) + first % size, size)
    return Nodes(node, component, size)


def uneven(component: Integers, size: int) -> Nodes:
    """A node's unknowns are adjacent and in order, but it may lack some."""
    begins = np.diff(component, prepend=size) <= 0
    return Nodes(np.cumsum(begins, dtype=np.int32) - 1, component, size)


def stacked(n: int, size: int) -> Nodes:
    """All the first components come first."""
    component, node = np.divmod(np.arange(n, dtype=np.int32), max(n // size, 1))
    return Nodes(node, component, size)


class _Rows(NamedTuple):
    """A matrix that is read a few rows at a time."""

    at: Callable[[Integers], csr_array]
    columns: Unknowns

    @classmethod
    def of(cls, A: Block) -> "_Rows":
        return cls(A.matrix.__getitem__, A.columns)


def find_nodes(A: Block, threads: int = 1) -> Nodes | None:
    """Return None for a scalar problem. All ranks find nodes of one size, or none do."""
    rows = _Rows.of(A)
    sample = _Sample(rows)
    if not sample.has_positive_couplings:
        return None  # with entries of one sign, nothing cancels
    if regular := _interleaved(A.columns, sample):
        return _mended(regular, A, sample, threads)
    return _stacked(A.columns, sample) or _uneven(A, sample, threads) or _in_blocks(rows, sample)


def may_have_nodes(A: Sparse) -> bool:
    """Tell from a few of A's rows whether `find_nodes` could find any."""
    rows = _Rows(lambda i: for_loops(A.host_rows(i.astype(np.intp))), Unknowns.counted(A.size))
    sample = _Sample(rows)
    if not sample.has_positive_couplings:
        return False
    regular = _interleaved(rows.columns, sample) or _stacked(rows.columns, sample)
    return bool(regular or _size_of_whole_nodes(rows) or _in_blocks(rows, sample))


class _Sample:
    """Some `rows` of A on each rank. Their entries lie in the rows i and the columns j."""

    def __init__(self, A: _Rows, size: int = SAMPLE) -> None:
        n, self._space = A.columns.own, A.columns.space
        self.rows = np.unique(np.random.default_rng(0).integers(n, size=size if n else 0))
        self._entries = entries = A.at(self.rows).tocoo()
        self.i, self.j = self.rows[entries.row], entries.col
        couplings = entries.data[self.i != self.j]
        positive, every = self._space.sums([couplings.clip(min=0).sum(), abs(couplings).sum()])
        self.has_positive_couplings = positive > 0.02 * every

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
        counts = [np.sum(coupled & (left < 1e-3 * terms)), coupled.sum(), len(whole)]
        cancelling, with_others, rows = self._space.sums([*map(float, counts)])
        return cancelling / max(with_others, rows / 5)


def _interleaved(unknowns: Unknowns, sample: _Sample) -> Nodes | None:
    i, j = unknowns.numbers(sample.i), unknowns.numbers(sample.j)
    for size in SIZES:
        if sample.cancelling(i % size, j % size, size) > MOST:
            return interleaved(unknowns.own, size, unknowns.first)
    return None


def _stacked(unknowns: Unknowns, sample: _Sample) -> Nodes | None:
    """Each rank's rows are stacked on their own.

    A wrong size can cancel too, but spreads a row's entries over more nodes.
    """
    heights, spreads = np.diff(unknowns.starts), {}

    def split(local: Integers, size: int) -> tuple[Integers, Integers]:
        numbers = unknowns.numbers(local)
        owners = unknowns.owners(numbers)
        component, node = np.divmod(numbers - unknowns.starts[owners], heights[owners] // size)
        return component, node + unknowns.starts[owners]

    for size in (size for size in SIZES if not np.any(heights % size)):
        (own, _), (other, nodes) = split(sample.i, size), split(sample.j, size)
        if sample.cancelling(own, other, size) > MOST:
            spreads[size] = unknowns.space.total(_distinct(sample.i, nodes)) * 1.05**size
    return stacked(unknowns.own, min(spreads, key=spreads.__getitem__)) if spreads else None


def _distinct(i: Integers, j: Integers) -> int:
    """Count the distinct pairs."""
    return len(np.unique(i.astype(np.int64) * (j.max(initial=0) + 1) + j))


def _mended(regular: Nodes, A: Block, sample: _Sample, threads: int) -> Nodes:
    """Where a few components are missing, regular nodes are right only in part."""

    def misfits(nodes: Nodes) -> int:
        return misfit(A, nodes.component, nodes.size, threads)

    with A.columns.space.ranks.suppress(CompileError):
        wrong = misfits(regular)
        if wrong or A.columns.total % regular.size:
            nodes = _uneven(A, sample, threads)
            return nodes if nodes and misfits(nodes) <= wrong else regular
    return regular


def _uneven(A: Block, sample: _Sample, threads: int) -> Nodes | None:
    with A.columns.space.ranks.suppress(CompileError):  # the first step down reports it
        if size := _size_of_whole_nodes(_Rows.of(A)):
            found = components(A, size, threads)
            if sample.cancelling(found[sample.i], found[sample.j], size) > SOME:
                return uneven(found[: A.columns.own], size)
    return None


def _size_of_whole_nodes(A: _Rows) -> int | None:
    """Look around a few rows alone, so that a scalar problem pays next to nothing."""
    sample, reach, n = _Sample(A, FEW), max(SIZES), A.columns.own
    numbers = A.columns.numbers(sample.j)
    met = A.columns.without_ghosts().reaching(numbers)
    columns, asked = met.local(numbers), met.shared
    near = np.union1d(columns[columns < n], asked)[:, None] + np.arange(-reach, reach + 1)
    near = np.unique(near[(near >= 0) & (near < n)])
    has_next = np.diff(near, append=-1) == 1
    likeness = has_next * likeness_of(A.at(near), 1)
    i, j = np.searchsorted(near, sample.i), np.searchsorted(near, columns) + (columns - n).clip(0)
    shares = {}
    for size in SIZES:
        found = of_whole_nodes(likeness, size)
        known = np.append(found, met.swap(found[np.searchsorted(near, asked)]))
        own = known[i].clip(min=0)
        other = np.where((known[i] >= 0) & (known[j] >= 0), known[j], own)
        in_nodes, rows = A.columns.space.sums([float(np.sum(found >= 0)), len(near)])
        shares[size] = sample.cancelling(own, other, size) * in_nodes / (rows or 1)
    size = max(shares, key=shares.__getitem__)
    return size if shares[size] > SOME / 4 else None


def _in_blocks(A: _Rows, sample: _Sample) -> Nodes | None:
    """Shells and frames also have rotations, which cancel nothing. But their blocks are full."""
    unknowns = A.columns
    for size in reversed(SIZES):
        if unknowns.total % size == 0 and _fullness(A, sample.rows, size) > 0.95:
            return interleaved(unknowns.own, size, unknowns.first)
    return None


def _fullness(A: _Rows, rows: Integers, size: int) -> float:
    """Return how full the blocks of these rows' nodes are."""
    unknowns = A.columns
    firsts = np.unique(unknowns.numbers(rows) // size) * size - unknowns.first
    firsts = firsts[(firsts >= 0) & (firsts + size <= unknowns.own)]
    entries = A.at((firsts[:, None] + np.arange(size)).ravel()).tocoo()
    blocks = _distinct(entries.row // size, unknowns.numbers(entries.col) // size)
    filled, places = unknowns.space.sums([entries.nnz, blocks * size * size])
    return filled / max(1, places)
