"""Preconditioners, written as steps of a sweep, so that they run on every back end."""

from dataclasses import replace
from functools import partial

from ..controls import check_choice
from ..operators import as_operator
from . import chebyshev, cholesky, custom, jacobi, multigrid
from .contract import Preconditioner

PRECONDITIONERS = {
    "jacobi": jacobi.JACOBI,
    "chebyshev": chebyshev.CHEBYSHEV,
    "amg": multigrid.AMG,
    "cholesky": cholesky.CHOLESKY,
}
#: No M, and the one with which "auto" begins.
NONE, AUTOMATIC = jacobi.NONE, jacobi.AUTOMATIC


def recognise(M: object) -> Preconditioner:
    """Recognise the form in which a caller gave M."""
    if M is None:
        return NONE
    if isinstance(M, str):
        check_choice(M, "preconditioner", PRECONDITIONERS)
        return PRECONDITIONERS[M]
    if isinstance(M, multigrid.Multigrid):
        return replace(multigrid.AMG, build=partial(multigrid.v_cycle, source=M))
    if multigrid.is_hierarchy(M):
        build = partial(multigrid.v_cycle, source=M)
        return replace(multigrid.AMG, build=build, reuses=False, size=M.levels[0].A.shape[0])
    operator = as_operator(M, "M")
    build, advice = partial(custom.custom, M=operator), "M='amg' or another M"
    return Preconditioner("custom", build, advice=advice, size=operator.size, operator=operator)
