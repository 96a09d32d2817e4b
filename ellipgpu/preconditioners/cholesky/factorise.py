"""The numerical factorisation, left-looking (Ng and Peyton, 1993).

A panel takes its entries of A, subtracts each earlier panel's update, and is then factorised. One
thread does all of that, in a fixed order, so the bits do not depend on which thread it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...arrays import DType, HostArray
from ...backends.formats.csr import Csr
from ...native import VectorLoop, side_by_side
from ...native.intrinsics import acquire, at, fortran, jump, release, sqrt
from ...native.kernels import Integers, Reals
from ...native.team import yield_address
from ..blas_use import affordable, one_thread_each
from .analysis import Symbolic
from .blas import ADJOINT, LOWER, NO, RIGHT, BlasAddresses, routines
from .schedule import Tasks
from .supernodes import WIDEST, Panels, Updates

#: An update is formed this many rows at a time, so that it stays in the cache.
CHUNK = 512
#: Below this many multiplications, a call of BLAS costs more than it saves.
BLAS_PAYS = 1500
#: Python regains control after about this many flops on each thread, to see Ctrl-C.
ROUND = 2e10
#: A panel's states.
PENDING, DONE, FAILED = range(3)


class Scaled(NamedTuple):
    """SAS in L's numbering, where S is the diagonal matrix `scale`, with another `diagonal`."""

    A: Csr
    #: L's column j is A's order[j], and A's column j is L's position[j].
    order: Integers
    position: Integers
    scale: Reals
    diagonal: Reals


class _Shared(NamedTuple):
    L: HostArray
    state: Integers
    #: The number of the next task, and the address of the call that gives up a thread's turn.
    claimed: Integers
    pause: int
    #: Entries below this are set to zero. Their products would be subnormal, and so very slow.
    negligible: float


class _Private(NamedTuple):
    #: The place in the panel at hand of each of its rows, and of each row of an update.
    place: Integers
    target: Integers
    #: Room for a chunk of an update, and for LAPACK's verdict.
    product: HostArray
    info: Integers


def factorise(
    symbolic: Symbolic, A: Scaled, dtype: DType, report: Callable[[float], None]
) -> HostArray | None:
    """Return L's entries, or None if a pivot is not positive. `report` hears of the share done."""
    panels, tasks, threads = symbolic.panels, symbolic.tasks, symbolic.threads
    negligible = float(np.finfo(dtype).tiny) ** 0.5 if dtype.char in "fF" else 0.0
    L, state = np.empty(panels.offset[-1], dtype), np.zeros(len(panels.height), np.int64)
    shared = _Shared(L, state, np.zeros(1, np.int64), yield_address(), negligible)
    plan = (panels, symbolic.updates, tasks, A, routines(dtype), shared)
    rooms = [_private(symbolic, dtype) for _ in range(min(threads, len(tasks.work)))]
    loops = [_take_tasks.bind(*plan, own, 0) for own in rooms]
    loops = loops[: affordable(len(loops))]

    done, count, first = tasks.work.cumsum(), len(tasks.work), 0
    while first < count:
        end = int(done.searchsorted(done[first] + len(loops) * ROUND))
        end = min(max(end, first + len(loops)), count)
        shared.claimed[0] = first
        with one_thread_each():
            outcomes = side_by_side([loop.ending_in(end) for loop in loops])
        if FAILED in outcomes:
            return None
        first = end
        if end < count:
            report(done[end - 1] / done[-1])
    return L


def _private(symbolic: Symbolic, dtype: DType) -> _Private:
    tallest = int(symbolic.panels.height.max())
    place, target = np.empty(len(symbolic.order), np.int32), np.empty(tallest, np.int32)
    product = np.empty(min(tallest, CHUNK) * min(tallest, WIDEST), dtype)
    return _Private(place, target, product, np.zeros(1, np.int64))


@VectorLoop
def _take_tasks(
    panels: Panels,
    updates: Updates,
    tasks: Tasks,
    A: Scaled,
    blas: BlasAddresses,
    shared: _Shared,
    own: _Private,
    end: int,
) -> int:
    """Claim tasks in their order, up to `end`. A panel fails if one that updates it has failed."""
    jump(blas.limit_threads, 1, 0)
    outcome = DONE
    while True:
        task = release(shared.claimed, 0, 1)
        if task >= end:
            return outcome
        for p in range(tasks.first[task], tasks.end[task]):
            if outcome == DONE:
                outcome = _make_panel(panels, updates, A, blas, shared, own, p)
            release(shared.state, p, outcome)


