"""Goes down the levels one by one, and hands each to the back end."""

import warnings
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_array

from ... import arrays
from ...arrays import HostArray
from ...backends.contract import Backend
from ...backends.formats.ordering import inverse
from ...backends.formats.slices import Slices
from ...backends.sweep import Linear
from ...native import CompileError
from ...operators import Sparse
from ..ingredients import Ingredients
from .coarsening import Classical, Coarsening, Galerkin
from .cycle import Level, VCycle, smoother
from .level import HostLevel
from .repeated import Reusable, Transfer

T = TypeVar("T")

#: A last level of up to this many unknowns is inverted. A larger one is only smoothed.
DIRECT = 1000


class Descent:
    """The levels so far, and the last on the host. Each matrix is let go once it is stored."""

    def __init__(self, given: Ingredients, host: HostLevel, A: Linear) -> None:
        self._given, self._backend = given, given.workspace.backend
        self._host = host
        # An empty row's residual is zero in a consistent system, and must not be hidden otherwise.
        D = np.where(host.D > 0, host.D, host.D.max() or 1)
        if self._backend.order is not None:
            D = D[inverse(self._backend.order)]
        self._levels = [Level(smoother(A, _diagonal(self._backend, D), A.rows))]
        #: None unless an update may follow.
        self._transfers: list[Transfer] | None = None

    def coarsen(self, coarsening: Coarsening) -> None:
        backend = self._backend
        reusable = coarsening if self._given.lasting and isinstance(coarsening, Galerkin) else None
        transfers = []
        while step := self._try(coarsening.step):
            P, R, self._host = step
            del step
            prolong = _store(backend, P)
            P = self._kept(P, prolong, reusable)
            restrict = _store(backend, R)
            R = self._kept(R, restrict, reusable)
            A = _store_level(backend, self._host, None)
            if reusable:
                transfers.append(Transfer(reusable, P, R, self._host.A, backend.slices_of(A)))
            self._add(A, restrict, prolong)
        if reusable:
            self._transfers = transfers

    def repeat(self, earlier: Reusable) -> None:
        self._transfers = []
        for transfer, level in zip(earlier.transfers, earlier.levels[1:], strict=True):
            if (coarse := self._try(transfer.coarser)) is None:
                return
            self._host = coarse
            self._transfers.append(transfer)
            A = _store_level(self._backend, coarse, level.smoother.A)
            self._add(A, level.restrict, level.prolong)

    def cycle(self) -> VCycle:
        levels = self._levels
        coarsest: Linear = levels[-1].smoother
        if coarsest.rows <= DIRECT:
            coarsest = _store(self._backend, self._host.pseudo_inverse(), rough=False)
        elif self._given.optional and len(levels) == 1:
            raise ValueError("A does not coarsen")
        if self._transfers is None:
            return VCycle(levels, coarsest)
        return Reusable(levels, coarsest, self._transfers)

    def _kept(
        self, matrix: csr_array, stored: Linear, reusable: Galerkin | None
    ) -> csr_array | Slices | None:
        """Return what an update needs of P or R. Only classical weights outlast their rounding."""
        if isinstance(reusable, Classical):
            return self._backend.slices_of(stored) or matrix
        return matrix if reusable else None

    def _add(self, A: Linear, restrict: Linear, prolong: Linear) -> None:
        D, n = _diagonal(self._backend, self._host.D), self._levels[0].smoother.rows
        self._levels.append(Level(smoother(A, D, n), restrict, prolong))
        self._given.narrate(f"multigrid: level {len(self._levels)} has {A.rows:,} unknowns")

    def _try(self, step: Callable[[HostLevel], T]) -> T | None:
        """The set-up has no portable path. Without its loops, the cycle ends where it has got."""
        try:
            return step(self._host)
        except CompileError as error:
            if self._given.optional:
                raise
            message = f"{error}\nMultigrid goes on with fewer levels, and so with more iterations."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            return None


def _store_level(backend: Backend, level: HostLevel, earlier: Linear | None) -> Linear:
    """`earlier` is the same level of an earlier matrix, and may have been rounded."""
    rough = _fits_single(level)
    if earlier and rough:
        entries = Sparse(level.A, "M").at(backend.place, backend.dtype)
        if stored := backend.store_like(earlier, entries):
            return stored
    return _store(backend, level.A, hermitian=True, rough=rough)


def _fits_single(level: HostLevel) -> bool:
    least = level.diagonal.min(where=level.diagonal > 0, initial=1)
    return bool(least > 1e-25 and level.diagonal.max() < 1e25)


def _diagonal(backend: Backend, entries: HostArray) -> Linear:
    return backend.diagonal(backend.place.take(entries, arrays.real_dtype(backend.dtype)))


def _store(
    backend: Backend, matrix: csr_array | HostArray, *, hermitian: bool = False, rough: bool = True
) -> Linear:
    entries = Sparse(csr_array(matrix), "M").at(backend.place, backend.dtype)
    return backend.store(entries, hermitian=hermitian, rough=rough)
