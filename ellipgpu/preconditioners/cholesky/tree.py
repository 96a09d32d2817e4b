"""The elimination tree of an order, and the exact counts of its fill and work.

All three steps take time close to linear in the graph, however large the factor is.
"""

from typing import NamedTuple

import numpy as np

from ...backends.formats.ordering import inverse
from ...native import Loop
from ...native.kernels import Integers, Reals
from .graph import Graph


class Tree(NamedTuple):
    """Step k eliminates the node order[k]. Each step comes after its children."""

    order: Integers
    #: The first later step that it updates, or −1.
    parent: Integers
    #: Its columns of L, and the entries in the first of them.
    width: Integers
    height: Integers

    def entries(self) -> Reals:
        """Each step's part of L."""
        return self.width * (self.height - (self.width - 1) / 2)

    def flops(self) -> float:
        """The sum of the squares of the columns' lengths."""
        width = self.width.astype(float)
        mean = self.height - (width - 1) / 2
        return float((width * (mean**2 + (width**2 - 1) / 12)).sum())

    def reordered(self, steps: Integers) -> "Tree":
        order, parent, width, height = (np.take(part, steps) for part in self)
        return Tree(order, np.append(inverse(steps), np.int32(-1)).take(parent), width, height)


def elimination_tree(graph: Graph, order: Integers) -> Tree:
    """Return it in postorder, which has the same fill as `order`."""
    n = graph.size
    parent, ancestor = np.full((2, n), -1, np.int32)
    _elimination_tree(graph, order, inverse(order), parent, ancestor)

    steps, descendants = np.empty(n, np.int32), np.zeros(n, np.int32)
    _postorder(parent, descendants, ancestor, steps, n)
    tree = Tree(order, parent, graph.weight[order], np.zeros(n, np.int32)).reordered(steps)

    ancestor, latest = np.arange(n, dtype=np.int32), np.full(n, -1, np.int32)
    _column_counts(graph, tree, inverse(tree.order), descendants[steps], ancestor, latest)
    return tree


@Loop
def _elimination_tree(
    graph: Graph, order: Integers, step: Integers, parent: Integers, ancestor: Integers
) -> int:
    """Make each step the parent of its earlier neighbours' roots (Liu, 1986)."""
    for i in range(graph.size):
        for k in range(graph.start[order[i]], graph.start[order[i] + 1]):
            j = step[graph.neighbours[k]]
            while j < i:
                above, ancestor[j] = ancestor[j], i
                if above < 0:
                    parent[j] = i
                    break
                j = above
    return 0


@Loop
def _postorder(
    parent: Integers, descendants: Integers, end: Integers, steps: Integers, n: int
) -> int:
    """Give each subtree a run of places, from the roots down. Siblings keep their order."""
    for j in range(n):
        if parent[j] >= 0:
            descendants[parent[j]] += descendants[j] + 1
    end_of_roots = n
    for j in range(n - 1, -1, -1):
        if parent[j] < 0:
            end[j] = end_of_roots - 1
            end_of_roots -= descendants[j] + 1
        else:
            end[j] = end[parent[j]] - 1
            end[parent[j]] -= descendants[j] + 1
        steps[end[j]] = j
    return 0


@Loop
def _column_counts(
    graph: Graph,
    tree: Tree,
    step: Integers,
    descendants: Integers,
    ancestor: Integers,
    latest: Integers,
) -> int:
    """Set the heights (Gilbert, Ng and Peyton, 1994).

    Row i of L is a subtree with its root at i. Its width is added at each of its leaves, and taken
    off where their paths meet and above i. A column's height is then the sum over its own subtree.
    """
    for j in range(graph.size):
        node = tree.order[j]
        for k in range(graph.start[node], graph.start[node + 1]):
            i = step[graph.neighbours[k]]
            if i < j:
                continue
            meeting, latest[i] = latest[i], j
            if meeting < j - descendants[j]:  # j is a leaf of row i
                tree.height[j] += tree.width[i]
                if meeting >= 0:
                    while ancestor[meeting] != meeting:
                        ancestor[meeting] = ancestor[ancestor[meeting]]
                        meeting = ancestor[meeting]
                    tree.height[meeting] -= tree.width[i]
        if not descendants[j]:
            tree.height[j] += tree.width[j]
        if tree.parent[j] >= 0:
            tree.height[tree.parent[j]] += tree.height[j] - tree.width[j]
            ancestor[j] = tree.parent[j]
    return 0
