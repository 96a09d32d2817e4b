"""Strength of connection: i depends on j if −aᵢⱼ ≥ θ·max(−aᵢₖ).

A row's threshold is all that is kept. A is symmetric, so row i also shows who depends on i.
"""

from math import inf

import numpy as np
from numpy.typing import NDArray

from ...backends.formats.csr import Csr, dense_rows
from ...native import Loop, shared_out
from ...native.kernels import Reals
from .spread import Block

#: Just over the usual ¼, which is what the corners of stretched bilinear elements have.
THETA = 0.27
#: The smoother alone solves for a row whose negative entries are less than this much of aᵢᵢ.
SLIGHT = 0.1
#: A row that is this many times as long as the mean is too dense to interpolate.
TOO_DENSE = 20


def too_dense(A: Block) -> NDArray[np.bool]:
    """Mark the unknowns that must not be interpolated: each neighbour would walk their long row."""
    mean = A.columns.space.total(A.matrix.nnz) / A.columns.total
    return dense_rows(np.diff(A.matrix.indptr), TOO_DENSE, max(mean, 5))


def thresholds(A: Block, diagonal: Reals, threads: int) -> Reals:
    """Return each row's and ghost's: inf if it depends on nothing, or its `diagonal` is zero."""
    result = np.empty(A.columns.width)
    shared_out(threads, len(diagonal), _thresholds, Csr.of(A.matrix), diagonal, result)
    A.columns.refresh(result)
    return result


@Loop
def _thresholds(A: Csr, diagonal: Reals, result: Reals, first: int, end: int) -> int:
    for i in range(first, end):
        largest = total = 0.0
        for k in range(A.indptr[i], A.indptr[i + 1]):
            pull = max(-A.data[k], 0.0) if A.indices[k] != i else 0.0
            largest = max(largest, pull)
            total += pull
        result[i] = THETA * largest if total > SLIGHT * diagonal[i] > 0 else inf
    return 0
