"""A Cholesky factorisation as M. docs/cholesky.md describes its steps, a file for each."""

from ..contract import Preconditioner
from .build import cholesky
from .forecast import forecast, review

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
