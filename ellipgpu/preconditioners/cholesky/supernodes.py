"""The symbolic factor: which entries L has, and how they are laid out.

A supernode is a run of columns that have the same rows below them, perhaps once a few zeros have
been admitted. It is stored as dense *panels* of a bounded width, each in Fortran's order.
"""

from typing import NamedTuple

import numpy as np

from ...backends.formats.csr import pointers
from ...backends.formats.ordering import inverse
from ...native import Loop
from ...native.intrinsics import at
from ...native.kernels import Integers
from .graph import Graph
from .tree import Tree

#: The most columns in a panel.
WIDEST = 192
#: A supernode may hold this many zeros, and this share of its entries more.
ZEROS, ZERO_SHARE = 16, 0.08


class Panels(NamedTuple):
    #: Panel p has the columns from first[p] up to first[p + 1].
    first: Integers
    #: Its rows, in ascending order and so its own columns first, are `height` of `rows`.
    rows: Integers
    row_start: Integers
    height: Integers
    #: Where its entries start in L. The last is their total.
    offset: Integers


class Updates(NamedTuple):
    """For each panel, the earlier ones that have rows among its columns."""

    start: Integers
    source: Integers
    #: The first such row of the source, and how many there are.
    top: Integers
    span: Integers


class _Supernodes(NamedTuple):
    #: Each step's supernode and first column, and each supernode's parent.
    of_step: Integers
    column: Integers
    parent: Integers


def panels_of(graph: Graph, tree: Tree) -> Panels:
    starts = np.empty(graph.size + 1, np.int32)
    starts = starts[: _amalgamate(tree, starts, graph.size) + 1]
    count, last = len(starts) - 1, starts[1:] - 1
    of_step = np.repeat(np.arange(count, dtype=np.int32), np.diff(starts))
    column = pointers(tree.width, int(tree.width.sum()))
    supernodes = _Supernodes(of_step, column, of_step[tree.parent[last]])

    first = column[starts]
    height = column[last] - first[:-1] + tree.height[last]
    row_start = pointers(height)
    rows, seen = np.empty(row_start[-1], np.int32), np.full(count, -1, np.int32)
    _list_rows(graph, tree.order, inverse(tree.order), supernodes, rows, row_start.copy(), seen)
    return _split(first, rows, row_start, height)


def _split(first: Integers, rows: Integers, row_start: Integers, height: Integers) -> Panels:
    """Cut each supernode into panels of about equal width, which share its list of rows."""
    width = np.diff(first)
    parts = (width + (WIDEST - 1)) // WIDEST
    whole = np.repeat(np.arange(len(parts)), parts)
    part = np.arange(len(whole)) - pointers(parts)[whole]
    skipped = width[whole] * part // parts[whole]
    first = np.append(first[whole] + skipped, first[-1]).astype(np.int32)
    heights = height[whole] - skipped
    offset = pointers(heights * np.diff(first))
    return Panels(first, rows, row_start[whole] + skipped, heights.astype(np.int32), offset)


def updates_of(panels: Panels) -> Updates:
    count = len(panels.height)
    panel_of = np.repeat(np.arange(count, dtype=np.int32), np.diff(panels.first))
    counted = Updates(np.zeros(count, np.int64), *np.empty((3, 0), np.int32))
    _list_updates(panels, panel_of, counted, count, False)
    start = pointers(counted.start)
    updates = Updates(start[:-1].copy(), *np.empty((3, start[-1]), np.int32))
    _list_updates(panels, panel_of, updates, count, True)
    return updates._replace(start=start)


@Loop
def _amalgamate(tree: Tree, starts: Integers, steps: int) -> int:
    """Write each supernode's first step, and then the end. Return how many there are."""
    count = width = height = zeros = 0
    for j in range(steps):
        padding = width * (width + tree.height[j] - height)
        height = width + tree.height[j]
        allowed = ZEROS + ZERO_SHARE * (width + tree.width[j]) * (height - width / 2)
        if j and tree.parent[j - 1] == j and zeros + padding <= allowed:
            width += tree.width[j]
            zeros += padding
        else:
            starts[count] = j
            count += 1
            width, height, zeros = tree.width[j], tree.height[j], 0
    starts[count] = steps
    return count


@Loop
def _list_rows(
    graph: Graph,
    order: Integers,
    step: Integers,
    supernodes: _Supernodes,
    rows: Integers,
    end: Integers,
    seen: Integers,
) -> int:
    """Add each step's rows to the supernodes on the paths from its earlier neighbours up to it."""
    for i in range(graph.size):
        own = supernodes.of_step[i]
        seen[own] = i
        _append(rows, end, own, supernodes.column[i], supernodes.column[i + 1])
        for k in range(graph.start[order[i]], graph.start[order[i] + 1]):
            j = step[graph.neighbours[k]]
            if j < i:
                s = supernodes.of_step[j]
                while seen[s] != i:
                    seen[s] = i
                    _append(rows, end, s, supernodes.column[i], supernodes.column[i + 1])
                    s = supernodes.parent[s]
    return 0


def _append(rows: Integers, end: Integers, s: int, row: int, end_row: int) -> None:
    while row < end_row:
        rows[end[s]] = row
        end[s] += 1
        row += 1


@Loop
def _list_updates(
    panels: Panels, panel_of: Integers, updates: Updates, count: int, fill: bool
) -> int:
    """Advance each panel's `start` by its number of updates, and perhaps `fill` them in."""
    for source in range(count):
        rows, height = at(panels.rows, panels.row_start[source]), panels.height[source]
        end = panels.first[source + 1] - panels.first[source]
        while end < height:
            top, target = end, panel_of[rows[end]]
            while end < height and rows[end] < panels.first[target + 1]:
                end += 1
            u = updates.start[target]
            updates.start[target] += 1
            if fill:
                updates.source[u], updates.top[u], updates.span[u] = source, top, end - top
    return 0
