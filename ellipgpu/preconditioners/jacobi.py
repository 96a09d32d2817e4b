"""The inverse of the diagonal."""

import numpy as np

from .. import arrays
from ..arrays import Array
from ..backends.sweep import IDENTITY, Linear
from .ingredients import Ingredients


def without_entries(name: str | None) -> ValueError:
    return ValueError(
        f"M={name!r} needs the entries of A, which is an operator here. Use M='chebyshev', or "
        "pass an approximate inverse of your own"
    )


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
    for i in rows[entries.nonzero()[0][:1]]:
        sign = "zero" if float(diagonal[int(i)]) == 0 else "negative"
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
