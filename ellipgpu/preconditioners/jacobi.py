"""The inverse of the diagonal."""

from .. import arrays
from ..backends.sweep import Identity, Linear
from .ingredients import Ingredients


def inverse_diagonal(given: Ingredients, name: str = "jacobi") -> Linear:
    """Refuse, on behalf of the preconditioner `name`, a diagonal that cannot be divided by."""
    diagonal = given.diagonal
    if diagonal is None:
        raise ValueError(
            f"M={name!r} needs the entries of A, which is an operator here. Use "
            "M='chebyshev', or pass an approximate inverse of your own"
        )
    if not arrays.least(diagonal) > 0:
        i = int(arrays.namespace(diagonal).argmin(diagonal))
        sign = "zero" if float(diagonal[i]) == 0 else "negative"
        raise ValueError(
            f"M={name!r} needs a positive diagonal, but A[{i}, {i}] is {sign}, so A is not "
            "positive definite. If A is negative definite, negate A and b"
        )
    return given.workspace.backend.diagonal(1 / diagonal)


def jacobi_if_possible(given: Ingredients) -> Linear | None:
    """Jacobi as "auto" wants it: left out, not refused, if the diagonal rules it out."""
    diagonal, space = given.diagonal, given.workspace.space
    if diagonal is None:
        return None
    least, greatest = space.least(diagonal), space.peak(diagonal)
    if least < 0 or greatest == 0:
        return None
    if least == greatest:
        return Identity()  # a multiple of the identity gives the same iterates
    if least == 0:  # empty rows of a singular matrix
        xp = arrays.namespace(diagonal)
        diagonal = xp.where(diagonal > 0, diagonal, xp.full_like(diagonal, greatest))
    return given.workspace.backend.diagonal(1 / diagonal)
