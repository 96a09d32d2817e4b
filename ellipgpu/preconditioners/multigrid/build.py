"""Builds the V-cycle: prepares the finest level, and chooses the way to coarsen it."""

from ... import arrays
from ...backends.halo import Coupled
from ...backends.sweep import Linear
from ...native import thread_count
from ..contract import Ingredients
from ..jacobi import inverse_diagonal, usable_diagonal
from .coarsening import Aggregation, Coarsening, Scalar
from .cycle import Level, VCycle
from .descent import Descent
from .foreign import Foreign, Hierarchy
from .level import HostLevel
from .rows import for_loops, permuted, with_values
from .search.near_null import Finest, like_a_laplacian
from .search.nodes import find_nodes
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
    if isinstance(way, list):
        descent.repeat(way)
    else:
        descent.coarsen(way)
    return descent.cycle()


def _begin(
    given: Ingredients, source: Multigrid | Hierarchy
) -> tuple[Finest, Coarsening | list[Level]]:
    """Return the finest level, as the back end numbers it, and a coarsening or levels to repeat."""
    assert given.matrix is not None
    workspace, earlier = given.workspace, given.earlier
    A, eps = for_loops(given.matrix.on_host()), arrays.epsilon(workspace.backend.dtype)
    threads = thread_count(workspace.space.ranks.neighbours)
    if not isinstance(source, Multigrid):
        return Finest(HostLevel.finest(A, eps, threads)), Foreign(source, given.scaling.A)
    order = workspace.backend.numbering()
    finest = HostLevel.finest(A if order is None else permuted(A, order, threads), eps, threads)
    below = earlier.levels[1:] if isinstance(earlier, VCycle) and earlier.order is order else []
    if below and (transfer := below[0].transfer):
        return (like_a_laplacian(finest, eps) if transfer.scalar else Finest(finest)), below
    system = source.near_null_space(A.shape[0], find_nodes(with_values(A, A.data.real), threads))
    if system is None:
        return like_a_laplacian(finest, eps), Scalar(A, threads)
    nodes, modes = system
    if order is not None:
        nodes, modes = nodes.permuted(order), modes[order]
    return Finest(finest), Aggregation(A.nnz, threads, nodes, modes)
