"""The inverse of the diagonal."""

import math

import numpy as np

from .. import arrays
from ..arrays import Array
from ..backends.sweep import IDENTITY, Linear
from ..operators import Dense, Sparse
from .contract import Convergence, Features, Forecast, Ingredients, Preconditioner, without_entries

#: The digits that an iteration gains on a matrix that needs no better M.
RATE = 0.2
#: A run is expected to take this many products for each unit of √κ.
PRODUCTS = 10
#: With even coefficients, a digit takes at least this many crossings of the graph.
CROSSINGS = 0.4
#: CG speeds up on a Laplacian or a dense matrix, and its plateaus are short.
HOPEFUL = Convergence(outlook=0.7, plateau=6.0)
#: On other sparse matrices the first digits are the easy ones, and a plateau may last.
WARY = Convergence(outlook=1.5, plateau=20.0)


def usable_diagonal(given: Ingredients, name: str) -> Array:
    """Return the diagonal, or on behalf of the preconditioner `name` refuse it.

    An empty row, as of a graph's isolated node, may have any positive number.
    """
    A, survey = given.matrix, given.survey
    if A is None or survey is None:
        raise without_entries(name)
    diagonal = survey.diagonal
    if survey.least > 0:
        return diagonal
    rows = np.flatnonzero(arrays.to_host(diagonal) <= 0)
    entries = A.host_rows(rows)
    entries.sum_duplicates()
    for row in rows[entries.nonzero()[0][:1]].tolist():
        sign, i = "zero" if float(diagonal[row]) == 0 else "negative", A.first_row + row
        raise ValueError(
            f"M={name!r} needs a positive diagonal, but A[{i}, {i}] is {sign}, so A is not "
            "positive definite. If A is negative definite, negate A and b"
        )
    return _filled(diagonal, survey.peak or 1.0)


def inverse_diagonal(given: Ingredients, name: str = "jacobi") -> Linear:
    return given.workspace.backend.diagonal(1 / usable_diagonal(given, name))


def jacobi_if_possible(given: Ingredients) -> Linear | None:
    """Jacobi as "auto" wants it: left out, not refused, if the diagonal rules it out."""
    if given.survey is None:
        return None
    diagonal, least, greatest = given.survey[:3]
    if least < 0 or greatest == 0:
        return None
    if least == greatest:
        return IDENTITY  # a multiple of the identity gives the same iterates
    return given.workspace.backend.diagonal(
        1 / (diagonal if least else _filled(diagonal, greatest))
    )


def _filled(diagonal: Array, value: float) -> Array:
    xp = arrays.namespace(diagonal)
    return xp.where(diagonal > 0, diagonal, xp.full_like(diagonal, value))


def forecast(given: Features) -> Forecast:
    return Forecast(0.0, given.iteration, RATE, convergence=_convergence(given))


def _convergence(given: Features) -> Convergence:
    if (sample := given.sample) is None:
        return WARY if isinstance(given.matrix, Sparse) and not given.large else HOPEFUL
    model = WARY if sample.departure > 1 or sample.rescaled else HOPEFUL
    root_condition = 1 / math.sqrt(max(sample.slack, 1e-16))
    model = model._replace(products=PRODUCTS * root_condition)
    if sample.damped:
        return model
    # Each product reaches one band further, and the rows' slack bounds how far it has to reach.
    bands = given.size / max(min(sample.bandwidth, given.costs.bandwidth), 1)
    least = min(CROSSINGS * bands * (1 + sample.contrast), root_condition)
    # With constant coefficients, b is often a few eigenvectors, which only a trial shows.
    return model._replace(least=least, sure=not sample.uniform)


def forecast_without(given: Features) -> Forecast | None:
    """Jacobi spreads the cluster of eigenvalues that a low rank plus a multiple of I has."""
    may_pay = isinstance(given.matrix, Dense) and given.survey.peak > 4 * given.survey.least
    return Forecast(0.0, given.iteration, RATE) if may_pay else None


JACOBI = Preconditioner("jacobi", inverse_diagonal, needs_entries=True)
AUTOMATIC = Preconditioner("jacobi", jacobi_if_possible, forecast)
NONE = Preconditioner(None, lambda given: None, forecast_without)
