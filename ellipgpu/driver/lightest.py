"""Finds the scale of A's lightest part, in which a small residual may stand for a large error.

The error is at most ‖r‖/λ, where λ is A's least eigenvalue. An iteration works on the heavy part
first, and may meet its tolerance before it has seen the light part at all. But the eigenvalues of a
principal block are at least λ (Cauchy's interlacing), and small blocks are cheap to look at. If the
heavy part lies in some rows, the others have a light diagonal. If it is everywhere, any patch of
neighbouring unknowns has a small eigenvalue.
"""

import math

import numpy as np

from .. import arrays
from ..arrays import HostArray
from ..operators import Matrix
from ..preconditioners.blas_use import calling_blas
from ..space import LOCAL
from .problem import StoredProblem

#: Entries and eigenvalues within this factor of each other are of one scale.
EVEN = 100
#: A patch's eigenvalue of at most this many roundings of its largest entry is zero.
ROUNDINGS = 20


def lightest(problem: StoredProblem) -> tuple[float, int]:
    """Return an upper bound of λ, or inf if there is none; and the products that it took."""
    A, survey = problem.matrix, problem.survey
    if A is None or survey is None:
        return math.inf, 0
    is_even = EVEN * survey.least > survey.peak
    if not is_even and survey.least > 0 and not A.space.any(A.stored > A.size):
        return math.inf, 0  # A is diagonal, so no row is coupled
    least = survey.least if is_even else _least_coupled_entry(problem, A)
    if least < math.inf and (patch := A.patch()) is not None:
        eigenvalue = _least_eigenvalue(patch)
        least = eigenvalue if EVEN * eigenvalue < least else least
    return problem.scaling.A.undo(min(problem.space.ranks.gather(least))), int(not is_even)


def _least_coupled_entry(problem: StoredProblem, A: Matrix) -> float:
    """A row with its diagonal entry alone, as for a boundary value, says nothing of the others."""
    assert problem.survey is not None
    backend, space, place = problem.backend, problem.space, problem.backend.place
    xp, diagonal = place.xp, place.take(problem.survey.diagonal)
    v = arrays.cast(space.random(A.size, place) + 1, backend.dtype)
    Dv = arrays.cast(v, place.wide(backend.dtype)) * diagonal
    coupling = xp.abs(backend.residual(A, v, Dv).r)
    is_coupled = (coupling > xp.abs(Dv) / EVEN) & (diagonal > 0)
    return space.least(xp.where(is_coupled, diagonal, xp.full_like(diagonal, math.inf)))


def _least_eigenvalue(block: HostArray) -> float:
    """Estimate it by a step of inverse iteration. A null vector does not count, being no error."""
    v = LOCAL.random(len(block)).astype(arrays.double(block.dtype)) - 0.4
    try:
        with calling_blas():
            z = np.linalg.solve(block, v)
    except (np.linalg.LinAlgError, MemoryError):
        return math.inf
    zv, zz = arrays.inners((z, v), (z, z))
    rounding = arrays.epsilon(block.dtype) * arrays.peak(block)
    return zv / zz if zv > ROUNDINGS * rounding * zz else math.inf
