"""`spsolve` and `factorized`: drop-ins for SciPy's and CuPy's, which get what does not suit us."""

import math
import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from types import ModuleType

import numpy as np
import scipy.sparse

from . import arrays
from .arrays import Array, DType
from .factorisation import Factorisation
from .forks import UNFORKED
from .native import CompileError
from .operators import Sparse
from .suitability import FEW, Suited, suited
from .to_rounding import solve_to_rounding

#: A sparse b is solved for in dense blocks of about this many numbers.
BLOCK = 2**20
#: SuperLU's orderings. It is left to refuse any other.
ORDERINGS = (None, "NATURAL", "MMD_ATA", "MMD_AT_PLUS_A", "COLAMD")


def spsolve(A: Array, b: Array, permc_spec: str | None = None, use_umfpack: bool = True) -> Array:
    """Solve Ax = b to a direct solver's accuracy, as `scipy.sparse.linalg.spsolve` does.

    A matrix that is small, or turns out not to be Hermitian positive definite, goes to SciPy's own
    function, or to CuPy's if it is CuPy's. The result, warnings and errors are then that one's.

    Parameters
    ----------
    A : sparse matrix or array of shape (n, n)
    b : array or sparse matrix of shape (n,) or (n, k)
    permc_spec, use_umfpack
        They are passed on to SciPy, and otherwise have no effect.

    Returns
    -------
    x : array or sparse matrix
        As in SciPy, it has shape (n,) if b has one column, and is otherwise sparse if b is.

    Examples
    --------
    >>> from scipy.sparse import csr_array
    >>> from ellipgpu import spsolve
    >>> spsolve(csr_array([[4, 1], [1, 3]]), [6, 7]).round(12)
    array([1., 2.])
    """
    if _is_cupys(A):
        x = _on_gpu(A, b)
        return _linalg("cupyx.scipy").spsolve(_canonical(A), b) if x is None else x
    if _may_be_large(A) and permc_spec in ORDERINGS:
        A = _compressed(A)
        if (x := _on_host(A, b)) is not None:
            return x
    return _linalg("scipy").spsolve(_canonical(A), b, permc_spec, use_umfpack)


def factorized(A: Array) -> Callable[..., Array]:
    """Factorise A, as `scipy.sparse.linalg.factorized` does. It passes on what `spsolve` would.

    Returns
    -------
    function
        It takes an array b of shape (n,) or (n, k), and returns A⁻¹b in the same shape. Later
        changes to A do not affect it.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse import csc_array
    >>> from ellipgpu import factorized
    >>> inverse = factorized(csc_array([[4.0, 1], [1, 3]]))
    >>> inverse(np.array([6, 7])).round(12)
    array([1., 2.])
    """
    if _may_be_large(A):
        A = _compressed(A)
        if (system := suited(A)) and (factor := _factor(system.A)):
            return partial(_substitute, factor, A.shape[0], _floating(A.dtype))
    return _linalg("cupyx.scipy" if _is_cupys(A) else "scipy").factorized(_canonical(A))


def _substitute(factor: Factorisation, n: int, dtype: DType, rhs: Array, trans: str = "N") -> Array:
    """The arguments are those of `SuperLU.solve`. Like that, it never narrows b's type."""
    b = arrays.as_array(rhs, "b")
    if b.ndim not in (1, 2) or b.shape[0] != n:
        raise ValueError(f"b is of incompatible size: it has shape {b.shape}, and A has {n} rows")
    if isinstance(b, np.ndarray):
        b = b.astype(dtype, casting="safe", copy=False)
    if trans not in ("N", "T", "H"):
        raise ValueError(f"trans must be 'N', 'T' or 'H', not {trans!r}")
    x = factor.solve(b.conj()).conj() if trans == "T" else factor.solve(b)
    return arrays.cast(x, dtype)


def _factor(A: Sparse) -> Factorisation | None:
    try:
        return Factorisation.of_matrix(A)
    except (ValueError, CompileError):
        return None


