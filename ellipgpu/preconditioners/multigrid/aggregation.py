"""Groups nodes into aggregates (Vaněk, Mandel and Brezina, 1996).

Two nodes are strongly coupled if the norm of their block is at least θ × the geometric mean of
the largest that either has with another node, once A is scaled to a unit diagonal.
"""

import numpy as np
from scipy.sparse import csr_array

from ...backends.formats.csr import Csr
from ...native import Loop
from ...native.intrinsics import sqrt
from ...native.kernels import Integers, Reals
from .galerkin import triple_product
from .level import reciprocal
from .rows import with_values

THETA = 0.35


def membership(group: Integers, count: int, weights: Reals) -> csr_array:
    """Return the matrix whose row i has weights[i] in column group[i]."""
    rows = np.arange(len(group) + 1, dtype=np.int32)
    return csr_array((weights, group, rows), (len(group), count))


def couplings(A: csr_array, diagonal: Reals, node: Integers, threads: int) -> csr_array:
    """Return the squared norms of the scaled blocks."""
    N = membership(node, int(node.max()) + 1, reciprocal(diagonal))
    return triple_product(N.T.tocsr(), with_values(A, A.data**2), N, threads)


def aggregates(S: csr_array) -> tuple[Integers, int]:
    """Return each node's aggregate, or −1 if it is coupled to none, and their number.

    This is a greedy walk, on one core. It is over nodes, and so a small part of the set-up.
    """
    n = S.shape[0]
    scale = np.empty(n)
    core, aggregate = np.full(n, -1, np.int32), np.empty(n, np.int32)
    return aggregate, _aggregate(Csr.of(S), scale, core, aggregate)


@Loop
def _aggregate(A: Csr, scale: Reals, core: Integers, aggregate: Integers) -> int:
    for i in range(A.rows):
        largest = 0.0
        for k in range(A.indptr[i], A.indptr[i + 1]):
            largest = max(largest, A.data[k] if A.indices[k] != i else 0.0)
        scale[i] = THETA * sqrt(largest)
    # A node whose strong neighbours are all free forms a core with them.
    count = 0
    for i in range(A.rows):
        neighbours, free = 0, core[i] < 0
        for k in range(A.indptr[i], A.indptr[i + 1]):
            j = A.indices[k]
            if free and j != i and A.data[k] > scale[i] * scale[j]:
                neighbours += 1
                free = core[j] < 0
        if free and neighbours:
            core[i] = count
            for k in range(A.indptr[i], A.indptr[i + 1]):
                if A.data[k] > scale[i] * scale[A.indices[k]]:
                    core[A.indices[k]] = count
            count += 1
    # Any other joins the core to which it is most strongly coupled.
    for i in range(A.rows):
        aggregate[i], strongest = core[i], 0.0
        if core[i] < 0:
            for k in range(A.indptr[i], A.indptr[i + 1]):
                if core[A.indices[k]] >= 0 and A.data[k] > strongest:
                    aggregate[i], strongest = core[A.indices[k]], A.data[k]
    return count
