"""`cg`: a drop-in for SciPy's and CuPy's."""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
import scipy.sparse

from . import arrays
from .arrays import Array
from .controls import Controls
from .driver import Inputs, SetupCache, solve_system
from .gradients import with_gradients
from .operators import as_operator


def cg(
    A: object,
    b: Array,
    x0: Array = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: object = None,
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
    if M is None and hasattr(A, "psolve"):
        M = A.psolve
    A, M, given_b, b = _operator(A), _operator(M), b, _flat(b, "b")
    if b.shape == (0,) and getattr(A, "shape", None) == (0, 0):
        return arrays.copy(b), 0
    if isinstance(x0, str):
        x0 = _guess(x0, M, b)
    if atol is None or isinstance(atol, str) or atol < 0:
        raise ValueError(f"atol must be a real number that is not negative, not {atol!r}")
    inputs = Inputs(A, method="cg", M=M, strict=False)
    controls = Controls(
        rtol=_at_least_zero(rtol),
        atol=_at_least_zero(atol),
        maxiter=10 * inputs.A.space.total(b.shape[0]) if maxiter is None else max(maxiter, 0),
        callback=(lambda iterate: callback(iterate.x)) if callback else None,
        stoppable=False,
    )
    cache = SetupCache(inputs)
    answer = solve_system(cache, b, None if x0 is None else _flat(x0, "x0"), controls)
    solution = with_gradients(answer, cache, given_b, controls)
    return solution.x, 0 if solution.converged else max(1, solution.iterations)


def _at_least_zero(tolerance: Array) -> float:
    """SciPy takes whatever converts to a float. No residual meets a negative one, or NaN."""
    value = float(tolerance.item() if isinstance(tolerance, np.ndarray) else tolerance)
    return value if value > 0 else 0.0


def _is_unusual(dtype: object) -> bool:
    """Tell whether SciPy would take entries of this type as doubles, where `solve` refuses them."""
    return isinstance(dtype, np.dtype) and dtype.char in "gGOSU"


def _doubles(entries: Array) -> Array:
    if not _is_unusual(getattr(entries, "dtype", None)):
        return entries
    return entries.astype(complex if entries.dtype.kind == "c" else float)


def _operator(A: Array) -> object:
    if A is None:
        return None
    if isinstance(A, np.ndarray):
        return _doubles(np.atleast_2d(np.asarray(A)))
    if scipy.sparse.issparse(A):
        return _doubles(A)
    if hasattr(A, "matvec") and _is_unusual(getattr(A, "dtype", None)):
        dtype = _doubles(np.zeros(0, A.dtype)).dtype
        return SimpleNamespace(shape=A.shape, dtype=dtype, matvec=lambda v: _doubles(A.matvec(v)))
    return A


def _flat(v: Array, name: str) -> Array:
    v = _doubles(arrays.as_array(np.asarray(v) if isinstance(v, np.ndarray) else v, name))
    if v.ndim == 1:
        return v
    if tuple(v.shape[1:]) != (1,):
        raise ValueError(f"{name} must have shape (n,) or (n, 1), but has shape {tuple(v.shape)}")
    return v[:, 0]


def _guess(x0: str, M: object, b: Array) -> Array:
    if x0 != "Mb":
        raise ValueError(f"unknown x0 {x0!r}: give an array, or 'Mb'")
    if isinstance(M, str):
        raise ValueError("x0='Mb' needs M as a matrix or an operator, not by name")
    if M is None:
        return b
    operator = as_operator(M, "M")
    if operator.size not in (None, b.shape[0]):
        raise ValueError(f"b has shape {tuple(b.shape)}, but M has {operator.size} rows")
    operator.check_structure()
    dtype = arrays.common_dtype(arrays.dtype_of(b, "b"), operator.dtype)
    place = operator.place or arrays.place_of(b)
    with place.current():
        return operator.product(arrays.copy(place.take(b, dtype)))
