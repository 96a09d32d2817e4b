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
    trees = A.rows
    for least in CLASSES:
        if trees > 1:
            trees -= _link(A, weights, least, forest)
    signs = forest.sign.astype(float)
    return signs if level.unknowns.alone else signs * _across_ranks(level, forest)


def _across_ranks(level: HostLevel, forest: _Forest) -> Reals:
    """Return the signs that make the ranks' trees agree.

    Each tree has a label, at first its root's number. In a round, it takes over the least label
    among its neighbours, with the sign that its couplings to that label's unknowns favour.
    """
    A, unknowns, weights = real_parts(level.A)[0], level.unknowns, level.weights
    crossing = np.flatnonzero(A.indices >= unknowns.own)
    i, j = np.searchsorted(A.indptr, crossing, "right") - 1, A.indices[crossing]
    pulls = -A.data[crossing] * weights[i] * weights[j] * forest.sign[i]
    i, j, pulls = i[pulls != 0], j[pulls != 0] - unknowns.own, pulls[pulls != 0]
    labels, signs = unknowns.first + np.arange(unknowns.own), np.ones(unknowns.own)
    shared = unknowns.halo.shared
    roots, tree = np.unique(forest.parent[i], return_inverse=True)
    for _ in range(ROUNDS + len(unknowns.starts)):
        their_labels = unknowns.swap(labels[forest.parent[shared]])[j]
        their_signs = unknowns.swap(signs[forest.parent[shared]] * forest.sign[shared])[j]
        least = labels[roots]
        np.minimum.at(least, tree, their_labels)
        votes = np.bincount(tree, pulls * their_signs * (their_labels == least[tree]), len(roots))
        joins = least < labels[roots]
        if not unknowns.space.any(joins.any()):
            break
        labels[roots], signs[roots[joins]] = least, np.copysign(1, votes[joins])
    return signs[forest.parent]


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