def _make_panel(
    panels: Panels,
    updates: Updates,
    A: Scaled,
    blas: BlasAddresses,
    shared: _Shared,
    own: _Private,
    p: int,
) -> int:
    panel, rows = at(shared.L, panels.offset[p]), at(panels.rows, panels.row_start[p])
    height, width = panels.height[p], panels.first[p + 1] - panels.first[p]
    for i in range(height):
        own.place[rows[i]] = i
    _assemble(A, own.place, panel, panels.first[p], height, width)

    for u in range(updates.start[p], updates.start[p + 1]):
        source, top = updates.source[u], updates.top[u]
        while acquire(shared.state, source) == PENDING:
            jump(shared.pause, 0, 0)
        if shared.state[source] == FAILED:
            return FAILED
        rows, stride = at(panels.rows, panels.row_start[source] + top), panels.height[source]
        for i in range(stride - top):
            own.target[i] = own.place[rows[i]]
        B = at(shared.L, panels.offset[source] + top)
        m, n, k = stride - top, updates.span[u], panels.first[source + 1] - panels.first[source]
        if k <= 4 or m * n * k < BLAS_PAYS:
            _update_directly(blas, own.target, (panel, height), (B, stride), m, n, k)
        else:
            _update_by_blas(blas, own, (panel, height), (B, stride), m, n, k)

    if not _factorise_panel(blas, own.info, panel, height, width):
        return FAILED
    for i in range(height * width):
        size = abs(panel[i].real) + abs(panel[i].imag)
        panel[i] = blas.zero[0] if size < shared.negligible else panel[i]
    return DONE


def _assemble(
    scaled: Scaled, place: Integers, panel: HostArray, first: int, height: int, width: int
) -> None:
    for i in range(height * width):
        panel[i] = 0
    A = scaled.A
    for c in range(width):
        j, column = first + c, at(panel, c * height)
        for k in range(A.indptr[scaled.order[j]], A.indptr[scaled.order[j] + 1]):
            i = scaled.position[A.indices[k]]
            if i > j:
                column[place[i]] += A.data[k].conjugate() * scaled.scale[i] * scaled.scale[j]
        column[c] = scaled.diagonal[j]


#: A matrix in Fortran's order: where it starts, and the distance between its columns.
Block = tuple[HostArray, int]


def _update_directly(
    blas: BlasAddresses, target: Integers, into: Block, source: Block, m: int, n: int, k: int
) -> None:
    """Subtract B·B[:n]ᴴ, where B is m × k, from the `target` rows and columns.

    It takes four of B's columns at a time. Where fewer are left, the last is repeated, times zero.
    """
    (panel, height), (B, stride), zero = into, source, blas.zero[0]
    for c in range(0, k, 4):
        B0, B1 = at(B, c * stride), at(B, min(c + 1, k - 1) * stride)
        B2, B3 = at(B, min(c + 2, k - 1) * stride), at(B, min(c + 3, k - 1) * stride)
        for j in range(n):
            b0, b1 = B0[j].conjugate(), B1[j].conjugate() if c + 1 < k else zero
            b2 = B2[j].conjugate() if c + 2 < k else zero
            b3 = B3[j].conjugate() if c + 3 < k else zero
            column = at(panel, target[j] * height)
            for i in range(j, m):
                column[target[i]] -= B0[i] * b0 + B1[i] * b1 + B2[i] * b2 + B3[i] * b3


def _update_by_blas(
    blas: BlasAddresses, own: _Private, into: Block, source: Block, m: int, n: int, k: int
) -> None:
    """Likewise. If the rows have no gaps between them, BLAS subtracts the product in place."""
    (panel, height), (B, stride), target = into, source, own.target
    if target[m - 1] - target[0] == m - 1:
        C = at(panel, target[0] * (height + 1))
        minus, one = blas.minus_one, blas.one
        fortran(blas.herk, LOWER, NO, n, k, minus, B, stride, one, C, height)
        below = at(B, n)
        fortran(
            blas.gemm,
            NO,
            ADJOINT,
            m - n,
            n,
            k,
            minus,
            below,
            stride,
            B,
            stride,
            one,
            at(C, n),
            height,
        )
        return
    C, one, zero = own.product, blas.one, blas.zero
    for first in range(0, m, CHUNK):
        rows = min(CHUNK, m - first)
        fortran(
            blas.gemm, NO, ADJOINT, rows, n, k, one, at(B, first), stride, B, stride, zero, C, rows
        )
        for j in range(n):
            column, product = at(panel, target[j] * height), at(C, j * rows - first)
            for i in range(max(first, j), first + rows):
                column[target[i]] -= product[i]


def _factorise_panel(
    blas: BlasAddresses, info: Integers, panel: HostArray, height: int, width: int
) -> bool:
    """Tell whether every pivot was positive."""
    if height * width * width >= 4 * BLAS_PAYS:
        fortran(blas.potrf, LOWER, width, panel, height, info)
        below, rows = at(panel, width), height - width
        fortran(
            blas.trsm,
            RIGHT,
            LOWER,
            ADJOINT,
            NO,
            rows,
            width,
            blas.one,
            panel,
            height,
            below,
            height,
        )
        return info[0] == 0 and panel[(width - 1) * (height + 1)].real > 0  # LAPACK may miss NaN
    for j in range(width):
        column = at(panel, j * height)
        for c in range(j):
            earlier = at(panel, c * height)
            multiple = earlier[j].conjugate()
            for i in range(j, height):
                column[i] -= earlier[i] * multiple
        if not column[j].real > 0:
            return False
        column[j] = 1 / sqrt(column[j].real)
        reciprocal = column[j]
        for i in range(j + 1, height):
            column[i] *= reciprocal
        column[j] = 1 / reciprocal.real
    return True
