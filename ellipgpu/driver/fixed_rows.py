"""Rows that fix an unknown's value, as boundary values are usually imposed.

An *identity row* has its diagonal entry alone, and leaves A unsymmetric. A *penalty row* has a
diagonal entry that dwarfs both its other entries and the rest of the diagonal, and so swamps ‖b‖.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .. import arrays
from ..arrays import Array, HostArray
from ..backends.contract import Backend, Survey
from ..operators import Matrix

#: The factor by which a penalty dwarfs.
DOMINANCE = 100


class FixedRows(NamedTuple):
    #: True in the rows that fix nothing, where the other two vectors hold 1 and inf.
    free: Array
    diagonal: Array
    #: Σ|aᵢⱼ|/|aᵢᵢ| over j ≠ i: times ‖x‖∞, how far the neighbours can pull xᵢ from bᵢ/aᵢᵢ.
    slack: Array

    def on_free(self, v: Array) -> Array:
        xp = arrays.namespace(v)
        return xp.where(self.free, v, xp.zeros_like(v))

    def imposed(self, x: Array, b: Array, peak: float) -> Array:
        """Set the fixed unknowns, unless they are as near their values as the solution's may be."""
        xp, values = arrays.namespace(x), b / self.diagonal
        near = xp.abs(x - values) <= 2 * peak * self.slack
        return xp.where(self.free | near, x, xp.astype(values, x.dtype))

    def without_rounding(self, r: Array, b: Array, eps: float) -> Array:
        """Drop the residual of fixed rows where it is only their unknowns' last bits."""
        xp = arrays.namespace(r)
        return xp.where(self.free | (xp.abs(r) > 4 * eps * xp.abs(b)), r, xp.zeros_like(r))


def find_fixed_rows(
    backend: Backend, A: Matrix, survey: Survey, unsymmetric: bool
) -> FixedRows | None:
    space, place, diagonal = A.space, backend.place, survey.diagonal
    is_diagonal = not space.any(A.stored > A.size)
    is_even = survey.peak < DOMINANCE * survey.least or survey.dominance < DOMINANCE
    if not unsymmetric and (is_diagonal or is_even):
        return None

    # One product leaves few rows to look at: those whose other entries sum to almost nothing.
    ones = place.zeros(A.size, backend.dtype) + 1
    wide = place.take(diagonal, place.wide(backend.dtype))
    sums = arrays.to_host(backend.residual(A, ones, wide).r)
    diagonal = arrays.to_host(diagonal)
    size = np.abs(diagonal)
    suspects = DOMINANCE * np.abs(sums) < size
    if not space.any(suspects.any()):
        return None
    usual = size[~suspects & (size > 0)]
    logs, count = space.sums([float(np.log(usual).sum()), len(usual)])
    typical = math.exp(logs / count) if count else space.least(size[size > 0])
    dwarfs = size >= DOMINANCE * typical

    rows = np.flatnonzero(suspects & (dwarfs | unsymmetric))
    if not space.any(len(rows)):
        return None
    slack = np.full(A.size, np.inf)
    slack[rows] = _off_diagonal(A, rows, diagonal).sum(axis=1) / size[rows]
    free = (slack > 0) & ~(dwarfs & (DOMINANCE * slack < 1))
    if not space.any(not free.all()):
        return None
    real = arrays.real_dtype(backend.dtype)
    vectors = (np.where(free, 1, diagonal), np.where(free, np.inf, slack))
    return FixedRows(place.take(free), *(place.take(v.astype(real)) for v in vectors))


def without_identity_rows(A: Matrix, diagonal: Array, fixed: FixedRows) -> Matrix:
    """Clear their columns too: a correction is zero there, so A acts on it as before.

    Their diagonal becomes the rest's, in size and sign. A triangle is left alone: its last row
    looks the same, but it is more likely half of a symmetric matrix.
    """
    space, diagonal = A.space, arrays.to_host(diagonal)
    entries = _off_diagonal(A, np.arange(A.size), diagonal).tocoo()
    if not (
        space.any(np.any(entries.row < entries.col))
        and space.any(np.any(entries.row > entries.col))
    ):
        return A
    identity = arrays.to_host(fixed.slack) == 0
    rest = diagonal[arrays.to_host(fixed.free)]
    if not space.any(rest.any()):
        rest = diagonal[~identity]  # they all pass for penalties, as in a short time step
    size = space.peak(rest) or 1.0
    return A.with_columns_cleared(identity, size if space.least(-rest) < 0 else -size)


def _off_diagonal(A: Matrix, rows: NDArray[np.intp], diagonal: HostArray) -> scipy.sparse.csr_array:
    """Return the magnitudes of the entries in these rows, less the diagonal's real part."""
    block = A.host_rows(rows)
    own = scipy.sparse.csr_array((diagonal[rows], rows, np.arange(len(rows) + 1)), block.shape)
    return abs(block - own)