def _on_host(A: Array, b: Array) -> Array | None:
    if hasattr(b, "to_scipy_sparse"):
        return None  # SciPy answers in PyData's own class
    is_sparse = scipy.sparse.issparse(b)
    b = b if is_sparse else np.asarray(b)
    if not (_fits(A, b) and (system := suited(A))):
        return None
    dtype, columns = np.promote_types(_floating(A.dtype), b.dtype), b.reshape(b.shape[0], -1)
    if is_sparse and columns.shape[1] > 1:
        factor = _factor(system.A)
        return factor and type(A)(_by_blocks(factor, b.tocsc(), dtype))
    x = _solved(system, columns.toarray() if is_sparse else columns)
    return None if x is None else arrays.cast(x[:, 0] if x.shape[1] == 1 else x, dtype)


def _on_gpu(A: Array, b: Array) -> Array | None:
    """CuPy's x has the shape of b and the type of A."""
    is_dense = isinstance(b, sys.modules["cupy"].ndarray)
    if not (_may_be_large(A) and is_dense and _fits(A, b) and (system := suited(_compressed(A)))):
        return None
    with system.A.place.finishing():
        x = _solved(system, b.astype(A.dtype, copy=False).reshape(b.shape[0], -1))
        return None if x is None else arrays.cast(x.reshape(b.shape), A.dtype)


def _solved(system: Suited, b: Array) -> Array | None:
    """Return A⁻¹b in double precision, by iterating or by a factor, unless A proves unsuited."""
    A = system.A
    b = b.astype(arrays.double(np.promote_types(A.dtype, b.dtype)), copy=False)
    if system.is_factor_dear(b.shape[1]) and math.isfinite(arrays.peak(b)):
        try:
            with arrays.silenced():
                x = solve_to_rounding(A.at(A.place, b.dtype), b)
        except (ValueError, CompileError):
            return None
        if x is not None:
            return x
    return factor.solve(b) if (factor := _factor(A)) else None


def _by_blocks(factor: Factorisation, B: Array, dtype: DType) -> Array:
    """Return A⁻¹B as CSC, of which only a few columns are ever dense."""
    rows, columns = B.shape
    width = max(8, BLOCK // rows)
    blocks = (factor.solve(B[:, j : j + width].toarray()) for j in range(0, columns, width))
    return scipy.sparse.hstack([_without_zeros(X.astype(dtype, copy=False)) for X in blocks], "csc")


def _without_zeros(X: Array) -> Array:
    """SciPy's own conversion goes through COO, and takes three times as long."""
    kept = X.T != 0
    rows = np.broadcast_to(np.arange(len(X), dtype=np.int32), kept.shape)[kept]
    starts = np.append(0, kept.sum(axis=1).cumsum()).astype(np.int32)
    return scipy.sparse.csc_array((X.T[kept], rows, starts), X.shape)


def _is_cupys(A: Array) -> bool:
    return not scipy.sparse.issparse(A) and arrays.is_sparse(A)


def _may_be_large(A: Array) -> bool:
    is_matrix = (arrays.is_sparse(A) or isinstance(A, np.ndarray)) and A.ndim == 2
    return is_matrix and A.size >= FEW and _is_usual(A.dtype)


def _is_usual(dtype: DType) -> bool:
    """Tell whether SuperLU takes such entries, or has them widened."""
    return dtype.kind in "biu" or dtype.char in "fdFD"


def _fits(A: Array, b: Array) -> bool:
    return b.ndim in (1, 2) and b.shape[0] == A.shape[0] and all(b.shape) and _is_usual(b.dtype)


def _floating(dtype: DType) -> DType:
    """As in SciPy, the narrowest floating type that holds every such number."""
    return np.promote_types(dtype, np.float32)


def _compressed(A: Array) -> Array:
    """Convert once, to what SciPy or CuPy would."""
    if getattr(A, "format", None) in ("csr", "csc"):
        return A
    return A.tocsr() if _is_cupys(A) else scipy.sparse.csc_array(A)


def _canonical(A: Array) -> Array:
    """SciPy and CuPy would sort the caller's own matrix and sum its duplicates."""
    is_changed = getattr(A, "format", None) in ("csr", "csc") and not A.has_canonical_format
    return A.copy() if is_changed else A


def _linalg(library: str) -> ModuleType:
    with UNFORKED:
        return import_module(f"{library}.sparse.linalg")
