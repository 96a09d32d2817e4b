"""The signs of a near-null vector: they make the couplings on a heavy spanning forest negative.

This is Kruskal's algorithm, with the couplings sorted only into classes. Each unknown holds its
sign relative to its parent's in a union–find forest.
"""

from typing import NamedTuple

import numpy as np

from ....backends.formats.csr import Csr
from ....native import Loop
from ....native.kernels import Integers, Reals
from ..level import HostLevel
from ..rows import real_parts

#: The classes' lower ends, for |aᵢⱼ|/√(aᵢᵢaⱼⱼ).
CLASSES = (0.2, 0.1, 0.05, 0.01, 0.0)
#: A label crosses one border in a round. There are at most so many more rounds than ranks.
ROUNDS = 100


class _Forest(NamedTuple):
    parent: Integers
    sign: Integers


def tree_signs(level: HostLevel) -> Reals:
    A, weights = Csr.of(real_parts(level.A)[0]), level.weights
    forest = _Forest(np.arange(A.rows, dtype=np.int32), np.ones(A.rows, np.int8))
    trees, borders = A.rows, None if level.unknowns.alone else _Borders(level)
    for least in CLASSES:
        if trees > 1:
            trees -= _link(A, weights, least, forest)
        if borders:
            borders.link(least, forest)
    return borders.signs if borders else forest.sign.astype(float)


class _Borders:
    """Joins trees across ranks. Unknowns that have been joined share a label, and agree in sign.

    In a round, each tree takes over the least label among its neighbours, with the sign that its
    couplings to that label's unknowns favour.
    """

    def __init__(self, level: HostLevel) -> None:
        A, self._unknowns, n = real_parts(level.A)[0], level.unknowns, level.unknowns.own
        crossing = np.flatnonzero(A.indices >= n)
        i, j = np.searchsorted(A.indptr, crossing, "right") - 1, A.indices[crossing]
        self._couplings = (i, j - n, -A.data[crossing] * level.weights[i] * level.weights[j])
        self._labels, self.signs = self._unknowns.first + np.arange(n), np.ones(n)

    def link(self, least: float, forest: _Forest) -> None:
        """Join along the couplings of more than `least`, and then merge trees of one label."""
        root, labels, signs = forest.parent, self._labels.copy(), self.signs.copy()
        np.minimum.at(labels, root, self._labels)
        leading = self._labels == labels[root]
        signs[root[leading]] = (self.signs * forest.sign)[leading]
        self._spread(labels, signs, least, forest)
        self._labels, self.signs = labels[root], signs[root] * forest.sign

        roots = np.flatnonzero(root == np.arange(len(root)))
        _, firsts, which = np.unique(labels[roots], return_index=True, return_inverse=True)
        new_root = np.empty_like(root)
        new_root[roots] = roots[firsts][which]
        forest.parent[:] = new_root[root]
        forest.sign[:] = self.signs * self.signs[forest.parent]

    def _spread(self, labels: Integers, signs: Reals, least: float, forest: _Forest) -> None:
        """`labels` and `signs` are the trees', at their roots."""
        unknowns, shared = self._unknowns, self._unknowns.shared
        heavy = abs(self._couplings[2]) > least
        i, ghost, pulls = (part[heavy] for part in self._couplings)
        roots, tree = np.unique(forest.parent[i], return_inverse=True)
        for _ in range(ROUNDS + len(unknowns.starts)):
            their_labels = unknowns.swap(labels[forest.parent[shared]])[ghost]
            their_signs = unknowns.swap(signs[forest.parent[shared]] * forest.sign[shared])[ghost]
            lowest = labels[roots]
            np.minimum.at(lowest, tree, their_labels)
            joins = lowest < labels[roots]
            if not unknowns.space.any(joins.any()):
                return
            votes = pulls * forest.sign[i] * their_signs * (their_labels == lowest[tree])
            labels[roots] = lowest
            signs[roots[joins]] = np.copysign(1, np.bincount(tree, votes, len(roots))[joins])


@Loop
def _link(A: Csr, weights: Reals, least: float, forest: _Forest) -> int:
    """Join the trees that a coupling of more than `least` connects, and return how many joins."""
    joins = 0
    for i in range(A.rows):
        for k in range(A.indptr[i], A.indptr[i + 1]):
            j = A.indices[k]
            if j < i and abs(A.data[k]) * weights[i] * weights[j] > least:
                (one, own_sign), (other, other_sign) = _root(forest, i), _root(forest, j)
                if one != other:
                    forest.parent[max(one, other)] = min(one, other)
                    forest.sign[max(one, other)] = own_sign * other_sign * (1 - 2 * (A.data[k] > 0))
                    joins += 1
    # A parent comes before its children, so this leaves every sign relative to a root.
    for i in range(A.rows):
        _skip_parent(forest, i)
    return joins


def _root(forest: _Forest, i: int) -> tuple[int, int]:
    """Return i's root and i's sign relative to it, and halve the path."""
    sign = 1
    while forest.parent[i] != i:
        _skip_parent(forest, i)
        sign *= forest.sign[i]
        i = forest.parent[i]
    return i, sign


def _skip_parent(forest: _Forest, i: int) -> int:
    parent = forest.parent[i]
    forest.sign[i] *= forest.sign[parent]
    forest.parent[i] = forest.parent[parent]
    return 0
