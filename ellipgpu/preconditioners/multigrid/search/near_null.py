"""Makes the constants a scalar problem's near-null vector, as its coarsening assumes.

If A nearly annihilates another vector v, the levels are built for SAS, where S has v on its
diagonal. One pass over the rows shows whether v's signs or its sizes need to be sought.
"""

from typing import NamedTuple

import numpy as np

from ....arrays import Array
from ....backends.formats.csr import Csr
from ....native import CompileError, Loop, shared_out
from ....native.kernels import Reals
from ...budget import UNLIMITED, Budget
from ..grid import Grid, Price
from ..level import HostLevel
from ..rows import real_parts
from .signs import tree_signs
from .sizes import positive_vector

#: Beside a unit diagonal, less than the first is negligible, and more than the second is large.
NEGLIGIBLE, LARGE = 1e-3, 0.05
#: Signs are kept if they leave at most this much of the positive couplings' weight.
FEWER_POSITIVE = 0.6
#: Sizes are kept if they leave at most this share of the rows with large negative sums.
FEWER_NEGATIVE = 0.04
SIGNS = Price(entry=15, row=40)


class Finest(NamedTuple):
    """The level of SAS, and S's diagonal unless S is the identity."""

    level: HostLevel
    scale: Reals | None = None


def like_a_laplacian(level: HostLevel, eps: float, budget: Budget = UNLIMITED) -> Finest:
    finest = Finest(level)
    with level.unknowns.space.ranks.suppress(CompileError):  # the first step down reports it
        rows = _row_sums(level)
        if rows.suggest_signs():
            level.charge(budget, SIGNS)
            flipped = _rescaled(finest, tree_signs(level), eps)
            flipped_rows = _row_sums(flipped.level)
            if flipped_rows.positive < FEWER_POSITIVE * rows.positive:
                finest, rows = flipped, flipped_rows
        if rows.suggest_sizes():
            scaled = _rescaled(finest, positive_vector(finest.level, eps**2, budget), eps)
            scaled_rows = _row_sums(scaled.level)
            helps = scaled_rows.negative <= FEWER_NEGATIVE * rows.negative
            # With positive couplings there may be no such vector, and a wrong one does harm.
            if helps or not rows.with_positive:
                finest, rows = scaled, scaled_rows
        A = finest.level.A
        is_complex = A.dtype.kind == "c"
        finest.level.allow_for_interpolation(A.sum(axis=1) if is_complex else rows.sums, eps)
    return finest


def _rescaled(finest: Finest, v: Reals, eps: float) -> Finest:
    A, threads = finest.level.block, finest.level.threads
    level = HostLevel.finest(A.rescaled(v, threads), eps, threads)
    return Finest(level, v if finest.scale is None else v * finest.scale)


class RowSums:
    """Each row's sum, and the sum of its `positive` couplings once A has a unit diagonal.

    A Laplacian has neither positive couplings nor negative sums. Finite elements may have the
    first, and so the second where a boundary's unknowns were left out, but only in a few rows.
    """

    def __init__(self, level: Grid, sums: Array, positive: Array) -> None:
        self._diagonal, self._space, self._xp = level.diagonal, level.unknowns.space, level.xp
        self.sums, self._positive = sums, positive
        self._has_positive = positive > NEGLIGIBLE
        self.with_positive = self._count(self._has_positive)

    def _count(self, rows: Array) -> int:
        return self._space.total(int(self._xp.count_nonzero(rows)))

    @property
    def positive(self) -> float:
        return self._space.sums([float(self._positive.sum())])[0]

    @property
    def negative(self) -> int:
        return self._count(self.sums < -LARGE * self._diagonal)

    def suggest_signs(self) -> bool:
        """Tell whether most of the rows with positive couplings are far from summing to zero."""
        if not self.with_positive:
            return False
        far = abs(self.sums) > LARGE * self._diagonal
        return 2 * self._count(far & self._has_positive) > self.with_positive

    def suggest_sizes(self) -> bool:
        """Tell whether more rows have negative sums than positive couplings can explain."""
        return 4 * self._count(self.sums < -NEGLIGIBLE * self._diagonal) > self.with_positive


def _row_sums(level: HostLevel) -> RowSums:
    n = level.unknowns.own
    sums, positive = np.empty(n), np.empty(n)
    given = (Csr.of(real_parts(level.A)[0]), level.weights, sums, positive)
    shared_out(level.threads, n, _sum_up, *given)
    return RowSums(level, sums, positive)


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
