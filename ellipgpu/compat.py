"""`cg`: a drop-in for SciPy's and CuPy's."""

from collections.abc import Callable
from typing import Any

from . import arrays
from .arrays import Array
from .driver.request import Request
from .driver.setup import Setup
from .operators import as_operator


def cg(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[Array], object] | None = None,
) -> tuple[Array, int]:
    """Solve Ax = b by conjugate gradients, with the interface of `scipy.sparse.linalg.cg`.

    Like SciPy's, it neither refuses an unsymmetric A nor stops at negative curvature, and it never
    warns. Unlike SciPy's, it reports success only if the recomputed residual meets the tolerance.

    Parameters
    ----------
    A, b, M, rtol, atol
        As for `solve`, but b has shape (n,) or (n, 1).
    x0 : array or "Mb", optional
    maxiter : int, optional
        The most iterations, of one product each; by default 10n.
    callback : function, optional
        Given x after each iteration.

    Returns
    -------
    x : array of shape (n,)
    info : int
        0 if ‖b − Ax‖₂ ≤ max(atol, rtol·‖b‖₂), and otherwise the iterations made, at least 1.

    Examples
    --------
    >>> from ellipgpu import cg
    >>> x, info = cg([[4, 1], [1, 3]], [6, 7])
    >>> x.round(12), info
    (array([1., 2.]), 0)
    """
    b = _flat(b, "b")
    if b.shape == (0,) and getattr(A, "shape", None) == (0, 0):
        return arrays.copy(b), 0
    if isinstance(x0, str):
        x0 = _guess(x0, M, b)
    if atol is None or isinstance(atol, str):  # the defaults of old releases
        raise ValueError(f"atol must be a real number that is not negative, not {atol!r}")
    setup = Setup(A, method="cg", M=M, strict=False)
    request = Request(
        rtol=rtol,
        atol=atol,
        maxiter=10 * sum(setup.problem.A.ranks.gather(b.shape[0])) if maxiter is None else maxiter,
        callback=callback and (lambda iterate: callback(iterate.x)),
        stoppable=False,
    )
    solution = setup.solve(b, None if x0 is None else _flat(x0, "x0"), request)
    return solution.x, 0 if solution.converged else max(1, solution.iterations)


def _flat(v: Any, name: str) -> Array:
    v = arrays.as_array(v, name)
    if v.ndim == 0 or tuple(v.shape[1:]) not in ((), (1,)):
        raise ValueError(f"{name} must have shape (n,) or (n, 1), but has shape {tuple(v.shape)}")
    return v if v.ndim == 1 else v[:, 0]


def _guess(x0: str, M: Any, b: Array) -> Array:
    if x0 != "Mb":
        raise ValueError(f"unknown x0 {x0!r}: give an array, or 'Mb'")
    if isinstance(M, str):
        raise ValueError("x0='Mb' needs M as a matrix or an operator, not by name")
    if M is None:
        return b
    M = as_operator(M, "M")
    if M.size not in (None, b.shape[0]):
        raise ValueError(f"b has shape {tuple(b.shape)}, but M has {M.size} rows")
    M.check_structure()
    dtype = arrays.common_dtype(arrays.working_dtype(b.dtype, "b"), M.dtype)
    place = M.place or arrays.place_of(b)
    with place.current():
        return M.product(place.take(b, dtype))
