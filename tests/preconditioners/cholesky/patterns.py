"""Seeded random patterns, each of a kind that takes its own way through a sparse factorisation."""

import numpy as np
import scipy.sparse
import scipy.spatial

from tests.helpers import gaussian, laplacian


def _edges(n, tails, heads):
    return scipy.sparse.csr_array((np.ones(len(tails)), (tails, heads)), (n, n))


def scattered(rng, n):
    return _edges(n, *rng.integers(n, size=(2, int(rng.uniform(0.3, 4) * n))))


def mesh(rng, n):
    nearest = scipy.spatial.KDTree(points := rng.random((n, rng.integers(2, 4)))).query(points, 5)[
        1
    ]
    return _edges(n, np.arange(n).repeat(5), nearest.ravel() % n)


def twins(rng, n):
    """Nodes of one to four unknowns, which have the same pattern."""
    node = np.arange(n).repeat(rng.integers(1, 5, n))[:n]
    nodes = mesh(rng, node[-1] + 1) + scipy.sparse.eye_array(node[-1] + 1)
    return nodes.tocsr()[node][:, node]


def hubs(rng, n):
    """A path, with a few rows that are anything from long to full."""
    rows = [(hub, rng.random(n) < rng.uniform(0.1, 1.1)) for hub in rng.integers(n, size=4)]
    tails = np.concatenate([np.full(row.sum(), hub) for hub, row in rows])
    return abs(laplacian(n)) + _edges(
        n, tails, np.concatenate([row.nonzero()[0] for _, row in rows])
    )


def forest(rng, n):
    children = np.flatnonzero(rng.random(n) < 0.9)
    return _edges(n, children, (children * rng.random(len(children)) ** 4).astype(int))


def cliques(rng, n):
    """Dense blocks that overlap a little, some wider than a panel."""
    members = scipy.sparse.csr_array(1.0 * (rng.random((n, 3)) < rng.uniform(0.1, 0.6, 3)))
    return members @ members.T


def diagonal(rng, n):
    return _edges(n, [0], [0])


PATTERNS = [scattered, mesh, twins, hubs, forest, cliques, diagonal]


def definite(pattern, rng, n, dtype=float):
    """A Hermitian matrix with that pattern, shuffled, and with rows of different scales."""
    order = rng.permutation(n)
    B = scipy.sparse.csr_array(pattern(rng, n))[order][:, order]
    B = scipy.sparse.csr_array((gaussian(rng, B.nnz, dtype), B.indices, B.indptr), B.shape)
    B = B + B.conj().T
    B = B + scipy.sparse.diags_array(1.001 * abs(B).sum(axis=1) + 0.01)
    scale = 2.0 ** rng.integers(-3, 4, n)
    return (B * scale * scale[:, None]).tocsr().astype(dtype)


def untidy(A, rng):
    """The same matrix, read-only, with duplicates, unsorted rows and zeros on one side only."""
    n, entries = A.shape[0], A.tocoo()
    rows = np.r_[entries.row, entries.row, rng.integers(n, size=n // 4)]
    columns = np.r_[entries.col, entries.col, rng.integers(n, size=n // 4)]
    values = np.r_[entries.data / 2, entries.data / 2, np.zeros(n // 4, A.dtype)]
    order = np.lexsort((rng.random(len(rows)), rows))
    starts = np.r_[0, np.bincount(rows, minlength=n).cumsum()]
    result = scipy.sparse.csr_array((values[order], columns[order], starts), A.shape)
    for part in (result.data, result.indices, result.indptr):
        part.flags.writeable = False
    return result
