"""Goes down the levels one by one, and hands each to the back end."""

import warnings
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_array

from ... import arrays
from ...arrays import HostArray
from ...backends.contract import Backend, Hints
from ...backends.formats.ordering import inverse
from ...backends.formats.slices import Slices
from ...backends.functions import zero
from ...backends.stages import KernelMatrix
from ...backends.sweep import IDENTITY, Linear, composed
from ...native import CompileError
from ...operators import Sparse
from ..contract import Ingredients
from .coarsening import Coarsening, Galerkin, Scalar
from .cycle import Level, Matrices, VCycle, smoother
from .level import HostLevel, Price
from .repeated import AcrossRanks, OnKnownPattern, Transfer
from .search.near_null import Finest
from .spread import Block, Unknowns
from .spread.borders import collection, extension

T = TypeVar("T")

#: A last level of up to this many unknowns is inverted. A larger one is only smoothed.
DIRECT = 1000
ROUNDED = Hints(may_round=True, irregular=True)
#: The price of storing a level, and of the step down from it.
STEP = Price(entry=28, row=120)


class HierarchyBuilder:
    """The levels so far, and the last on the host. Each matrix is let go once it is stored."""

    def __init__(self, given: Ingredients, finest: Finest, A: Linear) -> None:
        self._given, self._backend = given, given.workspace.backend
        self._host, self._scale = finest.level, finest.scale
        self._total = self._host.unknowns.total
        # An empty row's residual is zero in a consistent system, and must not be hidden otherwise.
        D = finest.level.D if finest.scale is None else finest.level.D * finest.scale**2
        D = np.where(D > 0, D, self._host.unknowns.space.peak(D) or 1)
        self._levels = [Level(smoother(A, self._finest_diagonal(D), share=1), self._host.A.nnz)]

    def coarsen(self, coarsening: Coarsening) -> None:
        reusable = coarsening if self._given.lasting and isinstance(coarsening, Galerkin) else None
        while step := self._try(coarsening.step):
            (P, columns), R, self._host = step
            del step
            self._host.charge(self._given.budget, STEP)
            prolong = _store(self._backend, P, ROUNDED)
            P = self._kept(P, prolong, reusable, columns)
            restrict = _store(self._backend, R, ROUNDED)
            R = self._kept(R, restrict, reusable, columns)
            A = self._store_level(None)
            transfer: Transfer | None = None
            if reusable and columns.alone:
                transfer = OnKnownPattern(reusable, P, R, self._host.A, self._slices(A))
            elif reusable:
                transfer = AcrossRanks(reusable, Block(P, columns), R)
            self._add(Matrices(A, restrict, prolong), columns, transfer)

    def repeat(self, earlier: list[tuple[Matrices, Transfer]]) -> None:
        """Go down as these coarse levels did, for a matrix of the same pattern."""
        for old, transfer in earlier:
            if (found := self._try(transfer.coarser)) is None:
                return
            self._host, columns = found
            self._add(old._replace(A=self._store_level(old.A)), columns, transfer)

    def cycle(self) -> VCycle:
        levels, scale, last = self._levels, self._scale, self._host.unknowns
        coarsest: Linear = levels[-1].smoother
        is_direct = last.total <= DIRECT and last.on_one_rank
        if is_direct and last.own:
            matrix = self._host.pseudo_inverse()
            if len(levels) == 1 and scale is not None:
                matrix *= np.outer(scale, scale)
            coarsest = _store(self._backend, matrix, Hints(irregular=True))
        elif is_direct:
            coarsest = IDENTITY  # on no rows
        elif self._given.optional and len(levels) == 1:
            raise ValueError("A does not coarsen")
        S = IDENTITY if scale is None else self._finest_diagonal(scale)
        return VCycle(levels, coarsest, S, self._backend.numbering())

    def _finest_diagonal(self, entries: HostArray) -> Linear:
        """The back end takes these in the caller's numbering."""
        order = self._backend.numbering()
        return _diagonal(self._backend, entries if order is None else entries[inverse(order)])

    def _kept(
        self, matrix: csr_array, stored: Linear, reusable: Galerkin | None, columns: Unknowns
    ) -> csr_array | Slices | None:
        """Return what an update needs of P or R. Only scalar weights outlast their rounding."""
        if isinstance(reusable, Scalar) and columns.alone:
            return self._slices(stored) or matrix
        return matrix if reusable else None

    def _slices(self, stored: Linear) -> Slices | None:
        """Those of a complex solve hold the real matrix of twice the size."""
        is_real = self._backend.dtype.kind != "c"
        return stored.slices if isinstance(stored, KernelMatrix) and is_real else None

    def _store_level(self, earlier: Linear | None) -> Linear:
        """`earlier` is the same level of an earlier matrix, and may have been rounded."""
        diagonal = self._host.diagonal
        least, greatest = diagonal.min(where=diagonal > 0, initial=1), diagonal.max(initial=1)
        fits = bool(least > 1e-25 and greatest < 1e25)
        hints = Hints(may_round=fits, irregular=True, like=earlier if fits else None)
        return _store(self._backend, self._host.A, hints)

    def _add(self, stored: Matrices, columns: Unknowns, transfer: Transfer | None) -> None:
        """`columns` are P's."""
        backend, unknowns = self._backend, self._host.unknowns
        A, D = composed(stored.A, extension(backend, unknowns)), _diagonal(backend, self._host.D)
        level = Level(
            smoother(A, D, share=columns.total / self._total),
            self._host.A.nnz,
            restrict=composed(collection(backend, columns), stored.R),
            prolong=composed(stored.P, extension(backend, columns)),
            reusable=(stored, transfer) if transfer else None,
        )
        self._levels.append(level)
        self._given.narrate(f"multigrid: level {len(self._levels)} has {columns.total:,} unknowns")

    def _try(self, step: Callable[[HostLevel], T]) -> T | None:
        """The set-up has no portable path. Without its loops, the cycle ends where it has got."""
        ranks = self._host.unknowns.space.ranks
        ranks.sum([])  # a rank's failure before the step is not to be passed over
        try:
            with ranks.together():
                return step(self._host)
        except CompileError as error:
            if self._given.optional:
                raise
            message = f"{error}\nMultigrid goes on with fewer levels, and so with more iterations."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            return None


def _diagonal(backend: Backend, entries: HostArray) -> Linear:
    return backend.diagonal(backend.place.take(entries, arrays.real_dtype(backend.dtype)))


def _store(backend: Backend, matrix: csr_array | HostArray, hints: Hints) -> Linear:
    if 0 in matrix.shape:  # a rank may have no part in a level
        return zero(backend, matrix.shape[0])
    entries = Sparse(csr_array(matrix), "M").at(backend.place, backend.dtype)
    return backend.store(entries, hints)
