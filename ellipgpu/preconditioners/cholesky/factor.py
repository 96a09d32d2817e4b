"""Our own factor as M: its precision, what is tried when it breaks down, and the solves with it."""

from collections.abc import Callable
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
        if b.ndim == 1:
            room = partial(np.empty, self._tallest + 4, b.dtype)
            return self._substitute(solve.forward, solve.backward, b, room)
        with calling_blas(max(len(self._shares), 1)), one_thread_each():
            block_room = partial(self._room, b.shape[1])
            return self._substitute(solve_block.forward, solve_block.backward, b, block_room)

    def _room(self, k: int) -> solve_block.Room:
        panel, rows = (np.empty(self._tallest * width, self._dtype) for width in (WIDEST, k))
        return solve_block.Room(panel, rows, k, routines(self._dtype))

    def _substitute(
        self, forward: Loop, backward: Loop, b: HostArray, room: Callable[[], Argument]
    ) -> HostArray:
        L, shares, trunk, n = self.L, self._shares, self._trunk, len(b)
        x = np.zeros((n + len(shares) * (n - trunk.trunk), *b.shape[1:]), b.dtype)
        result = np.empty_like(b)
        if not b.size:
            return result
        if shares:
            side_by_side([forward.bind(L, share, b, x, room()) for share in shares])
        for share in shares:
            x[trunk.trunk : n] += x[trunk.trunk + share.shift : n + share.shift]
        forward(L, trunk, b, x, room())
        backward(L, trunk, result, x, room())
        if shares:
            side_by_side([backward.bind(L, share, result, x, room()) for share in shares])
        return result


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
