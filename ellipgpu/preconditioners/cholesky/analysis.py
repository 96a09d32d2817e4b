"""All that follows from A's pattern alone: an order, the counts for it, and L's layout."""

from typing import NamedTuple

import numpy as np

from ...backends.formats.csr import Csr, pointers
from ...backends.formats.ordering import inverse
from ...native import Loop
from ...native.kernels import Integers
from ..budget import UNLIMITED, Budget
from .dissection import dissection_price, nested_dissection
from .graph import compressed_graph
from .minimum_degree import minimum_degree
from .schedule import Tasks, tasks_of, trunk_last
from .supernodes import Panels, Updates, panels_of, updates_of
from .tree import Tree, elimination_tree

#: The share of minimum degree's flops that nested dissection is expected to leave.
DISSECTED = 0.3
#: The solves that a factorisation is expected to be followed by.
SOLVES = 5
#: Panels repay their layout only beyond this many flops, and this many more for each entry of L.
SHORT, THIN = 4e6, 10


class Counts(NamedTuple):
    unknowns: int
    #: L's, without the zeros that its panels admit.
    entries: float
    flops: float

    @classmethod
    def of(cls, tree: Tree) -> "Counts":
        return cls(int(tree.width.sum()), float(tree.entries().sum()), tree.flops())

    def factorisation(self, words: float = 1) -> float:
        """Return its nominal nanoseconds, where an entry is this many words of four bytes."""
        return words * (0.011 * self.flops + 3 * self.entries) + 180 * self.unknowns

    def solve(self, words: float = 1) -> float:
        return 0.35 * words * self.entries + 50 * self.unknowns

    def if_dissected(self) -> "Counts":
        return Counts(self.unknowns, DISSECTED**0.5 * self.entries, DISSECTED * self.flops)


class Symbolic(NamedTuple):
    """What a factorisation and its solves need. It serves every matrix with the same pattern."""

    counts: Counts
    #: L's column j is A's order[j], and A's column j is L's position[j].
    order: Integers
    position: Integers
    panels: Panels
    updates: Updates
    threads: int
    tasks: Tasks
    #: The first panel of each thread's share of a solve, and that of the trunk.
    shares: Integers


class Simplicial(NamedTuple):
    """The same for a factor whose columns are too short to gain from panels."""

    counts: Counts
    order: Integers
    position: Integers
    #: Each column's parent in the elimination tree, and where its room below the diagonal starts.
    parent: Integers
    start: Integers


class Analysis:
    """It starts with minimum degree, and keeps the better order if it is asked to `dissect`."""

    def __init__(self, A: Csr, threads: int, budget: Budget = UNLIMITED) -> None:
        self._threads, self._dissected = threads, False
        self._graph, self._node = compressed_graph(A, threads)
        self._tree = elimination_tree(self._graph, minimum_degree(self._graph, None, budget))
        self.counts = Counts.of(self._tree)

    @property
    def dissection_price(self) -> float:
        return dissection_price(self._graph)

    def dissection_pays(self, factorisations: float) -> bool:
        counts = (self.counts, self.counts.if_dissected())
        now, then = (c.factorisation() + SOLVES * c.solve() for c in counts)
        return not self._dissected and factorisations * (now - then) > self.dissection_price

    def dissect(self, budget: Budget = UNLIMITED) -> None:
        tree = elimination_tree(self._graph, nested_dissection(self._graph, self._threads, budget))
        self._dissected, counts = True, Counts.of(tree)
        if counts.flops < self.counts.flops:
            self._tree, self.counts = tree, counts

    def layout(self) -> Symbolic | Simplicial:
        is_thin = self.counts.flops < SHORT + THIN * self.counts.entries
        return self.simplicial() if is_thin else self.symbolic()

    def simplicial(self) -> Simplicial:
        tree, n = self._tree, len(self._node)
        first, following = pointers(tree.width, n), np.arange(1, n + 1, dtype=np.int32)
        below = (first[:-1] + tree.height).repeat(tree.width) - following
        following[first[1:] - 1] = first[tree.parent]
        return Simplicial(self.counts, *self._numbering(tree), following, pointers(below))

    def symbolic(self) -> Symbolic:
        threads = self._threads
        tree, columns = trunk_last(self._tree, threads)
        panels = panels_of(self._graph, tree)
        updates, (order, position) = updates_of(panels), self._numbering(tree)
        tasks = tasks_of(panels, updates, threads)
        shares = panels.first.searchsorted(columns, "right") - 1
        return Symbolic(self.counts, order, position, panels, updates, threads, tasks, shares)

    def _numbering(self, tree: Tree) -> tuple[Integers, Integers]:
        n = len(self._node)
        next_column = pointers(tree.width, n)[inverse(tree.order)]
        order, position = np.empty((2, n), np.int32)
        _number_unknowns(self._node, next_column, order, position, n)
        return order, position


@Loop
def _number_unknowns(
    node: Integers, next_column: Integers, order: Integers, position: Integers, n: int
) -> int:
    for i in range(n):
        position[i] = next_column[node[i]]
        order[position[i]] = i
        next_column[node[i]] += 1
    return 0
