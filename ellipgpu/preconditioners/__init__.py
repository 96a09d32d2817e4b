"""Preconditioners, written as steps of a sweep, so that they run on every back end."""

from dataclasses import replace
from functools import partial

from ..backends.contract import Hints
from ..backends.functions import ScaledFunction
from ..backends.sweep import Linear
from ..controls import check_choice
from ..operators import Matrix, Operator, as_operator
from . import chebyshev, cholesky, jacobi, multigrid
from .contract import Ingredients, Preconditioner

PRECONDITIONERS = {
    "jacobi": jacobi.JACOBI,
    "chebyshev": chebyshev.CHEBYSHEV,
    "amg": multigrid.AMG,
    "cholesky": cholesky.CHOLESKY,
}
#: No M, and the one with which "auto" begins.
NONE, AUTOMATIC = jacobi.NONE, jacobi.AUTOMATIC
#: The direct M, and the builder of its form that is exact or else refused.
DIRECT, build_exact = cholesky.CHOLESKY, cholesky.exact_cholesky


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
    build, advice = partial(_custom, M=operator), "M='amg' or another M"
    return Preconditioner("custom", build, advice=advice, size=operator.size, operator=operator)


def _custom(given: Ingredients, M: Operator) -> Linear:
    """Store the caller's own approximate inverse."""
    workspace, power = given.workspace, given.scaling.M
    backend = workspace.backend
    if not isinstance(M, Matrix):
        return ScaledFunction(backend, M, workspace.A.rows, workspace.space, power)
    M = M.at(backend.place, backend.dtype)
    survey = backend.survey(M)
    if survey.gap is None:
        M.require_finite()
    power.fit(survey.over(workspace.space).peak)
    return backend.store(M.scaled(power), Hints(hermitian=survey.gap == 0))
