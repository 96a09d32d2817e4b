"""The sparse factor that needs no compiler: LAPACK's band or SuperLU's, whichever is the cheaper.

A band's cost is known exactly. SuperLU's is predicted from the envelope's mean width, which is
about the size of a separator, and so of the last dense block.
"""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.sparse import csr_array

from ... import arrays
from ...arrays import HOST, HostArray
from ...backends.formats.csr import dense_rows
from ...forks import FORKS_WAIT, UNFORKED
from ..blas_use import calling_blas

#: A row with this many times the mean length would widen every other, so it goes last.
WIDENING = 10
#: A band with this many zeros is factorised sooner than a better numbering is found.
SLIGHT = 10_000
if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU


class Cost(NamedTuple):
    """A factorisation's nominal nanoseconds on the host, a solve's, and the numbers it holds."""

    factorise: float
    solve: float
    numbers: float


def _band_cost(n: int, entries: int, width: int) -> Cost:
    factorise = 500_000 + 30 * entries + n * width * (10 + 0.015 * width)
    return Cost(factorise, n * (20 + 1.3 * width), n * (width + 1))


def _superlu_cost(n: int, entries: int, mean_width: float) -> Cost:
    cycles = max(entries - 3 * n, 0) / 2  # with few of them there is little fill, however wide
    separator = mean_width * cycles / (1 + cycles + 8 * mean_width)
    fill = min(n * (mean_width + 1), 8 * entries + 40 * separator**2)
    factorise = 1_000_000 + 200 * entries + separator**2 * (1.5 * separator + 0.1 * n)
    # L, U and the copy in which U's pivots are read, each with its indices.
    return Cost(factorise, 40 * n + 4 * fill, 4.5 * fill)


def lower_bound(n: int, entries: int, bandwidth: int) -> Cost:
    """At best, A is a grid that could be numbered along its shorter side."""
    narrowest = min(bandwidth, n // max(bandwidth, 1))
    band = _band_cost(n, entries, max(entries // n, narrowest))
    return min(band, _superlu_cost(n, entries, 0)) if narrowest > entries // n else band


def _cuthill_mckee(A: csr_array, is_dense: HostArray) -> HostArray:
    with UNFORKED:
        from scipy.sparse.csgraph import reverse_cuthill_mckee
    if not is_dense.any():
        is_writable = A.indices.flags.writeable and A.indptr.flags.writeable  # as SciPy demands
        return reverse_cuthill_mckee(A if is_writable else A.copy(), True)
    others = np.flatnonzero(~is_dense)
    order = reverse_cuthill_mckee(A[others][:, others], True)
    return np.concatenate([others[order], np.flatnonzero(is_dense)])


class Envelope:
    """Numbers A as it is or by reverse Cuthill–McKee, whichever leaves the narrower band."""

    def __init__(self, A: csr_array) -> None:
        n, stored = A.shape[0], int(A.indptr[-1])
        self._A, self._order = A, np.arange(n)
        rows, columns = np.repeat(self._order, np.diff(A.indptr)), A.indices[:stored]
        self._rows, self._columns = rows, columns
        self._width = int(abs(rows - columns).max(initial=0))
        if n * self._width > 2 * stored + SLIGHT:
            is_dense = dense_rows(np.diff(A.indptr), WIDENING)
            order = _cuthill_mckee(A, is_dense)
            position = np.empty(n, np.intp)
            position[order] = self._order
            rows, columns = position[rows], position[columns]
            if (width := int(abs(rows - columns).max())) < self._width or is_dense.any():
                self._order, self._rows, self._columns, self._width = order, rows, columns, width
        first = np.arange(n)
        np.minimum.at(first, rows, columns.astype(np.intp, copy=False))
        # Long rows widen a search's levels far more than they do the separators.
        lengths = np.diff(A.indptr).astype(float)
        mean_width = ((n - 1) / 2 - first.mean()) * stored**2 / (1 + n * (lengths @ lengths))

        band = _band_cost(n, stored, self._width)
        general = _superlu_cost(n, stored, mean_width)
        self._as_band = band.factorise < general.factorise and band.numbers < 3 * general.numbers
        self.cost = band if self._as_band else general

    def factorise(self, diagonal: HostArray) -> Callable[[HostArray], HostArray] | None:
        """Return the inverse of A with this diagonal, or None if that is not positive definite."""
        dtype = arrays.double(self._A.dtype)
        HOST.require_memory(self.cost.numbers * dtype.itemsize, "M='cholesky'")
        return self._band(diagonal) if self._as_band else self._superlu(diagonal)

    def _band(self, diagonal: HostArray) -> Callable[[HostArray], HostArray] | None:
        order, below = self._order, self._rows > self._columns
        band = np.zeros((len(order), self._width + 1), arrays.double(self._A.dtype))
        values = self._A.data[: len(below)][below].astype(band.dtype, copy=False)
        places = self._columns[below].astype(np.intp) * self._width + self._rows[below]
        np.add.at(band.reshape(-1), places, values)
        band[:, 0] = diagonal[order]
        factorise, solve = get_lapack_funcs(("pbtrf", "pbtrs"), (band,))
        with calling_blas():
            L, failed = factorise(band.T, lower=True, overwrite_ab=True)

        def inverse(v: HostArray) -> HostArray:
            result = np.empty(v.shape, L.dtype)
            with FORKS_WAIT:
                result[order] = solve(L, v[order], lower=True)[0]
            return result

        return None if failed else inverse

    def _superlu(self, diagonal: HostArray) -> Callable[[HostArray], HostArray] | None:
        each = np.arange(len(diagonal) + 1, dtype=self._A.indices.dtype)
        A = self._A + csr_array((diagonal - self._A.diagonal().real, each[:-1], each))
        return superlu_inverse(A)


def superlu_inverse(A: csr_array) -> Callable[[HostArray], HostArray] | None:
    """Factorise with no pivoting. Return None if A is not positive definite."""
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
