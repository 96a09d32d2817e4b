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
    return forest.sign.astype(float)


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
