"""`Multigrid`: what a caller can tell multigrid about the problem."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ... import arrays
from ...arrays import Array
from ...native.kernels import Reals
from ...space import Space
from .search.nodes import Nodes, interleaved
from .spread import Unknowns


@dataclass(frozen=True, eq=False, kw_only=True)
class Multigrid:
    """Algebraic multigrid as M. ``M="amg"`` is ``Multigrid()``.

    Parameters
    ----------
    coordinates : array of shape (nodes, d), optional
        For elasticity, where each node has d displacements: they give the rigid-body modes.
    modes : array of shape (n,) or (n, k), optional
        Vectors that A nearly annihilates. They take the place of the constants, and are added to
        those of `coordinates`.

    With a `DistributedMatrix`, each rank passes those of its own rows.

    Examples
    --------
    >>> import numpy as np, ellipgpu
    >>> A, b, _ = ellipgpu.problems.poisson_2d(10)
    >>> ellipgpu.solve(A, b, M=ellipgpu.Multigrid(modes=np.ones(100))).converged
    True
    """

    coordinates: Array = None
    modes: Array = None

    def __post_init__(self) -> None:
        for name in ("coordinates", "modes"):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, _table(given, name))
        if self.coordinates is not None:
            if self.coordinates.dtype.kind == "c":
                raise TypeError("coordinates must be real")
            if self.coordinates.shape[1] > 3:
                raise ValueError(
                    "coordinates must have a row per node and at most 3 columns, but has shape "
                    f"{self.coordinates.shape}. Does it need transposing?"
                )

    @property
    def has_modes(self) -> bool:
        return self.coordinates is not None or self.modes is not None

    def check_size(self, n: int) -> None:
        if self.coordinates is not None and self.coordinates.size != n:
            count, d = self.coordinates.shape
            raise ValueError(
                f"coordinates has shape {(count, d)}, for {count * d} unknowns, but A has {n} rows."
                " It needs a row for each node that is in A: leave out those that were condensed."
                ' If single components were, pass `modes`: see "Rollers" in docs/recipes.md.'
                " Under MPI, each rank passes its own nodes, and its rows must be whole nodes"
            )
        if self.modes is not None and len(self.modes) != n:
            raise ValueError(
                f"modes must have a row per unknown, but has shape {self.modes.shape}, and A has "
                f"{n} rows"
            )

    def near_null_space(self, rows: Unknowns, found: Nodes | None) -> tuple[Nodes, Reals] | None:
        """Return the nodes and the modes, or None for a scalar problem with no modes given.

        A rank that has been given fewer modes than another has zeros for the rest.
        """
        nodes, columns, n = found, [], rows.own
        centre = _centre(self.coordinates, rows.space)
        if self.coordinates is not None:
            d = self.coordinates.shape[1]
            fits = found is not None and (found.count, found.size) == self.coordinates.shape
            nodes = found if found and fits else interleaved(n, d)
            columns += [_translations(nodes), *_rotations(nodes, self.coordinates - centre[:d])]
        if self.modes is not None:
            nodes = nodes or interleaved(n, 1)
            # The hierarchy is real. Between them, the two parts span a complex mode.
            columns += [self.modes.real, self.modes.imag][: 1 + np.iscomplexobj(self.modes)]
        if not rows.space.any(nodes):
            return None
        nodes = nodes or interleaved(n, 1)
        modes = np.column_stack(columns or [_translations(nodes)])
        lacking = max(rows.space.ranks.gather(modes.shape[1])) - modes.shape[1]
        return nodes, np.pad(modes, ((0, 0), (0, lacking))) if lacking else modes


def _table(given: Array, name: str) -> Reals:
    """Return a copy in double precision, on the host, with two dimensions."""
    array = arrays.to_host(arrays.as_array(given, name))
    table = array.astype(arrays.double(arrays.working_dtype(array.dtype, name)))
    if table.ndim not in (1, 2) or 0 in table.shape[1:]:
        raise ValueError(f"{name} must be a vector or a table, but has shape {table.shape}")
    arrays.require_finite(table, name)
    return table if table.ndim == 2 else table[:, None]


def _translations(nodes: Nodes) -> Reals:
    return np.eye(nodes.size)[nodes.component]


def _centre(coordinates: Reals | None, space: Space) -> Reals:
    """Return the mean position in three dimensions. All ranks must rotate about the same point."""
    ours = np.zeros((0, 3)) if coordinates is None else coordinates
    sums = np.pad(ours.sum(axis=0), (0, 3 - ours.shape[1]))
    count, *totals = space.sums([len(ours), *sums.tolist()])
    return np.array(totals) / (count or 1)


def _rotations(nodes: Nodes, about_centre: Reals) -> list[Reals]:
    centred = about_centre[nodes.node]
    return [
        (nodes.component == j) * centred[:, i] - (nodes.component == i) * centred[:, j]
        for i, j in combinations(range(nodes.size), 2)
    ]
