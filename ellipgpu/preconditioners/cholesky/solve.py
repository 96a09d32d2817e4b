"""Solves with the factor, for one vector.

The arithmetic is in double precision whatever L's is, which costs nothing, since the time goes into
reading L. So M is symmetric and linear to the iteration's own precision, as CG needs it to be.
"""

from typing import NamedTuple

from ...arrays import HostArray
from ...native import VectorLoop
from ...native.intrinsics import at
from ...native.kernels import Integers, Reals
from .supernodes import Panels


class Lower(NamedTuple):
    """L, where LLᴴ = SAS. Its column j is A's order[j], and S is the diagonal matrix `scale`."""

    panels: Panels
    values: HostArray
    order: Integers
    scale: Reals


class Share(NamedTuple):
    """A thread's panels. So that it can work alone, it has a copy of the trunk's rows of x."""

    first: int
    end: int
    #: The trunk's first row, and how much further on in x the copy is.
    trunk: int
    shift: int


@VectorLoop
def forward(L: Lower, share: Share, b: HostArray, x: HostArray, t: HostArray) -> int:
    """Solve Lx = Sb, where x starts as zero. `t` has room for a panel's rows.

    Columns go four at a time. Where fewer are left, the last is repeated, times zero.
    """
    panels = L.panels
    for p in range(share.first, share.end):
        first, height = panels.first[p], panels.height[p]
        width, panel = panels.first[p + 1] - first, at(L.values, panels.offset[p])
        for i in range(width):
            t[i] = x[first + i] + L.scale[first + i] * b[L.order[first + i]]
        for i in range(width, height):
            t[i] = 0
        for c in range(0, width, 4):
            end = min(c + 4, width)
            for j in range(c, end):
                x[first + j] = known = t[j] * (1 / panel[j * height + j].real)
                for i in range(j + 1, end):
                    t[i] -= panel[j * height + i] * known
            L0, L1, L2, L3 = _four_columns(panel, height, c, end)
            x0, x1 = x[first + c], x[first + c + 1] if c + 1 < end else 0
            x2, x3 = x[first + c + 2] if c + 2 < end else 0, x[first + c + 3] if c + 3 < end else 0
            for i in range(end, height):
                t[i] -= L0[i] * x0 + L1[i] * x1 + L2[i] * x2 + L3[i] * x3
        rows = at(panels.rows, panels.row_start[p])
        for i in range(width, height):
            x[rows[i] + share.shift * (rows[i] >= share.trunk)] += t[i]
    return 0


@VectorLoop
def backward(L: Lower, share: Share, result: HostArray, x: HostArray, t: HostArray) -> int:
    """Overwrite x by the solution of Lᴴy = x, and write Sy to `result` in A's numbering."""
    panels = L.panels
    for p in range(share.end - 1, share.first - 1, -1):
        first, height = panels.first[p], panels.height[p]
        width, panel = panels.first[p + 1] - first, at(L.values, panels.offset[p])
        rows = at(panels.rows, panels.row_start[p])
        for i in range(height):
            t[i] = x[rows[i]]
        for c in range((width - 1) // 4 * 4, -1, -4):
            end = min(c + 4, width)
            L0, L1, L2, L3 = _four_columns(panel, height, c, end)
            s0 = s1 = s2 = s3 = 0 * t[0]
            for i in range(end, height):
                s0 += L0[i].conjugate() * t[i]
                s1 += L1[i].conjugate() * t[i]
                s2 += L2[i].conjugate() * t[i]
                s3 += L3[i].conjugate() * t[i]
            sums = at(t, height)
            sums[0], sums[1], sums[2], sums[3] = s0, s1, s2, s3
            for j in range(end - 1, c - 1, -1):
                rest = t[j] - sums[j - c]
                for i in range(j + 1, end):
                    rest -= panel[j * height + i].conjugate() * t[i]
                x[first + j] = t[j] = rest * (1 / panel[j * height + j].real)
                result[L.order[first + j]] = L.scale[first + j] * t[j]
    return 0


def _four_columns(
    panel: HostArray, height: int, c: int, end: int
) -> tuple[HostArray, HostArray, HostArray, HostArray]:
    return (
        at(panel, c * height),
        at(panel, min(c + 1, end - 1) * height),
        at(panel, min(c + 2, end - 1) * height),
        at(panel, (end - 1) * height),
    )
