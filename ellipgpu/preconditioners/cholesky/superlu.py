"""The inverse of a Hermitian matrix, by SuperLU with no pivoting."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from ...arrays import HostArray
from ...forks import FORKS_WAIT, UNFORKED
from ..blas_use import calling_blas

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU


def superlu_inverse(A: csr_array) -> Callable[[HostArray], HostArray] | None:
    """Return None if A is not positive definite."""
    with UNFORKED:
        from scipy.sparse.linalg import splu
    settings = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    try:
        with calling_blas():
            factors = splu(A.tocsc(), diag_pivot_thresh=0, relax=1, panel_size=4, **settings)
    except RuntimeError as error:
        if "singular" not in str(error):
            raise MemoryError(f"M='cholesky' ran out of memory in SuperLU: {error}") from None
        return None
    pivots = factors.U.diagonal()
    if not (np.array_equal(factors.perm_r, factors.perm_c) and pivots.real.min() > 0):
        return None
    return _on_copies(factors, pivots)


def _on_copies(factors: "SuperLU", pivots: HostArray) -> Callable[[HostArray], HostArray]:
    """SciPy frees a `SuperLU` only in the thread that made it, so we keep L and U, and not that.

    `spsolve_triangular` would take two to five times as long as the routine behind it. That is
    private, and so is used only if it is there.
    """
    routines = sys.modules.get("scipy.sparse.linalg._dsolve._superlu")
    if (substitute := getattr(routines, "gstrs", None)) is None:
        return factors.solve
    L, U, n = factors.L, factors.U, len(pivots)
    L.setdiag(pivots)  # where SuperLU keeps them
    U.setdiag(0)
    triangles = [part for T in (L, U) for part in (n, T.nnz, T.data, T.indices, T.indptr)]
    position = factors.perm_c.astype(np.intp)
    order = np.argsort(position)

    def inverse(v: HostArray) -> HostArray:
        with FORKS_WAIT:
            return substitute("N", *triangles, v[order].astype(L.dtype, copy=False))[0][position]

    return inverse
