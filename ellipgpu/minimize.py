"""`minimize`: ME and its peers for a general smooth convex function."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from . import arrays
from .arrays import Array
from .driver.descent import descend
from .driver.progress import progress_bar
from .driver.request import Request, check_choice, number
from .smooth import METHODS
from .smooth.objective import Objective
from .smooth.options import check_options
from .solution import ConvergenceWarning, Iterate, Solution


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    *,
    jac: Callable[..., Any] | bool,
    method: str = "me",
    gtol: float = 1e-5,
    maxiter: int | None = None,
    options: Mapping[str, float] | None = None,
    callback: Callable[[Iterate], object] | None = None,
    progress: bool = False,
    **from_scipy: Any,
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
        ``"me"``, ``"gd-wolfe"``, ``"bb-long"``, ``"bb-short"``, ``"nesterov"`` or ``"bfgs"``.
    gtol : float
    maxiter : int, optional
        By default max(10n, 10,000).
    options, callback, progress
        As for `solve`.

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
        own = {"method": method, "gtol": gtol, "maxiter": maxiter, "progress": progress}
        return _for_scipy(fun, x0, jac, callback, own, **{**(options or {}), **from_scipy})
    for name in from_scipy:
        raise TypeError(f"minimize() got an unexpected keyword argument {name!r}")
    check_choice(method, "method", METHODS)
    settings = check_options(options, method, METHODS[method].options)
    request = Request(atol=number(gtol, "gtol", 0), maxiter=maxiter, callback=callback)
    request.check()
    objective = Objective(fun, jac, arrays.as_array(x0, "x0"))
    with progress_bar(method, progress) as request.observer:
        solution = descend(objective, method, settings, request)
    if not solution.converged:
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=2)
    return solution


def _for_scipy(
    fun: Any,
    x0: Array,
    jac: Any,
    callback: Any,
    own: dict[str, Any],
    *,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    constraints: Any = (),
    hess: Any = None,
    hessp: Any = None,
    tol: float | None = None,
    disp: bool = False,
    **options: float,
) -> Any:
    from scipy.optimize import OptimizeResult

    if bounds is not None or constraints:
        raise ValueError("ellipgpu.minimize takes neither bounds nor constraints")

    def relay(iterate: Iterate) -> None:
        if wants_result:
            callback(intermediate_result=OptimizeResult(x=iterate.x, fun=iterate.fun))
        else:
            callback(iterate.x)

    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        wants_result = False
    if tol is not None and own["gtol"] == 1e-5:
        own["gtol"] = tol
    own["progress"] |= bool(disp)
    gradient = (lambda x: jac(x, *args)) if callable(jac) else jac
    solution = minimize(
        lambda x: fun(x, *args),
        x0,
        jac=gradient,
        options=options,
        callback=callback and relay,
        **own,
    )
    fields = {field.name: getattr(solution, field.name) for field in dataclasses.fields(solution)}
    done = solution.converged
    return OptimizeResult(**fields, converged=done, success=done, nit=solution.iterations)
