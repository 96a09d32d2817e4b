"""Makes the levels on the host one by one, and hands each to the back end."""

import warnings

import numpy as np
from scipy.sparse import csr_array

from ... import arrays
from ...arrays import HostArray
from ...backends.contract import Backend
from ...backends.formats.ordering import inverse
from ...backends.halo import Coupled
from ...backends.sweep import Linear
from ...native import CompileError, thread_count
from ...native.kernels import Integers
from ...operators import Sparse
from ..ingredients import Ingredients
from ..jacobi import inverse_diagonal, usable_diagonal
from .coarsening import Aggregation, Classical, Coarsening, Galerkin, Step
from .cycle import Level, VCycle, smoother
from .foreign import Foreign, Hierarchy
from .level import HostLevel
from .nodes import find_nodes
from .repeated import Repeated, Reusable, Transfer
from .rows import for_loops, permuted, with_values
from .settings import Multigrid

#: A last level of up to this many unknowns is inverted. A larger one is only smoothed.
DIRECT = 1000


def v_cycle(given: Ingredients, source: Multigrid | Hierarchy) -> Linear:
    usable_diagonal(given, "amg")
    backend, A = given.workspace.backend, given.workspace.A
    if isinstance(source, Multigrid):
        source.check_size(A.rows)
    if not A.rows:
        return inverse_diagonal(given)
    if isinstance(A, Coupled):  # each rank coarsens its own block
        A = A.own
    given.narrate(f"multigrid: coarsening {A.rows:,} unknowns")
    earlier = given.earlier if isinstance(given.earlier, Reusable) else None
    host, coarsening = _begin(given, source, earlier)
    # An empty row's residual is zero if the system is consistent, and must not be hidden if not.
    D = np.where(host.D > 0, host.D, host.D.max() or 1)
    if backend.order is not None:
        D = D[inverse(backend.order)]
    n = A.rows
    levels = [Level(smoother(A, _diagonal(backend, D), n))]
    del D

    # Each matrix is let go as soon as it is stored: memory peaks here.
    transfers = []
    while step := coarsening.step(host) if given.optional else _step(coarsening, host):
        P, R, host = step
        del step
        pattern = (host.A.indices, host.A.indptr)
        if earlier:  # more updates are likely to follow the first
            transfers.append(Transfer(P, R, pattern))
        elif given.lasting and isinstance(coarsening, Aggregation):  # whose coarse levels are small
            transfers.append(Transfer(P, None, pattern))
        elif given.lasting:
            transfers.append(Transfer(P))
        prolong = earlier.levels[len(levels)].prolong if earlier else _store(backend, P)
        del P
        restrict = earlier.levels[len(levels)].restrict if earlier else _store(backend, R)
        del R
        A = _store_level(backend, host, earlier.levels[len(levels)].smoother.A if earlier else None)
        levels.append(Level(smoother(A, _diagonal(backend, host.D), n), restrict, prolong))
        given.narrate(f"multigrid: level {len(levels)} has {A.rows:,} unknowns")
    if given.optional and A.rows == n > DIRECT:
        raise ValueError("A does not coarsen")
    coarsest: Linear = levels[-1].smoother
    if A.rows <= DIRECT:
        coarsest = _store(backend, host.pseudo_inverse(), rough=False)
    if given.lasting and isinstance(coarsening, Galerkin | Repeated):
        return Reusable(levels, coarsest, transfers, coarsening)
    return VCycle(levels, coarsest)


def _begin(
    given: Ingredients, source: Multigrid | Hierarchy, earlier: Reusable | None
) -> tuple[HostLevel, Coarsening]:
    """Return the finest level, numbered as the back end has it, and the way to coarsen it."""
    assert given.matrix is not None
    workspace = given.workspace
    A, eps = for_loops(given.matrix.on_host()), arrays.epsilon(workspace.backend.dtype)
    threads = thread_count(workspace.space.ranks.neighbours)
    if not isinstance(source, Multigrid):
        return HostLevel.finest(A, eps, threads), Foreign(source, given.scaling.A)
    order: Integers | None = workspace.backend.order
    finest = HostLevel.finest(A if order is None else permuted(A, order, threads), eps, threads)
    if earlier:
        return finest, Repeated(earlier, threads)
    system = source.near_null_space(A.shape[0], find_nodes(with_values(A, A.data.real)))
    if system is None:
        return finest, Classical(A.nnz, threads)
    nodes, modes = system
    if order is not None:
        nodes, modes = nodes.permuted(order), modes[order]
    return finest, Aggregation(A.nnz, threads, nodes, modes)


def _step(coarsening: Coarsening, level: HostLevel) -> Step | None:
    """The set-up has no portable path. Without its loops, the cycle ends where it has got to."""
    try:
        return coarsening.step(level)
    except CompileError as error:
        message = f"{error}\nMultigrid goes on with fewer levels, and so with more iterations."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return None


def _store_level(backend: Backend, level: HostLevel, earlier: Linear | None) -> Linear:
    """`earlier` is the same level of an earlier matrix, and may have been rounded."""
    rough = _fits_single(level)
    if earlier and rough:
        entries = Sparse(level.A, "M").at(backend.place, backend.dtype)
        if stored := backend.store_like(earlier, entries):
            return stored
    return _store(backend, level.A, hermitian=True, rough=rough)


def _fits_single(level: HostLevel) -> bool:
    least = level.diagonal.min(where=level.diagonal > 0, initial=1)
    return bool(least > 1e-25 and level.diagonal.max() < 1e25)


def _diagonal(backend: Backend, entries: HostArray) -> Linear:
    return backend.diagonal(backend.place.take(entries, arrays.real_dtype(backend.dtype)))


def _store(
    backend: Backend, matrix: csr_array | HostArray, *, hermitian: bool = False, rough: bool = True
) -> Linear:
    entries = Sparse(csr_array(matrix), "M").at(backend.place, backend.dtype)
    return backend.store(entries, hermitian=hermitian, rough=rough)
