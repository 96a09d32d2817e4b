"""`minimize`: ME and its peers for a general smooth convex function."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from . import arrays
from .arrays import Array
from .controls import Controls, check_choice, non_negative
from .progress import progress_bar
from .smooth import METHODS
from .smooth.objective import Callee, Objective
from .smooth.rules import check_options
from .smooth.run import descend
from .solution import ConvergenceWarning, Iterate, Solution

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class _Default(float):
    """A default that can be told from the same number given outright."""


_GTOL = _Default(1e-5)


def minimize(
    fun: Callee,
    x0: Array,
    *,
    jac: Callee | bool,
    method: str = "me",
    gtol: float = _GTOL,
    maxiter: int | None = None,
    options: Mapping[str, float] | None = None,
    callback: Callable[[Iterate], object] | None = None,
    progress: bool = False,
    **from_scipy: Array,
) -> Solution:
    """Minimise a smooth convex function, until ‖∇f(x)‖₂ ≤ gtol.

    It also serves as ``scipy.optimize.minimize(..., method=ellipgpu.minimize)``. SciPy's `options`
    are then the keywords below and the method's own, its callbacks keep their convention, and the
    result is an ``OptimizeResult`` that has the fields of a `Solution` too.

    Parameters
    ----------
    fun : function
        x ↦ f(x), or x ↦ (f(x), ∇f(x)) if `jac` is True.
    x0 : real array of any array-API library, of any shape
    jac : function or True
        x ↦ ∇f(x).
    method : str
        ``"me"``, ``"lme"``, ``"lbfgs"``, ``"gd-wolfe"``, ``"bb-long"``, ``"bb-short"``,
        ``"nesterov"`` or ``"bfgs"``. On a large or ill-conditioned problem, take ``"lme"``.
    gtol : float
    maxiter : int, optional
        By default max(10n, 10,000).
    options, callback, progress
        As for `solve`. ``"lme"`` and ``"lbfgs"`` also take the option ``"memory"``: the pairs of
        vectors that they keep, by default 10.

    Returns
    -------
    Solution
        `residual_norm` and `history` are gradient norms; `nfev` and `njev` count evaluations.

    Examples
    --------
    >>> import numpy as np, ellipgpu
    >>> f, gradient = lambda x: np.cosh(x - 1).sum(), lambda x: np.sinh(x - 1)
    >>> sol = ellipgpu.minimize(f, [0, 3], jac=gradient)
    >>> sol.converged, sol.x.round(4)
    (True, array([1., 1.]))
    """
    if "constraints" in from_scipy:
        settings = {**(options or {}), **from_scipy}
        return _for_scipy(fun, x0, jac, method, gtol, maxiter, callback, progress, **settings)
    for name in from_scipy:
        raise TypeError(f"minimize() got an unexpected keyword argument {name!r}")
    return _minimize(fun, x0, jac, method, gtol, maxiter, options, callback, progress)[0]


def _minimize(
    fun: Callee,
    x0: Array,
    jac: Callee | bool,
    method: str,
    gtol: float,
    maxiter: int | None,
    options: Mapping[str, float] | None,
    callback: Callable[[Iterate], object] | None,
    progress: bool,
) -> tuple[Solution, Array]:
    """Return the solution, and the gradient there."""
    check_choice(method, "method", METHODS)
    settings = check_options(options, method, METHODS[method].options)
    controls = Controls(atol=non_negative(gtol, "gtol"), maxiter=maxiter, callback=callback)
    controls.check()
    x0 = arrays.as_array(x0, "x0")
    with arrays.place_of(x0).finishing(), progress_bar(method, progress, controls) as watched:
        objective = Objective(fun, jac, x0)
        solution, point = descend(objective, method, settings, watched)
        gradient = None if point.known_g is None else objective.shaped(point.g)
    if not solution.converged:
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=3)
    return solution, gradient


def _for_scipy(
    fun: Callee,
    x0: Array,
    jac: Callee | bool,
    method: str,
    gtol: float,
    maxiter: int | None,
    callback: Callable[..., object] | None,
    progress: bool,
    *,
    args: tuple[object, ...] = (),
    bounds: object = None,
    constraints: object = (),
    hess: object = None,
    hessp: object = None,
    tol: float | None = None,
    disp: bool = False,
    **options: float,
) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    if bounds is not None or constraints:
        raise ValueError("ellipgpu.minimize takes neither bounds nor constraints")
    if tol is not None and isinstance(gtol, _Default):
        gtol = tol
    gradient = (lambda x: jac(x, *args)) if callable(jac) else jac
    relay = _relayed(callback) if callback else None
    solution, last_gradient = _minimize(
        lambda x: fun(x, *args),
        x0,
        gradient,
        method,
        gtol,
        maxiter,
        options,
        relay,
        progress or disp,
    )
    fields = {field.name: getattr(solution, field.name) for field in dataclasses.fields(solution)}
    done = solution.converged
    return OptimizeResult(
        **fields, converged=done, success=done, nit=solution.iterations, jac=last_gradient
    )


def _relayed(callback: Callable[..., object]) -> Callable[[Iterate], object]:
    """Call a callback as SciPy does, which goes by the name of its parameter."""
    from scipy.optimize import OptimizeResult

    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        wants_result = False
    if wants_result:
        return lambda at: callback(intermediate_result=OptimizeResult(x=at.x, fun=at.fun))
    return lambda at: callback(at.x)
