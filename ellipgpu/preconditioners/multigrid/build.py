"""Builds the V-cycle: prepares the finest level, and chooses the way to coarsen it."""

from ... import arrays
from ...backends.halo import Coupled
from ...backends.sweep import Linear
from ...native import thread_count
from ..ingredients import Ingredients
from ..jacobi import inverse_diagonal, usable_diagonal
from .coarsening import Aggregation, Classical, Coarsening
from .descent import Descent
from .foreign import Foreign, Hierarchy
from .level import HostLevel
from .nodes import find_nodes
from .repeated import Reusable
from .rows import for_loops, permuted, with_values
from .settings import Multigrid


def v_cycle(given: Ingredients, source: Multigrid | Hierarchy) -> Linear:
    usable_diagonal(given, "amg")
    A = given.workspace.A
    if isinstance(source, Multigrid):
        source.check_size(A.rows)
    if not A.rows:
        return inverse_diagonal(given)
    if isinstance(A, Coupled):  # each rank coarsens its own block
        A = A.own
    given.narrate(f"multigrid: coarsening {A.rows:,} unknowns")
    finest, way = _begin(given, source)
    descent = Descent(given, finest, A)
    del finest  # memory peaks below
    if isinstance(way, Reusable):
        descent.repeat(way)
    else:
        descent.coarsen(way)
    return descent.cycle()


def _begin(
    given: Ingredients, source: Multigrid | Hierarchy
) -> tuple[HostLevel, Coarsening | Reusable]:
    """Return the finest level, numbered as the back end has it, and the way to coarsen it."""
    assert given.matrix is not None
    workspace = given.workspace
    A, eps = for_loops(given.matrix.on_host()), arrays.epsilon(workspace.backend.dtype)
    threads = thread_count(workspace.space.ranks.neighbours)
    if not isinstance(source, Multigrid):
        return HostLevel.finest(A, eps, threads), Foreign(source, given.scaling.A)
    order = workspace.backend.order
    finest = HostLevel.finest(A if order is None else permuted(A, order, threads), eps, threads)
    if isinstance(given.earlier, Reusable):
        if given.earlier.classical:
            finest.allow_for_interpolation(eps)
        return finest, given.earlier
    system = source.near_null_space(A.shape[0], find_nodes(with_values(A, A.data.real)))
    if system is None:
        finest.allow_for_interpolation(eps)
        return finest, Classical(A.nnz, threads)
    nodes, modes = system
    if order is not None:
        nodes, modes = nodes.permuted(order), modes[order]
    return finest, Aggregation(A.nnz, threads, nodes, modes)
