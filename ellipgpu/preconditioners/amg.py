"""Algebraic multigrid. PyAMG builds the hierarchy on the host; the V-cycle is ours."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import NamedTuple, Protocol, TypeGuard

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from .. import arrays
from ..arrays import HostArray
from ..backends.contract import Backend
from ..backends.halo import Coupled
from ..backends.sweep import Expression, Linear, Sweep, Vector
from ..backends.workspace import Workspace
from ..extras import require
from ..operators import as_sparse
from ..space import LOCAL
from .chebyshev import Chebyshev
from .ingredients import Ingredients
from .jacobi import inverse_diagonal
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


class HostLevel(Protocol):
    A: csr_array
    #: The prolongation from the next level, which the last level lacks.
    P: csr_array


class Hierarchy(Protocol):
    """What we read of PyAMG's."""

    levels: Sequence[HostLevel]


def multigrid(given: Ingredients, hierarchy: Hierarchy | None = None) -> Linear:
    """Return a V-cycle on the caller's hierarchy, or on one that is built now."""
    D, workspace = inverse_diagonal(given, "amg"), given.workspace
    assert given.matrix is not None
    if not given.matrix.size:
        return D
    if isinstance(workspace.A, Coupled):  # each rank coarsens its own block
        workspace = Workspace(workspace.backend, workspace.A.own, LOCAL)
    if hierarchy is None:
        levels = build_hierarchy(given.matrix.on_host()).levels
        operators = [level.A for level in levels]
    else:
        levels = hierarchy.levels
        operators = [given.scaling.A.apply(_checked(level.A)) for level in levels]
    return v_cycle(workspace, D, operators, [_checked(level.P) for level in levels[:-1]])


def is_hierarchy(M: object) -> TypeGuard[Hierarchy]:
    return hasattr(M, "levels") and hasattr(M, "aspreconditioner")


def build_hierarchy(A: csr_array) -> Hierarchy:
    """Coarsen a SciPy CSR matrix by smoothed aggregation."""
    aggregation = require("pyamg", "amg", 'M="amg"').aggregation
    if A.nnz >= 2**31:
        raise ValueError('M="amg" takes fewer than 2³¹ entries: PyAMG has 32-bit indices')
    # A copy, since PyAMG sorts in place.
    parts = (A.data.copy(), A.indices.astype(np.int32), A.indptr.astype(np.int32))
    A = csr_array(parts, shape=A.shape)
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


def _checked(matrix: csr_array) -> csr_array:
    entries = as_sparse(matrix, "M")
    entries.check_structure()
    return entries.entries


def v_cycle(
    workspace: Workspace, D: Linear, operators: list[csr_array], prolongations: list[csr_array]
) -> VCycle:
    """Store a hierarchy. Its finest matrix is stored already, as `workspace.A`, with Jacobi's D."""
    backend, rows = workspace.backend, workspace.A.rows
    _check_shapes(rows, operators, prolongations)
    levels: list[Level] = []
    for A, P in zip(operators, prolongations, strict=False):
        if levels:
            workspace, D = _level(backend, A)
        transfers = (_store(backend, matrix) for matrix in (P.T.conj(), P))
        levels.append(Level(workspace.A, _smoother(workspace, D), *transfers))
    last = operators[-1]
    if last.shape[0] <= DIRECT:
        return VCycle(rows, levels, _store(backend, _inverse(last.toarray(), backend)))
    # Coarsening stalled, as it does on a nearly diagonal matrix.
    if levels:
        workspace, D = _level(backend, last)
    return VCycle(rows, levels, _smoother(workspace, D))


def _check_shapes(rows: int, operators: list[csr_array], prolongations: list[csr_array]) -> None:
    """The kernels check no bounds."""
    sizes = [rows, *(P.shape[1] for P in prolongations)]
    for k, (A, size) in enumerate(zip(operators, sizes, strict=True)):
        if A.shape != (size, size) or any(P.shape[0] != size for P in prolongations[k : k + 1]):
            raise ValueError(f"M is malformed: the shapes on level {k} do not fit together")


def _smoother(workspace: Workspace, D: Linear) -> Chebyshev:
    return Chebyshev(workspace.A, D, eigenvalue_bound(workspace, D, steps=10), steps=2, ratio=5)


def _level(backend: Backend, A: csr_array) -> tuple[Workspace, Linear]:
    D = backend.diagonal(1 / backend.place.take(_nonzero(A.diagonal().real)))
    return Workspace(backend, _store(backend, A, hermitian=True), LOCAL), D


def _nonzero(diagonal: HostArray) -> HostArray:
    """Put ones where an aggregate is empty."""
    return np.where(diagonal > 0, diagonal, 1)


def _inverse(A: HostArray, backend: Backend) -> HostArray:
    """Return a pseudo-inverse, so that a singular but consistent system is served too."""
    scale = 1 / np.sqrt(_nonzero(A.diagonal().real).astype(float))
    scale = np.outer(scale, scale)
    return scale * scipy.linalg.pinvh(scale * A, rtol=100 * arrays.epsilon(backend.dtype))


def _store(backend: Backend, matrix: csr_array | HostArray, hermitian: bool = False) -> Linear:
    entries = as_sparse(csr_array(matrix), "M")
    return backend.store(entries.at(backend.place, backend.dtype), hermitian=hermitian)
