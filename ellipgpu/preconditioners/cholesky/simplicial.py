"""A factor with short columns, made a row at a time: the up-looking method."""

from typing import NamedTuple

import numpy as np

from ...arrays import DType, HostArray
from ...backends.formats.csr import plain
from ...native import Loop
from ...native.intrinsics import sqrt
from ...native.kernels import Integers, Reals
from .analysis import Simplicial
from .factorise import Scaled


class _Columns(NamedTuple):
    """L, where LLᴴ = SAS. Below the diagonal, column j lies from start[j] up to end[j]."""

    start: Integers
    end: Integers
    rows: Integers
    values: HostArray
    #: 1/Lⱼⱼ.
    reciprocals: Reals
    size: int


class SimplicialFactor(NamedTuple):
    symbolic: Simplicial
    L: _Columns
    scale: Reals

    def solve(self, b: HostArray) -> HostArray:
        """Return A⁻¹b in double precision, for a vector or a block of columns."""
        return self._substitute(b, forward=True)

    def correlate(self, Z: HostArray) -> HostArray:
        return self._substitute(Z, forward=False)

    def log_determinant(self) -> float:
        """det A = Π (Lⱼⱼ/Sⱼⱼ)²."""
        return -2 * float(np.log(self.L.reciprocals * self.scale).sum())

    def _substitute(self, b: HostArray, forward: bool) -> HostArray:
        b = plain(b, self.L.values.dtype.type)
        result, x, columns = np.empty_like(b), np.empty(len(b), b.dtype), b.size // len(b)
        _substitute(self.L, self.symbolic.order, self.scale, b, result, x, columns, int(forward))
        return result


def simplicial_factor(symbolic: Simplicial, A: Scaled, dtype: DType) -> SimplicialFactor | None:
    """Return None if a pivot is not positive."""
    start, n = symbolic.start, len(symbolic.order)
    rows, values = np.empty(start[-1], np.int32), np.empty(start[-1], dtype)
    L = _Columns(start, start.copy(), rows, values, np.empty(n), n)
    stack, seen = np.empty((2, n), np.int32)
    is_definite = _up_looking(A, symbolic.parent, L, np.zeros(n, dtype), stack, seen)
    return SimplicialFactor(symbolic, L, A.scale) if is_definite else None


@Loop
def _up_looking(
    scaled: Scaled, parent: Integers, L: _Columns, x: HostArray, stack: Integers, seen: Integers
) -> int:
    """Row i of L solves a triangular system. Its entries lie on the paths from A's up to i."""
    A = scaled.A
    for i in range(L.size):
        top, seen[i] = L.size, i
        for k in range(A.indptr[scaled.order[i]], A.indptr[scaled.order[i] + 1]):
            j, length = scaled.position[A.indices[k]], 0
            if j < i:
                x[j] += A.data[k] * scaled.scale[i] * scaled.scale[j]
                while seen[j] != i:
                    stack[length], seen[j], j = j, i, parent[j]
                    length += 1
                while length:  # so that each column comes before its ancestors
                    top, length = top - 1, length - 1
                    stack[top] = stack[length]
        pivot = scaled.diagonal[i]
        for place in range(top, L.size):
            j = stack[place]
            entry, x[j] = x[j] * L.reciprocals[j], 0
            for k in range(L.start[j], L.end[j]):
                x[L.rows[k]] -= entry * L.values[k].conjugate()
            pivot -= (entry * entry.conjugate()).real
            L.rows[L.end[j]], L.values[L.end[j]] = i, entry
            L.end[j] += 1
        if not pivot > 0:
            return 0
        L.reciprocals[i] = 1 / sqrt(pivot)
    return 1


@Loop
def _substitute(
    L: _Columns,
    order: Integers,
    scale: Reals,
    b: HostArray,
    result: HostArray,
    x: HostArray,
    columns: int,
    forward: int,
) -> int:
    """Solve Ly = Sb and Lᴴx = y, and write Sx in A's numbering, for each column in turn.

    With no `forward` step, b is y.
    """
    for column in range(columns):
        if forward:
            for j in range(L.size):
                x[j] = scale[j] * b[order[j] * columns + column]
            for j in range(L.size):
                x[j] = known = x[j] * L.reciprocals[j]
                for k in range(L.start[j], L.end[j]):
                    x[L.rows[k]] -= L.values[k] * known
        else:
            for j in range(L.size):
                x[j] = b[j * columns + column]
        for j in range(L.size - 1, -1, -1):
            rest = x[j]
            for k in range(L.start[j], L.end[j]):
                rest -= L.values[k].conjugate() * x[L.rows[k]]
            x[j] = rest * L.reciprocals[j]
            result[order[j] * columns + column] = scale[j] * x[j]
    return 0
