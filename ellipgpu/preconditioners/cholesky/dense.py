"""The factor of a dense matrix, by LAPACK or by the array library on its own device."""

from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from ... import arrays
from ...arrays import HOST, Array, DType, HostArray, Place
from ...forks import FORKS_WAIT
from ...operators import Dense
from ..blas_use import calling_blas
from ..contract import Factor
from .factor import SMALL

#: The array library holds this many matrices of A's size at once.
COPIES = 4


def precisions(A: Dense) -> list[DType]:
    """Return those to try. Only a large A in single precision has a factor in single precision."""
    wide, copies = A.place.wide(A.dtype), 1 if A.place.is_host else COPIES
    if wide == A.dtype or not A.place.has_room(copies * A.stored * wide.itemsize):
        return [A.dtype]
    return [wide] if A.stored < SMALL else [A.dtype, wide]


def dense_factor(A: Dense, diagonal: Array, dtype: DType, shift: float) -> Factor | None:
    """Factorise A with this diagonal times 1 + `shift`, unless that is not positive definite."""
    diagonal = arrays.cast(diagonal, dtype) * (1 + shift)
    return _by_lapack(A.entries, diagonal) if A.place.is_host else _by_library(A, diagonal)


class _Triangle:
    def __init__(self, L: HostArray) -> None:
        self._L = L
        self._trsv, self._potrs = get_blas_funcs("trsv", (L,)), get_lapack_funcs("potrs", (L,))

    def solve(self, b: HostArray) -> HostArray:
        L = self._L
        with FORKS_WAIT:
            if b.ndim == 2:
                return self._potrs(L, b, lower=True)[0]
            return self._trsv(L, self._trsv(L, b, lower=True), lower=True, trans=2)

    def correlate(self, Z: HostArray) -> HostArray:
        with calling_blas():
            return get_blas_funcs("trsm", (self._L,))(1.0, self._L, Z, lower=True, trans_a=2)

    def log_determinant(self) -> float:
        return 2 * float(np.log(self._L.diagonal().real).sum())


def _by_lapack(A: HostArray, diagonal: HostArray) -> _Triangle | None:
    dtype = diagonal.dtype
    HOST.require_memory(A.size * dtype.itemsize, "M='cholesky'")
    # LAPACK wants Fortran's order, which is that of Aᴴ = A if A has C's.
    L = A.astype(dtype, "F") if A.flags.f_contiguous else np.conjugate(A.T, dtype=dtype)
    np.fill_diagonal(L, diagonal)
    with calling_blas():
        L, failed = get_lapack_funcs("potrf", (L,))(L, lower=True, clean=False, overwrite_a=True)
    return None if failed else _Triangle(L)


class _InvertedTriangle(NamedTuple):
    """The array API has no triangular solve, so this holds W = L⁻¹."""

    W: Dense

    def solve(self, b: Array) -> Array:
        return self.correlate(self.W.product(arrays.cast(b, self.W.dtype)))

    def correlate(self, Z: Array) -> Array:
        return self.W.adjoint_product(Z)

    def log_determinant(self) -> float:
        xp = self.W.place.xp
        return -2 * float(xp.sum(xp.log(self.W.diagonal())))


def _by_library(A: Dense, diagonal: Array) -> _InvertedTriangle | None:
    place, xp, dtype = A.place, A.place.xp, arrays.dtype_of(diagonal)
    place.require_memory(COPIES * A.stored * dtype.itemsize, "M='cholesky'")
    index = xp.arange(A.size, device=place.device)
    shifted = xp.where(index[:, None] == index, diagonal, arrays.cast(A.entries, dtype))
    try:
        with _checking_pivots(place):
            L = xp.linalg.cholesky(shifted)
    except (np.linalg.LinAlgError, RuntimeError) as error:  # JAX returns NaN
        if isinstance(error, RuntimeError) and "positive-definite" not in str(error):
            raise  # not PyTorch's verdict, but a lack of memory, say
        return None
    return _InvertedTriangle(Dense(xp.linalg.inv(L), "M")) if arrays.peak(L) < np.inf else None


def _checking_pivots(place: Place) -> AbstractContextManager[object]:
    """CuPy reads cuSOLVER's verdict only on request, and a failed factor may well be finite."""
    return import_module("cupyx").errstate(linalg="raise") if place.is_cupy else nullcontext()
