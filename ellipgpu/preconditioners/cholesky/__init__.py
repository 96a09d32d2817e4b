"""A Cholesky factorisation as M. Each of its steps has a file."""

from ..contract import Preconditioner
from .build import cholesky, exact_cholesky
from .forecast import forecast, review

__all__ = ["CHOLESKY", "exact_cholesky"]

CHOLESKY = Preconditioner(
    "cholesky",
    cholesky,
    forecast,
    review,
    costly=True,
    needs_entries=True,
    reuses=True,
    direct=True,
    advice="a looser tolerance",
)
