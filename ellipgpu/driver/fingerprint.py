"""Notices that the caller has changed A in place, by one product with a seeded random vector."""

from .. import arrays
from ..arrays import Array
from ..backends.contract import Backend
from ..operators import Matrix, Operator, RowBlock, Sparse
from .fixed_rows import FixedRows


class Fingerprint:
    def __init__(self, backend: Backend, A: Operator, rows: int, fixed: FixedRows | None) -> None:
        self._backend, self._A, self._rows, self._fixed = backend, A, rows, fixed
        self._then = self._product()

    def matches(self) -> bool:
        """A GPU's sums come in no fixed order, so rounding errors are allowed for."""
        xp, then, now = self._backend.place.xp, self._then, self._product()
        peak = arrays.peak(self._fixed.on_free(then) if self._fixed else then)
        noise = 1e-13
        if not isinstance(self._A, Matrix):  # whose product is in double precision
            noise = max(noise, 32 * arrays.epsilon(self._backend.dtype))
        same = xp.abs(now - then) <= 1e-9 * xp.abs(then) + noise * peak
        return not self._A.space.any(not bool(xp.all(same | ~xp.isfinite(then))))

    def _product(self) -> Array:
        backend, place = self._backend, self._backend.place
        v = arrays.cast(self._A.space.random(self._rows, place), backend.dtype)
        return backend.residual(self._A, v, place.zeros(self._rows, place.wide(backend.dtype))).r


class Pattern:
    """A copy of a sparse matrix's indices. A dense matrix has none: its zeros may lie anywhere."""

    def __init__(self, A: Matrix) -> None:
        self._indices = list(map(arrays.copy, _indices(A)))

    def is_that_of(self, A: Matrix) -> bool:
        """Tell whether it is so on every rank."""
        ours, theirs = self._indices, _indices(A)
        alike = bool(theirs) and [part.shape for part in theirs] == [part.shape for part in ours]
        alike = alike and all(bool((u == v).all()) for u, v in zip(theirs, ours, strict=True))
        return not A.space.any(not alike)


def _indices(A: Matrix) -> list[Array]:
    indices = [A.entries.indptr, A.entries.indices] if isinstance(A, Sparse) else []
    if isinstance(A, RowBlock):
        indices += [A.halo.starts, A.halo.ghosts, A.boundary, A.coupling.indptr, A.coupling.indices]
    return indices
