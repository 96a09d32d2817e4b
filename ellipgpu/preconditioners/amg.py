"""Algebraic multigrid. PyAMG builds the hierarchy on the host; the V-cycle is ours."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from .. import arrays
from ..backends.contract import Backend
from ..backends.sweep import Expression, Linear, Sweep, Vector
from ..backends.workspace import Workspace
from ..extras import require
from ..operators import Sparse
from ..ranks import ALONE
from .chebyshev import Chebyshev
from .simple import jacobi
from .spectrum import eigenvalue_bound

#: Coarsening stops at this size. A last level of up to DIRECT unknowns is inverted.
COARSEST, DIRECT = 100, 1000


class Level(NamedTuple):
    A: Linear
    smoother: Chebyshev
    restrict: Linear
    prolong: Linear


class VCycle(Linear):
    """One V-cycle from zero. The same polynomial smooths before and after, so it is symmetric."""

    def __init__(self, rows: int, levels: list[Level], coarsest: Linear) -> None:
        self.rows, self.levels, self.coarsest = rows, levels, coarsest

    def trace(self, s: Sweep, out: Vector, v: Vector) -> None:
        s[out] = self._cycle(s, 0, v)

    def _cycle(self, s: Sweep, depth: int, b: Vector) -> Expression:
        if depth == len(self.levels):
            return self.coarsest @ b
        A, smoother, restrict, prolong = self.levels[depth]
        x = s.let(smoother.improve(s, b, None))
        correction = self._cycle(s, depth + 1, s.let(restrict @ (b - A @ x)))
        return smoother.improve(s, b, s.let(x + prolong @ correction))


def is_hierarchy(M: Any) -> bool:
    return hasattr(M, "levels") and hasattr(M, "aspreconditioner")


def build_hierarchy(A: Any) -> Any:
    """Coarsen a SciPy CSR matrix by smoothed aggregation."""
    aggregation = require("pyamg", "amg", 'M="amg"').aggregation
    if A.nnz >= 2**31:
        raise ValueError('M="amg" takes fewer than 2³¹ entries: PyAMG has 32-bit indices')
    # A copy, since PyAMG sorts in place.
    parts = (A.data.copy(), A.indices.astype(np.int32), A.indptr.astype(np.int32))
    A = scipy.sparse.csr_array(parts, shape=A.shape)
    A.sum_duplicates()
    A.eliminate_zeros()
    # PyAMG's steps are taken one by one to stay in CSR: its own loop moves to 1 × 1 blocks, at
    # several times the cost.
    levels, candidates = [], np.ones((A.shape[0], 1), A.dtype)
    while A.shape[0] > COARSEST:
        aggregates, _ = aggregation.standard_aggregation(A)
        if not aggregates.nnz or aggregates.shape[1] > 0.9 * A.shape[0]:
            break
        T, candidates = aggregation.fit_candidates(aggregates, candidates)
        # Local weights need no eigenvalue estimate, which PyAMG draws from the global generator.
        P = aggregation.jacobi_prolongation_smoother(A, T.tocsr(), A, candidates, weighting="local")
        levels.append(SimpleNamespace(A=A, P=P))
        A = P.T.conj().tocsr() @ (A @ P)
    return SimpleNamespace(levels=[*levels, SimpleNamespace(A=A)])


def v_cycle(space: Workspace, D: Linear, hierarchy: Any, exponent: int) -> VCycle:
    """Store a hierarchy, times 2**exponent. Its finest matrix is `space.A`, with Jacobi's D."""
    backend = space.backend
    *finer, last = hierarchy.levels
    levels: list[Level] = []
    for level in finer:
        if levels:
            space, D = _level(backend, level.A, exponent)
        P = level.P.tocsr()
        transfers = (_store(backend, matrix) for matrix in (P.T.conj(), P))
        levels.append(Level(space.A, _smoother(space, D), *transfers))
    coarsest: Linear
    if last.A.shape[0] <= DIRECT:
        coarsest = _store(backend, _inverse(arrays.ldexp(last.A.toarray(), exponent), backend))
    else:  # coarsening stalled, as it does on a nearly diagonal matrix
        coarsest = _smoother(*(_level(backend, last.A, exponent) if levels else (space, D)))
    return VCycle(hierarchy.levels[0].A.shape[0], levels, coarsest)


def _smoother(space: Workspace, D: Linear) -> Chebyshev:
    return Chebyshev(space.A, D, eigenvalue_bound(space, D, steps=10), steps=2, ratio=5)


def _level(backend: Backend, A: Any, exponent: int) -> tuple[Workspace, Linear]:
    A = arrays.ldexp(A.tocsr(), exponent)
    D = jacobi(backend, backend.place.take(_nonzero(A.diagonal().real)))
    return Workspace(backend, _store(backend, A, hermitian=True), ALONE), D


def _nonzero(diagonal: Any) -> Any:
    """Put ones where an aggregate is empty."""
    return np.where(diagonal > 0, diagonal, 1)


def _inverse(A: Any, backend: Backend) -> Any:
    """Return a pseudo-inverse, so that a singular but consistent system is served too."""
    scale = 1 / np.sqrt(_nonzero(A.diagonal().real).astype(float))
    scale = np.outer(scale, scale)
    return scale * scipy.linalg.pinvh(scale * A, rtol=100 * arrays.epsilon(backend.dtype))


def _store(backend: Backend, matrix: Any, hermitian: bool = False) -> Linear:
    entries = Sparse(scipy.sparse.csr_array(matrix), "M")
    return backend.store(entries.at(backend.place, backend.dtype), hermitian=hermitian)
