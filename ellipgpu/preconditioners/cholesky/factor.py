"""Our own factor as M: its precision, what is tried when it breaks down, and the solves with it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise

import numpy as np

from ... import arrays
from ...arrays import HOST, DType, HostArray
from ...backends.formats.csr import Csr, plain
from ...controls import Narrator
from ...native import Loop, side_by_side
from ...native.kernels import Argument, Reals
from ...operators import Sparse
from ..blas_use import calling_blas, one_thread_each
from . import solve, solve_block
from .analysis import Analysis, Counts, Simplicial, Symbolic
from .blas import routines
from .factorise import Scaled, factorise
from .simplicial import SimplicialFactor, simplicial_factor
from .solve import Lower, Share
from .supernodes import WIDEST

#: A factor with fewer entries than this, or than so many for each of A's, is in double precision.
#: Single precision would save less than its further iterations cost.
SMALL, FILL = 2**22, 1.5
#: The bytes that a factor takes, with its zeros and its rows, over those of its entries.
OVERHEAD = 1.2
#: A solver that is kept is expected to make this many factorisations, or solves that cost as much.
KEPT = 2


class SupernodalFactor:
    """A finished factor, which solves with the shares of its tree side by side."""

    def __init__(self, symbolic: Symbolic, values: HostArray, scale: Reals) -> None:
        panels, cuts = symbolic.panels, symbolic.shares.tolist()
        self.symbolic, self.L = symbolic, Lower(panels, values, symbolic.order, scale)
        self._dtype, self._tallest = arrays.double(values.dtype), int(panels.height.max())
        trunk = int(panels.first[cuts[-1]])
        size, runs = len(scale) - trunk, [run for run in pairwise(cuts) if run[0] < run[1]]
        self._shares = [Share(*run, trunk, (k + 1) * size) for k, run in enumerate(runs)]
        self._trunk = Share(cuts[-1], len(panels.height), trunk, 0)

    def solve(self, b: HostArray) -> HostArray:
        """Return A⁻¹b in double precision, for a vector or a block of columns."""
        b = plain(b, self._dtype.type)
        if not b.size:
            return b.copy()
        if b.ndim == 1:
            room = partial(np.empty, self._tallest + 4, b.dtype)
            return self._backward(solve.backward, self._forward(solve.forward, b, room), room)
        with self._sharing_blas():
            block_room = partial(self._room, b.shape[1])
            Y = self._forward(solve_block.forward, b, block_room)
            return self._backward(solve_block.backward, Y, block_room)

    def correlate(self, Z: HostArray) -> HostArray:
        Y, room = np.array(Z, self._dtype, order="C"), partial(self._room, Z.shape[1])
        with self._sharing_blas():
            return self._backward(solve_block.backward, Y, room)

    def log_determinant(self) -> float:
        """det A = Π (Lⱼⱼ/Sⱼⱼ)²."""
        panels, scale = self.L.panels, self.L.scale
        panel = np.arange(len(panels.height)).repeat(np.diff(panels.first))
        within = np.arange(len(scale)) - panels.first[panel]
        diagonal = self.L.values[panels.offset[panel] + within * (panels.height[panel] + 1)]
        return 2 * float(np.log(diagonal.real / scale).sum())

    @contextmanager
    def _sharing_blas(self) -> Iterator[None]:
        with calling_blas(max(len(self._shares), 1)), one_thread_each():
            yield

    def _room(self, k: int) -> solve_block.Room:
        panel, rows = (np.empty(self._tallest * width, self._dtype) for width in (WIDEST, k))
        return solve_block.Room(panel, rows, k, routines(self._dtype))

    def _forward(self, forward: Loop, b: HostArray, room: Callable[[], Argument]) -> HostArray:
        """Return L⁻¹Sb, in L's numbering."""
        L, shares, trunk, n = self.L, self._shares, self._trunk, len(b)
        y = np.zeros((n + len(shares) * (n - trunk.trunk), *b.shape[1:]), b.dtype)
        if shares:
            side_by_side([forward.bind(L, share, b, y, room()) for share in shares])
        for share in shares:
            y[trunk.trunk : n] += y[trunk.trunk + share.shift : n + share.shift]
        forward(L, trunk, b, y, room())
        return y[:n]

    def _backward(self, backward: Loop, y: HostArray, room: Callable[[], Argument]) -> HostArray:
        """Return SL⁻ᴴy, in A's numbering. y is overwritten."""
        L, shares, x = self.L, self._shares, np.empty_like(y)
        backward(L, self._trunk, x, y, room())
        if shares:
            side_by_side([backward.bind(L, share, x, y, room()) for share in shares])
        return x


def first_precision(A: Sparse, counts: Counts) -> DType:
    """Return the precision to try first."""
    double = arrays.double(A.dtype)
    if counts.entries < max(SMALL, FILL * A.stored):
        return double
    # Under a dominant diagonal, L's entries and x's decay far past single precision's range.
    return double if A.dtype == double and A.sample.dominant else single(double)


def single(dtype: DType) -> DType:
    return np.dtype(dtype.char.translate(str.maketrans("dD", "fF")))


def size(counts: Counts, dtype: DType) -> float:
    return OVERHEAD * counts.entries * dtype.itemsize


def analysed(
    analysis: Analysis, dtype: DType, lasting: bool, narrate: Narrator
) -> Symbolic | Simplicial:
    """Finish the analysis of a matrix of this dtype, unless its factor will not fit."""
    if analysis.dissection_pays(KEPT if lasting else 1):
        narrate("cholesky: ordering by nested dissection")
        analysis.dissect()
    HOST.require_memory(size(analysis.counts, single(dtype)), "M='cholesky'")
    return analysis.layout()


def precisions(symbolic: Symbolic | Simplicial, first: DType) -> list[DType]:
    """Return those to try: the `first`, and then double, if there is room for that."""
    double = arrays.double(first)
    lowest = single(first)
    if isinstance(symbolic, Simplicial):
        first = lowest = double  # its indices take as much room as single precision would
    if HOST.has_room(size(symbolic.counts, double)):
        return [first, double]
    HOST.require_memory(size(symbolic.counts, lowest), "M='cholesky'")
    return [lowest]


def factor_of(
    A: Csr,
    diagonal: Reals,
    symbolic: Symbolic | Simplicial,
    narrate: Narrator,
    dtype: DType,
    shift: float,
) -> SupernodalFactor | SimplicialFactor | None:
    """Factorise A with this diagonal times 1 + `shift`, unless that is not positive definite."""
    diagonal = diagonal[symbolic.order]
    scale = np.ldexp(1.0, -(np.frexp(diagonal)[1] // 2))  # powers of two, which round nothing
    diagonal = diagonal * scale * scale * (1 + shift)
    scaled = Scaled(A, symbolic.order, symbolic.position, scale, diagonal)
    if isinstance(symbolic, Simplicial):
        return simplicial_factor(symbolic, scaled, dtype)
    values = factorise(symbolic, scaled, dtype, partial(_report, narrate, symbolic.counts, dtype))
    return None if values is None else SupernodalFactor(symbolic, values, scale)


def _report(narrate: Narrator, counts: Counts, dtype: DType, done: float) -> None:
    narrate(f"cholesky: factorising, {done:.0%} of {counts.entries:,.0f} entries in {dtype}")
