"""SuperLU's sparse factor, for the portable path, which runs no code of our compiler's."""

import sys
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...arrays import HOST, DType, HostArray
from ...backends.formats.csr import dense_rows
from ...forks import FORKS_WAIT, UNFORKED
from ..blas_use import calling_blas

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU


class Cost(NamedTuple):
    """A factorisation's nominal nanoseconds on the host, a solve's, and the numbers it holds."""

    factorise: float
    solve: float
    numbers: float

    @classmethod
    def at_width(cls, n: int, entries: int, width: float) -> "Cost":
        """The envelope's mean `width` is about the size of a separator, and of the last block."""
        cycles = max(entries - 3 * n, 0) / 2  # with few of them there is little fill, however wide
        separator = width * cycles / (1 + cycles + 8 * width)
        fill = min(n * (width + 1), 8 * entries + 40 * separator**2)
        factorise = 1_000_000 + 200 * entries + separator**2 * (1.5 * separator + 0.1 * n)
        # L, U and the copy in which U's pivots are read, each with its indices.
        return cls(factorise, 40 * n + 4 * fill, 4.5 * fill)

    @classmethod
    def of(cls, A: csr_array) -> "Cost":
        """Predict it from A's envelope under reverse Cuthill–McKee, with the dense rows last."""
        with UNFORKED:
            from scipy.sparse.csgraph import reverse_cuthill_mckee
        n, stored, lengths = A.shape[0], int(A.indptr[-1]), np.diff(A.indptr)
        is_dense = dense_rows(lengths)
        others = np.flatnonzero(~is_dense)
        order = others[reverse_cuthill_mckee(A[others][:, others], True)]
        position, first = np.empty(n, np.intp), np.arange(n)
        position[np.concatenate([order, np.flatnonzero(is_dense)])] = np.arange(n)
        np.minimum.at(first, position.repeat(lengths), position[A.indices[:stored]])
        # Long rows widen a search's levels far more than they do the separators.
        evenness = stored**2 / (1 + n * np.square(lengths, dtype=float).sum())
        return cls.at_width(n, stored, ((n - 1) / 2 - first.mean()) * evenness)


class _Triangles:
    """PAPᵀ = LU, where U = DLᴴ for the diagonal matrix D of the pivots.

    SciPy frees a `SuperLU` only in the thread that made it, so we keep L and U, and not that.
    `spsolve_triangular` would take two to five times as long as the routine behind it. That is
    private, and so is used only if it is there.
    """

    def __init__(self, factors: "SuperLU", pivots: HostArray) -> None:
        routines = sys.modules.get("scipy.sparse.linalg._dsolve._superlu")
        self._gstrs = getattr(routines, "gstrs", None)
        self._whole = None if self._gstrs else factors
        L, U, n = factors.L, factors.U, len(pivots)
        L.setdiag(pivots)  # where SuperLU keeps them
        U.setdiag(0)
        self._pivots, self._above = pivots.real, U
        self._parts = [part for T in (L, U) for part in (n, T.nnz, T.data, T.indices, T.indptr)]
        self._position = factors.perm_c.astype(np.intp)
        self._order = np.argsort(self._position)

    def solve(self, b: HostArray) -> HostArray:
        b = b.astype(self._above.dtype, copy=False)
        with FORKS_WAIT:
            if self._whole:
                return self._whole.solve(b)
            assert self._gstrs is not None
            return self._gstrs("N", *self._parts, b[self._order])[0][self._position]

    def correlate(self, Z: HostArray) -> HostArray:
        """W = A⁻¹G, where G = PᵀUᴴ/√D has GGᴴ = A."""
        root = np.sqrt(self._pivots)[:, None]
        GZ = root * Z + (self._above.T @ (Z / root).conj()).conj()
        return self.solve(GZ[self._position])

    def log_determinant(self) -> float:
        return float(np.log(self._pivots).sum())


def superlu_factor(
    A: csr_array, diagonal: HostArray, cost: Cost, dtype: DType, shift: float
) -> _Triangles | None:
    """Factorise A with this diagonal times 1 + `shift`, unless that is not positive definite."""
    HOST.require_memory(cost.numbers * dtype.itemsize, "M='cholesky'")
    each = np.arange(len(diagonal) + 1, dtype=A.indices.dtype)
    change = diagonal * (1 + shift) - A.diagonal().real
    A = A + csr_array((change.astype(dtype), each[:-1], each))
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
    return _Triangles(factors, pivots)
