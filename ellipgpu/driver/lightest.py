"""Finds the scale of A's lightest part, in which a small residual may stand for a large error.

The error is at most ‖r‖/λ, where λ is A's least eigenvalue. An iteration works on the heavy part
first, and may meet its tolerance before it has seen the light part at all. But the eigenvalues of a
principal block are at least λ (Cauchy's interlacing), and small blocks are cheap to look at. If the
heavy part lies in some rows, the others have a light diagonal. If it is everywhere, any patch of
neighbouring unknowns has a small eigenvalue.
"""

import math
from contextlib import suppress

import numpy as np
from scipy.linalg import get_lapack_funcs

from .. import arrays
from ..arrays import HostArray
from ..operators import Matrix
from ..preconditioners.blas_use import calling_blas
from .problem import StoredProblem

#: Entries and eigenvalues within this factor of each other are of one scale.
EVEN = 100
#: The fewest and the most rows in a patch. Between them, it costs less than a product.
PATCH = (24, 96)
#: A patch's eigenvalue of at most this many roundings of its largest is zero.
ROUNDINGS = 10


def lightest(problem: StoredProblem) -> tuple[float, int]:
    """Return an upper bound of λ, or inf if there is none; and the products that it took."""
    A, survey = problem.matrix, problem.survey
    if A is None or survey is None:
        return math.inf, 0
    is_even = EVEN * survey.least > survey.peak
    least = survey.least if is_even else _least_coupled_entry(problem, A)
    rows = min(max(round(A.stored ** (1 / 3)), PATCH[0]), PATCH[1])
    if least < math.inf and (patch := A.patch(rows)) is not None:
        with suppress(MemoryError):
            least = min(least, _least_eigenvalue(patch, least))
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


def _least_eigenvalue(block: HostArray, least: float) -> float:
    """Return the least that is not zero, or inf if they are all of the scale of `least`."""
    wide = block.astype(arrays.double(block.dtype))
    lowered = wide - least / EVEN * np.eye(len(wide))
    names = ("potrf", "heev" if wide.dtype.kind == "c" else "syev")
    factorise, decompose = get_lapack_funcs(names, (wide,))
    with calling_blas():
        if not factorise(lowered)[1]:
            return math.inf  # a factor shows that in a tenth of the time that eigenvalues take
        values = decompose(wide, compute_v=False)[0]
    is_positive = values > ROUNDINGS * arrays.epsilon(block.dtype) * abs(values[-1])
    return float(np.min(values, where=is_positive, initial=math.inf))
