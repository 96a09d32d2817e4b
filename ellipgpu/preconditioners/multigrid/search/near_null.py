"""Makes the constants a scalar problem's near-null vector, as its coarsening assumes.

If A nearly annihilates another vector v, the levels are built for SAS, where S has v on its
diagonal. One pass over the rows shows whether v's signs or its sizes need to be sought.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ....backends.formats.csr import Csr
from ....native import CompileError, Loop, shared_out
from ....native.kernels import Reals
from ..level import HostLevel
from ..rows import real_parts, rescaled
from .signs import tree_signs
from .sizes import positive_vector

#: Beside a unit diagonal, less than the first is negligible, and more than the second is large.
NEGLIGIBLE, LARGE = 1e-3, 0.05
#: Signs are kept if they leave at most this much of the positive couplings' weight.
FEWER_POSITIVE = 0.6
#: Sizes are kept if they leave at most this share of the rows with large negative sums.
FEWER_NEGATIVE = 0.04


class Finest(NamedTuple):
    """The level of SAS, and S's diagonal unless S is the identity."""

    level: HostLevel
    scale: Reals | None = None


def like_a_laplacian(level: HostLevel, eps: float) -> Finest:
    finest = Finest(level)
    with suppress(CompileError):  # the first step down reports it
        rows = _Rows(level)
        if rows.suggest_signs():
            flipped = _rescaled(finest, tree_signs(level), eps)
            flipped_rows = _Rows(flipped.level)
            if flipped_rows.positive.sum() < FEWER_POSITIVE * rows.positive.sum():
                finest, rows = flipped, flipped_rows
        if rows.suggest_sizes():
            scaled = _rescaled(finest, positive_vector(finest.level, least=eps**2), eps)
            scaled_rows = _Rows(scaled.level)
            helps = scaled_rows.negative <= FEWER_NEGATIVE * rows.negative
            # With positive couplings there may be no such vector, and a wrong one does harm.
            if helps or not rows.has_positive.any():
                finest, rows = scaled, scaled_rows
        A = finest.level.A
        is_complex = A.dtype.kind == "c"
        finest.level.allow_for_interpolation(A.sum(axis=1) if is_complex else rows.sums, eps)
    return finest


def _rescaled(finest: Finest, v: Reals, eps: float) -> Finest:
    A, threads = finest.level.A, finest.level.threads
    level = HostLevel.finest(rescaled(A, v, threads), eps, threads)
    return Finest(level, v if finest.scale is None else v * finest.scale)


class _Rows:
    """Each row's sum, and the sum of its positive couplings once A has a unit diagonal.

    A Laplacian has neither positive couplings nor negative sums. Finite elements may have the
    first, and so the second where a boundary's unknowns were left out, but only in a few rows.
    """

    def __init__(self, level: HostLevel) -> None:
        self._diagonal, n = level.diagonal, len(level.diagonal)
        self.sums, self.positive = np.empty(n), np.empty(n)
        given = (Csr.of(real_parts(level.A)[0]), level.weights, self.sums, self.positive)
        shared_out(level.threads, n, _sum_up, *given)
        self.has_positive = self.positive > NEGLIGIBLE

    @property
    def negative(self) -> int:
        return int(np.count_nonzero(self.sums < -LARGE * self._diagonal))

    def suggest_signs(self) -> bool:
        """Tell whether most of the rows with positive couplings are far from summing to zero."""
        rows = self.has_positive
        far = abs(self.sums[rows]) > LARGE * self._diagonal[rows]
        return bool(2 * np.count_nonzero(far) > len(far))

    def suggest_sizes(self) -> bool:
        """Tell whether more rows have negative sums than positive couplings can explain."""
        negative = self.sums < -NEGLIGIBLE * self._diagonal
        return bool(4 * np.count_nonzero(negative) > np.count_nonzero(self.has_positive))


@Loop
def _sum_up(A: Csr, weights: Reals, sums: Reals, positive: Reals, first: int, end: int) -> int:
    for i in range(first, end):
        total = pushes = 0.0
        for k in range(A.indptr[i], A.indptr[i + 1]):
            j = A.indices[k]
            total += A.data[k]
            pushes += max(A.data[k], 0.0) * weights[j] * (j != i)
        sums[i], positive[i] = total, pushes * weights[i]
    return 0
