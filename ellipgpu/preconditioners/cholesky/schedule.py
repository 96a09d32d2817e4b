"""How threads share the elimination tree. Disjoint subtrees have no work in common."""

from typing import NamedTuple

import numpy as np

from ...backends.formats.csr import pointers
from ...native import Loop
from ...native.kernels import Integers, Reals
from .supernodes import Panels, Updates
from .tree import Tree

#: A factor with fewer entries than this is solved with on one thread.
SMALL = 2**17
#: In a solve, a thread's share is made of about this many subtrees.
SUBTREES = 4
#: A task of the factorisation is at least this much work, in flops. At most it is the second,
#: unless it is a single panel.
LEAST_TASK, GREATEST_TASK = 2e6, 1e9
#: What a panel costs beyond its arithmetic, each of its entries, and each of an update's, in flops.
PANEL_COST, ENTRY_COST, SCATTER_COST = 4000, 100, 40


class Tasks(NamedTuple):
    """Runs of panels, in an order in which each comes after those that update it."""

    first: Integers
    end: Integers
    work: Reals


def trunk_last(tree: Tree, threads: int) -> tuple[Tree, Integers]:
    """Put the subtrees that a solve shares out ahead of the *trunk* that joins them.

    Also return the first column of each share, and that of the trunk.
    """
    work = tree.entries() + 4 * tree.height
    total = work.sum()
    if threads == 1 or total < SMALL:
        return tree, np.zeros(1, np.int32)
    below = _subtree_sums(tree.parent, work)
    in_trunk = below > total / (SUBTREES * threads)
    branches = np.flatnonzero(~in_trunk)
    steps = np.concatenate([branches, np.flatnonzero(in_trunk)], dtype=np.int32)

    parent = tree.parent[branches]
    roots = np.flatnonzero((parent < 0) | in_trunk[parent])
    tree, before = tree.reordered(steps), np.append(0, below[branches[roots]].cumsum())
    shares = np.linspace(0, before[-1], threads + 1)
    cuts = np.interp(shares, before, np.arange(len(before))).round().astype(int)
    return tree, pointers(tree.width)[np.append(0, roots + 1)[cuts]]


def tasks_of(panels: Panels, updates: Updates, threads: int) -> Tasks:
    """Make a task of each small subtree, and of each panel above those. Join any that are tiny."""
    width, height = np.diff(panels.first), panels.height.astype(float)
    count = len(width)
    parent, work = np.full(count, -1, np.int32), PANEL_COST + height * width * (width + ENTRY_COST)
    _weigh(panels, updates, parent, work, count)
    below = _subtree_sums(parent, work)
    grain = min(work.sum() / (16 * threads), GREATEST_TASK)
    ends = np.flatnonzero((parent < 0) | (below[parent] > grain)) + 1

    before = np.append(0, work.cumsum())
    large = np.diff(before[ends], prepend=0) >= LEAST_TASK
    fills_up = np.diff(before[ends] // LEAST_TASK, prepend=0) > 0
    ends = ends[fills_up | np.append(large[1:], True)]
    first = np.append(0, ends[:-1])

    # Going up the tree level by level puts tasks that need not wait for each other side by side.
    task_of = np.repeat(np.arange(len(ends), dtype=np.int32), ends - first)
    level = np.zeros(len(ends), np.int32)
    _find_levels(parent, task_of, level, count)
    order = np.argsort(level, kind="stable")
    return Tasks(first[order], ends[order], (before[ends] - before[first])[order])


def _subtree_sums(parent: Integers, values: Reals) -> Reals:
    sums = values.copy()
    _add_to_parents(parent, sums, len(sums))
    return sums


@Loop
def _add_to_parents(parent: Integers, sums: Reals, count: int) -> int:
    for j in range(count):
        if parent[j] >= 0:
            sums[parent[j]] += sums[j]
    return 0


@Loop
def _weigh(panels: Panels, updates: Updates, parent: Integers, work: Reals, count: int) -> int:
    """Add the flops of each panel's updates to its work. Its parent is the first it updates."""
    for target in range(count):
        for u in range(updates.start[target], updates.start[target + 1]):
            source = updates.source[u]
            width = panels.first[source + 1] - panels.first[source]
            entries = (panels.height[source] - updates.top[u]) * updates.span[u]
            work[target] += (2.0 * width + SCATTER_COST) * entries
            if updates.top[u] == width:
                parent[source] = target
    return 0


@Loop
def _find_levels(parent: Integers, task_of: Integers, level: Integers, count: int) -> int:
    for panel in range(count):
        if parent[panel] >= 0 and task_of[parent[panel]] != task_of[panel]:
            above = task_of[parent[panel]]
            level[above] = max(level[above], level[task_of[panel]] + 1)
    return 0
