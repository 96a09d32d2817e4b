"""Goes down the levels one by one, and hands each to the back end."""

import warnings
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_array

from ... import arrays
from ...arrays import Array
from ...backends.contract import Backend, Hints
from ...backends.formats.ordering import inverse
from ...backends.formats.slices import Slices
from ...backends.functions import zero
from ...backends.stages import KernelMatrix
from ...backends.sweep import IDENTITY, Linear, composed
from ...native import CompileError
from ...native.kernels import Reals
from ...operators import Sparse
from ..contract import Ingredients
from .coarsening import Coarsening, Galerkin, Scalar
from .cycle import Kept, Level, Matrices, VCycle, smoother
from .grid import DIRECT, Grid
from .level import HostLevel
from .repeated import AcrossRanks, OnKnownPattern, Transfer
from .spread import Block, Unknowns
from .spread.borders import collection, extension

T = TypeVar("T")

ROUNDED = Hints(may_round=True, irregular=True)


class HierarchyBuilder:
    """The levels so far, and the last one's grid. Each matrix is let go once it is stored."""

    def __init__(self, given: Ingredients, A: Linear, finest: Grid, scale: Reals | None) -> None:
        """`finest` is the level of SAS, where S has the diagonal `scale`, or is the identity."""
        self._given, self._backend = given, given.workspace.backend
        self.last, self._scale = finest, scale
        self._total = finest.unknowns.total
        # An empty row's residual is zero in a consistent system, and must not be hidden otherwise.
        D = finest.D if scale is None else finest.D * scale**2
        D = finest.xp.where(D > 0, D, finest.unknowns.space.peak(D) or 1)
        self._levels = [Level(smoother(A, self._finest_diagonal(D), share=1), finest.A.nnz)]

    @property
    def _host(self) -> HostLevel:
        assert isinstance(self.last, HostLevel)
        return self.last

    def coarsen(self, coarsening: Coarsening) -> None:
        """Go down on the host."""
        reusable = coarsening if self._given.lasting and isinstance(coarsening, Galerkin) else None
        while step := self._try(coarsening.step):
            (P, columns), R, self.last = step
            del step
            self.last.charge(self._given.budget, self.last.STEP)
            prolong = self.store_transfer(P)
            P = self._kept(P, prolong, reusable, columns)
            restrict = self.store_transfer(R)
            R = self._kept(R, restrict, reusable, columns)
            A = self.store_last()
            transfer: Transfer | None = None
            if reusable and columns.alone:
                transfer = OnKnownPattern(reusable, P, R, self.last.A, self._slices(A))
            elif reusable:
                transfer = AcrossRanks(reusable, Block(P, columns), R)
            self.add(Matrices(A, restrict, prolong), columns, transfer)

    def repeat(self, earlier: list[tuple[Matrices, Transfer]]) -> None:
        """Go down on the host as these coarse levels did, for a matrix of the same pattern."""
        for old, transfer in earlier:
            if (found := self._try(transfer.coarser)) is None:
                return
            self.last, columns = found
            self.add(old._replace(A=self.store_last(old.A)), columns, transfer)

    def cycle(self) -> VCycle:
        levels, scale, last = self._levels, self._scale, self.last.unknowns
        coarsest: Linear = levels[-1].smoother
        is_direct = last.total <= DIRECT and last.on_one_rank
        if is_direct and last.own:
            matrix = self._host.pseudo_inverse()
            if len(levels) == 1 and scale is not None:
                matrix *= np.outer(scale, scale)
            coarsest = _store(self._backend, csr_array(matrix), Hints(irregular=True))
        elif is_direct:
            coarsest = IDENTITY  # on no rows
        elif self._given.optional and len(levels) == 1:
            raise ValueError("A does not coarsen")
        S = IDENTITY if scale is None else self._finest_diagonal(scale)
        return VCycle(levels, coarsest, S, self._backend.numbering())

    def _finest_diagonal(self, entries: Array) -> Linear:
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

    def store_transfer(self, matrix: csr_array) -> Linear:
        return _store(self._backend, matrix, ROUNDED)

    def store_last(self, earlier: Linear | None = None) -> Linear:
        """`earlier` is the same level of an earlier matrix, and may have been rounded."""
        diagonal = self.last.diagonal
        fits = not bool(((diagonal > 0) & (diagonal <= 1e-25) | (diagonal >= 1e25)).any())
        hints = Hints(may_round=fits, irregular=True, like=earlier if fits else None)
        return _store(self._backend, self.last.A, hints)

    def add(self, stored: Matrices, columns: Unknowns, kept: Kept | None) -> None:
        """Make the last grid a level of the cycle. `columns` are P's."""
        backend, unknowns = self._backend, self.last.unknowns
        A, D = composed(stored.A, extension(backend, unknowns)), _diagonal(backend, self.last.D)
        level = Level(
            smoother(A, D, share=columns.total / self._total),
            self.last.A.nnz,
            restrict=composed(collection(backend, columns), stored.R),
            prolong=composed(stored.P, extension(backend, columns)),
            reusable=(stored, kept) if kept else None,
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


def _diagonal(backend: Backend, entries: Array) -> Linear:
    return backend.diagonal(backend.place.take(entries, arrays.real_dtype(backend.dtype)))


def _store(backend: Backend, matrix: csr_array, hints: Hints) -> Linear:
    if 0 in matrix.shape:  # a rank may have no part in a level
        return zero(backend, matrix.shape[0])
    entries = Sparse(matrix, "M").at(backend.place, backend.dtype)
    return backend.store(entries, hints)
