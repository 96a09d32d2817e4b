"""Solves with the factor for a block of k columns, in double precision, reading L once for all.

The block has C's order, so BLAS sees its transpose, and takes each triangle from the right.
"""

from typing import NamedTuple

from ...arrays import HostArray
from ...native import VectorLoop
from ...native.intrinsics import at, fortran, jump
from .blas import LOWER, NO, RIGHT, TRANSPOSE, BlasAddresses
from .solve import Lower, Share

#: A panel with fewer columns is not worth a call of BLAS.
NARROW = 5


class Room(NamedTuple):
    """Space for a panel in double precision, and for its rows of the block."""

    panel: HostArray
    rows: HostArray
    k: int
    blas: BlasAddresses


@VectorLoop
def forward(L: Lower, share: Share, B: HostArray, X: HostArray, room: Room) -> int:
    """Solve LX = SB, where X starts as zero."""
    panels, k, blas = L.panels, room.k, room.blas
    jump(blas.limit_threads, 1, 0)
    for p in range(share.first, share.end):
        first, height = panels.first[p], panels.height[p]
        width, panel = panels.first[p + 1] - first, at(L.values, panels.offset[p])
        rows, own = at(panels.rows, panels.row_start[p]), at(X, first * k)
        for j in range(width):
            _add(at(own, j * k), L.scale[first + j], at(B, L.order[first + j] * k), k)
        if width < NARROW:
            for j in range(width):
                column, known = at(panel, j * height), at(own, j * k)
                _set(known, 1 / column[j].real, known, k)
                for i in range(j + 1, height):
                    _add(at(X, _row(share, rows[i]) * k), -column[i], known, k)
            continue
        wide, one, below = room.panel, blas.one, height - width
        for i in range(height * width):
            wide[i] = panel[i]
        fortran(blas.trsm, RIGHT, LOWER, TRANSPOSE, NO, k, width, one, wide, height, own, k)
        L21, T = at(wide, width), room.rows
        fortran(
            blas.gemm, NO, TRANSPOSE, k, below, width, one, own, k, L21, height, blas.zero, T, k
        )
        for i in range(below):
            _add(at(X, _row(share, rows[width + i]) * k), -1.0, at(T, i * k), k)
    return 0


@VectorLoop
def backward(L: Lower, share: Share, result: HostArray, X: HostArray, room: Room) -> int:
    """Overwrite X by the solution of LᴴY = X, and write SY to `result` in A's numbering."""
    panels, k, blas = L.panels, room.k, room.blas
    jump(blas.limit_threads, 1, 0)
    for p in range(share.end - 1, share.first - 1, -1):
        first, height = panels.first[p], panels.height[p]
        width, panel = panels.first[p + 1] - first, at(L.values, panels.offset[p])
        rows, own = at(panels.rows, panels.row_start[p]), at(X, first * k)
        if width < NARROW:
            for j in range(width - 1, -1, -1):
                column, unknown = at(panel, j * height), at(own, j * k)
                for i in range(j + 1, height):
                    _add(unknown, -column[i].conjugate(), at(X, rows[i] * k), k)
                _set(unknown, 1 / column[j].real, unknown, k)
        else:
            wide, one, below = room.panel, blas.one, height - width
            for i in range(height * width):
                wide[i] = panel[i].conjugate()
            L21, T = at(wide, width), room.rows
            for i in range(below):
                _set(at(T, i * k), 1.0, at(X, rows[width + i] * k), k)
            fortran(
                blas.gemm, NO, NO, k, width, below, blas.minus_one, T, k, L21, height, one, own, k
            )
            fortran(blas.trsm, RIGHT, LOWER, NO, NO, k, width, one, wide, height, own, k)
        for j in range(width):
            _set(at(result, L.order[first + j] * k), L.scale[first + j], at(own, j * k), k)
    return 0


def _row(share: Share, i: int) -> int:
    return i + share.shift if i >= share.trunk else i


def _set(y: HostArray, multiple: float, x: HostArray, k: int) -> None:
    for c in range(k):
        y[c] = multiple * x[c]


def _add(y: HostArray, multiple: float, x: HostArray, k: int) -> None:
    for c in range(k):
        y[c] += multiple * x[c]
