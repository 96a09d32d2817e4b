"""Our own factor as M: the choice of its precision, and what is tried when it breaks down."""

from functools import partial

import numpy as np

from ... import arrays
from ...arrays import HOST, DType
from ...backends.formats.csr import Csr
from ...controls import Narrator
from ...native.kernels import Reals
from ...operators import Sparse
from .analysis import Analysis, Counts, Symbolic
from .factor import Factor
from .factorise import Scaled, factorise
from .raises import raises

#: A factor with fewer entries than this, or than so many for each of A's, is in double precision.
#: Single precision would save less than its further iterations cost.
SMALL, FILL = 2**22, 1.5
#: The bytes that a factor takes, with its zeros and its rows, over those of its entries.
OVERHEAD = 1.2
#: A solver that is kept is expected to make this many factorisations, or solves that cost as much.
KEPT = 2


def precision(A: Sparse, counts: Counts) -> DType:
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


def analysed(analysis: Analysis, dtype: DType, lasting: bool, narrate: Narrator) -> Symbolic:
    """Finish the analysis of a matrix of this dtype, unless its factor will not fit."""
    if analysis.dissection_pays(KEPT if lasting else 1):
        narrate("cholesky: ordering by nested dissection")
        analysis.dissect()
    HOST.require_memory(size(analysis.counts, single(dtype)), "M='cholesky'")
    return analysis.symbolic()


def factor_of(
    A: Sparse, diagonal: Reals, symbolic: Symbolic, first: DType, narrate: Narrator
) -> Factor | None:
    """Factorise in the precision `first`, and then in double, if there is room for that."""
    double = arrays.double(first)
    if HOST.has_room(size(symbolic.counts, double)):
        tries = [(double, by) for by in raises(A.dtype)]
    else:
        first = single(first)
        HOST.require_memory(size(symbolic.counts, first), "M='cholesky'")
        tries = [(first, by) for by in raises(first)]
    if (first, raises(A.dtype)[0]) not in tries:
        tries.insert(0, (first, raises(A.dtype)[0]))

    scale = 1 / np.sqrt(diagonal[symbolic.order])
    for dtype, by in tries:
        scaled = Scaled(Csr.of(A.entries), symbolic.order, symbolic.position, scale, 1 + by)
        report = partial(_report, narrate, symbolic.counts, dtype)
        if (values := factorise(symbolic, scaled, dtype, report)) is not None:
            return Factor(symbolic, values, scale)
    return None


def _report(narrate: Narrator, counts: Counts, dtype: DType, done: float) -> None:
    narrate(f"cholesky: factorising, {done:.0%} of {counts.entries:,.0f} entries in {dtype}")
