"""The caller's own approximate inverse."""

from ..backends.contract import Hints
from ..backends.functions import ScaledFunction
from ..backends.sweep import Linear
from ..operators import Matrix, Operator
from .contract import Ingredients


def custom(given: Ingredients, M: Operator) -> Linear:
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
