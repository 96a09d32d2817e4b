"""Builds the V-cycle: prepares the finest level, and chooses the way to coarsen it."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Protocol, TypeGuard

from scipy.sparse import csr_array

from ... import arrays
from ...backends.halo import Coupled
from ...backends.sweep import Linear
from ...native import thread_count
from ...operators import Sparse
from ...scaling import Power
from ..contract import Ingredients
from ..jacobi import inverse_diagonal, usable_diagonal
from .coarsening import Aggregation, Coarsened, Coarsening, Scalar
from .cycle import Matrices, VCycle
from .device import build as device
from .hierarchy import HierarchyBuilder
from .level import HostLevel
from .repeated import Transfer
from .rows import permuted
from .search.near_null import Finest, like_a_laplacian
from .search.nodes import find_nodes
from .settings import Multigrid
from .spread import Block


class _Level(Protocol):
    A: csr_array
    #: The prolongation from the next level, which the last level lacks.
    P: csr_array


class Hierarchy(Protocol):
    levels: Sequence[_Level]


def v_cycle(given: Ingredients, source: Multigrid | Hierarchy) -> Linear:
    usable_diagonal(given, "amg")
    A, matrix = given.workspace.A, given.matrix
    assert matrix is not None
    if isinstance(source, Multigrid):
        source.check_size(A.rows)
    if isinstance(A, Coupled) and matrix.space.any(not isinstance(source, Multigrid)):
        # The caller's levels are those of a rank's own block.
        A, matrix = A.own, Sparse(matrix.on_host(), "A")
    if not (total := matrix.space.total(A.rows)):
        return inverse_diagonal(given)
    given.narrate(f"multigrid: coarsening {total:,} unknowns")
    may_be_scalar = isinstance(source, Multigrid) and not source.has_modes
    may_use_device = may_be_scalar and device.covers(matrix, given.may_compile)
    if may_use_device and (cycle := device.v_cycle(given)):
        return cycle
    HostLevel.STEP.charge(given.budget, matrix.space, matrix.stored, total)
    finest, way = _begin(given, Block.of(matrix), source)
    builder = HierarchyBuilder(given, A, *finest)
    del finest  # memory peaks below
    if isinstance(way, list):
        builder.repeat(way)
    else:
        builder.coarsen(way)
    return builder.cycle()


def _begin(
    given: Ingredients, A: Block, source: Multigrid | Hierarchy
) -> tuple[Finest, Coarsening | list[tuple[Matrices, Transfer]]]:
    """Return the finest level, as the back end numbers it, and a coarsening or levels to repeat."""
    workspace, earlier = given.workspace, VCycle.before(given)
    eps = arrays.epsilon(workspace.backend.dtype)
    threads = thread_count(workspace.space.ranks.neighbours)
    if not isinstance(source, Multigrid):
        return Finest(HostLevel.finest(A, eps, threads)), Foreign(source, given.scaling.A)
    order = workspace.backend.numbering()
    renumbered = A if order is None else Block.whole(permuted(A.matrix, order, threads))
    finest = HostLevel.finest(renumbered, eps, threads)
    # The host cannot repeat a hierarchy that the device began.
    if earlier and earlier.order is order and earlier.host_steps and not earlier.device_steps:
        below = earlier.host_steps
        _, transfer = below[0]
        return (like_a_laplacian(finest, eps) if transfer.scalar else Finest(finest)), below
    system = source.near_null_space(A.columns, find_nodes(A.real(), threads))
    if system is None:
        return like_a_laplacian(finest, eps, given.budget), Scalar(A, threads)
    nodes, modes = system
    if order is not None:
        nodes, modes = nodes.permuted(order), modes[order]
    return Finest(finest), Aggregation(A, threads, nodes, modes)


def is_hierarchy(M: object) -> TypeGuard[Hierarchy]:
    return hasattr(M, "levels") and hasattr(M, "aspreconditioner")


class Foreign:
    """Follows the levels that the caller built with PyAMG, scaled by `power` as A is."""

    def __init__(self, hierarchy: Hierarchy, power: Power) -> None:
        self._pairs, self._power = pairwise(hierarchy.levels), power

    def step(self, level: HostLevel) -> Coarsened | None:
        for fine, coarse in self._pairs:
            P, A = _checked(fine.P), self._power.apply(_checked(coarse.A))
            if P.shape != (level.A.shape[0], A.shape[0]) or A.shape[0] != A.shape[1]:
                shapes = f"{level.A.shape}, {P.shape} and {A.shape}"
                raise ValueError(f"M is malformed: an A, its P and the next A have shapes {shapes}")
            R, RAP = P.T.conj().tocsr(), Block.whole(A)
            return Coarsened(Block(P, RAP.columns), R, level.coarser(RAP, R, RAP.columns, power=2))
        return None


def _checked(matrix: csr_array) -> csr_array:
    """The kernels check no bounds."""
    entries = Sparse.of(matrix, "M")
    entries.check_structure()
    return entries.entries
