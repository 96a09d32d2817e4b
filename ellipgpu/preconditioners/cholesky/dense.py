"""The inverse of a dense A with another diagonal, by LAPACK or the array library."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import TypeAlias

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from ... import arrays
from ...arrays import Array, HostArray, Place
from ...forks import FORKS_WAIT
from ...operators import Dense
from ..blas_use import calling_blas

Inverse: TypeAlias = Callable[[Array], Array]


def dense_inverse(A: Dense, diagonal: Array) -> Inverse | None:
    """Return None if it is not positive definite."""
    return _by_lapack(A.entries, diagonal) if A.place.is_host else _by_library(A, diagonal)


def _by_lapack(A: HostArray, diagonal: HostArray) -> Inverse | None:
    arrays.HOST.require_memory(A.nbytes, "M='cholesky'")
    # LAPACK wants Fortran's order, which is that of Aᴴ = A if A has C's.
    L = A.copy("F") if A.flags.f_contiguous else np.conjugate(A.T)
    np.fill_diagonal(L, diagonal)
    with calling_blas():
        L, failed = get_lapack_funcs("potrf", (L,))(L, lower=True, clean=False, overwrite_a=True)
    solve, solve_block = get_blas_funcs("trsv", (L,)), get_lapack_funcs("potrs", (L,))

    def inverse(v: HostArray) -> HostArray:
        with FORKS_WAIT:
            if v.ndim == 2:
                return solve_block(L, v, lower=True)[0]
            return solve(L, solve(L, v, lower=True), lower=True, trans=2)

    return None if failed else inverse


def _by_library(A: Dense, diagonal: Array) -> Inverse | None:
    """The array API has no triangular solve, so this holds W = L⁻¹."""
    place, xp = A.place, A.place.xp
    place.require_memory(4 * A.stored * A.dtype.itemsize, "M='cholesky'")
    index = xp.arange(A.size, device=place.device)
    raised = xp.where(index[:, None] == index, arrays.cast(diagonal, A.dtype), A.entries)
    try:
        with _checking_pivots(place):
            L = xp.linalg.cholesky(raised)
    except (np.linalg.LinAlgError, RuntimeError) as error:  # JAX returns NaN
        if isinstance(error, RuntimeError) and "positive-definite" not in str(error):
            raise  # not PyTorch's verdict, but a lack of memory, say
        return None
    if not arrays.peak(L) < np.inf:
        return None
    W = Dense(xp.linalg.inv(L), "M")
    return lambda v: W.adjoint_product(W.product(v))


def _checking_pivots(place: Place) -> AbstractContextManager[object]:
    """CuPy reads cuSOLVER's verdict only on request, and a failed factor may well be finite."""
    return import_module("cupyx").errstate(linalg="raise") if place.is_cupy else nullcontext()
