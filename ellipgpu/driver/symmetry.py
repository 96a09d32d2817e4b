"""Checks that a matrix is finite and Hermitian, in the time of a few products."""

import math

import numpy as np

from .. import arrays
from ..arrays import Array
from ..operators import Dense, Matrix


class NotHermitian(ValueError):
    """A matrix differs from its adjoint by more than rounding."""


def require_finite(A: Matrix) -> None:
    """Refuse NaN and inf among the entries, naming the first."""
    if isinstance(A, Dense):
        arrays.require_finite(A.entries, A.name)
    elif not math.isfinite(arrays.peak(A.values)):
        entries = A.on_host().tocoo()
        for k in np.flatnonzero(~np.isfinite(entries.data))[:1]:
            where = f"{A.name}[{entries.row[k]}, {entries.col[k]}]"
            raise ValueError(f"{A.name} is not finite: {where} is {entries.data[k]}")


def require_hermitian(A: Matrix, diagonal: Array) -> None:
    """Compare Av with Aᴴv, row by row, for one seeded random v.

    In a positive definite matrix |aᵢⱼ| ≤ √(aᵢᵢaⱼⱼ). With v scaled to match, each entry is judged
    against that bound, however unevenly the rows are scaled.
    """
    xp, ranks = A.place.xp, A.ranks
    root = xp.sqrt(xp.abs(diagonal))
    largest = arrays.peak(root, ranks)
    root = xp.where(root > 0, root, xp.full_like(root, largest or 1.0))
    noise = np.random.default_rng(ranks.rank).random(A.size, np.float32) + 0.5
    v = arrays.cast(A.place.take(noise, arrays.real_dtype(A.dtype)) / root, A.dtype)
    Av = A.product(v)
    gap = xp.abs(Av - A.adjoint_product(v)) / (root + xp.abs(Av))
    if arrays.peak(gap, ranks) <= math.sqrt(arrays.epsilon(A.dtype)):
        return
    with ranks.together():
        require_finite(A)
    with ranks.together():
        if not arrays.peak(gap) <= math.sqrt(arrays.epsilon(A.dtype)):
            raise NotHermitian(_describe(A, int(xp.argmax(gap)), arrays.to_host(root)))


def _describe(A: Matrix, i: int, root: Array) -> str:
    word = "Hermitian" if A.dtype.kind == "c" else "symmetric"
    if A.ranks.distributed:
        return f"A is not {word}: this rank's row {i} differs from the matching column"
    row, column = A.row_and_column(i)
    j = int(np.argmax(np.abs(row - column.conj()) / root))
    if i == j:
        return f"A is not {word}: its diagonal entry A[{i}, {i}] is not real"
    row, column = (arrays.ldexp(line[j].item(), -A.exponent) for line in (row, column))
    message = f"A is not {word}: A[{i}, {j}] = {row:.9g}, but A[{j}, {i}] = {column:.9g}"
    if row == 0 or column == 0:
        message += ". If only one triangle is stored, add the other"
    return message
