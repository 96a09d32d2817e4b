"""Finds the scale of A's lightest part, in which a small residual may stand for a large error.

The error is at most ‖r‖/λ, where λ is A's least eigenvalue. An iteration works on the heavy part
first, and may meet its tolerance before it has seen the light part at all. But the eigenvalues of a
principal block are at least λ (Cauchy's interlacing), and small blocks are cheap to look at. If the
heavy part lies in some rows, the others have a light diagonal. If it is everywhere, any patch of
neighbouring unknowns has a small eigenvalue.
"""

import math

import numpy as np
from scipy.linalg import get_lapack_funcs

from .. import arrays
from ..arrays import HostArray
from ..operators import Matrix
from ..preconditioners.blas_use import calling_blas
from .problem import StoredProblem

#: Diagonal entries within this factor of each other are of one scale.
EVEN = 100
#: The fewest and the most rows in a patch. Between them, its eigenvalues cost about one product.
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
    least = min(least, *problem.space.ranks.gather(_least_eigenvalue(A.patch(rows))))
    return problem.scaling.A.undo(least), int(not is_even)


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


def _least_eigenvalue(block: HostArray | None) -> float:
    """Return the least that is not zero, since an error along a null vector is none."""
    if block is None:
        return math.inf
    wide = block.astype(arrays.double(block.dtype))
    name = "heev" if wide.dtype.kind == "c" else "syev"
    try:
        with calling_blas():
            values = get_lapack_funcs(name, (wide,))(wide, compute_v=False, overwrite_a=True)[0]
    except MemoryError:
        return math.inf
    is_positive = values > ROUNDINGS * arrays.epsilon(block.dtype) * abs(values[-1])
    return float(np.min(values, where=is_positive, initial=math.inf))
