"""Coarsens a matrix as an earlier one of the same pattern was. Any P gives a definite cycle."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...backends.formats.csr import Csr
from ...backends.formats.slices import (
    AnySlices,
    Slices,
    column_at,
    indices_of,
    of_single_rows,
    value_at,
    walk,
)
from ...native import Loop, side_by_side
from ...native.kernels import Integers, Reals
from .coarsening import Galerkin, Scalar
from .galerkin import Pattern, galerkin_product
from .grouped import grouped_triple_product
from .level import HostLevel
from .rows import Accumulator, add, joined, real_parts, shares, take
from .spread import Block, Unknowns


class Transfer(ABC):
    """What an update needs of one step down."""

    def __init__(self, coarsening: Galerkin) -> None:
        self.scalar = isinstance(coarsening, Scalar)
        self._noise_power = coarsening.noise_power

    @abstractmethod
    def coarser(self, level: HostLevel) -> tuple[HostLevel, Unknowns]:
        """Return the level below, and P's columns."""


class AcrossRanks(Transfer):
    """The product is formed as it first was, and so gets the same pattern."""

    def __init__(self, coarsening: Galerkin, P: Block, R: csr_array) -> None:
        super().__init__(coarsening)
        self._P, self._R = P, R

    def coarser(self, level: HostLevel) -> tuple[HostLevel, Unknowns]:
        (P, old), R = self._P, self._R
        columns = Unknowns(level.unknowns.space, old.starts, old.ghosts)  # on the new A's ranks
        RAP = galerkin_product(R, level.block, Block(P, columns), level.threads)
        return level.coarser(RAP, R, columns, self._noise_power), columns


class OnKnownPattern(Transfer):
    """Where the cycle's own slices serve, it has no copy."""

    def __init__(
        self,
        coarsening: Galerkin,
        P: csr_array | Slices,
        R: csr_array | Slices,
        RAP: csr_array,
        stored_RAP: Slices | None,
    ) -> None:
        super().__init__(coarsening)
        self._P, self._R, self._indptr, self._group = P, R, RAP.indptr, coarsening.group
        self._indices: Integers | Slices = RAP.indices
        if stored_RAP:
            self._indices = stored_RAP._replace(values=np.empty(0))

    def coarser(self, level: HostLevel) -> tuple[HostLevel, Unknowns]:
        indices, threads, matrices = self._indices, level.threads, real_parts(level.A)
        if isinstance(indices, Slices):
            indices = indices_of(indices, self._indptr, threads)
        pattern, R, P = (indices, self._indptr), self._R, self._P
        if self._group > 1:
            settings = (self._group, threads)
            products = [grouped_triple_product(pattern, R, A, P, *settings) for A in matrices]
            RAP = Block.whole(joined(*products))
            return level.coarser(RAP, R, RAP.columns, self._noise_power), RAP.columns
        R, P, noise = _sliced(R), _sliced(P), (level.passed_on, self._noise_power)
        found = [sliced_triple_product(pattern, R, A, P, *noise, threads) for A in matrices]
        RAP = Block.whole(joined(*(part.A for part in found)))
        return HostLevel(RAP, found[0].diagonal, found[0].noise, threads), RAP.columns


def _sliced(matrix: csr_array | Slices) -> Slices:
    return matrix if isinstance(matrix, Slices) else of_single_rows(Csr.of(matrix))


class Coarse(NamedTuple):
    """RAP, and what the same walk finds of its level."""

    A: csr_array
    diagonal: Reals
    noise: Reals


class _Factors(NamedTuple):
    R: AnySlices
    A: Csr
    P: AnySlices
    noise: Reals
    power: int


def sliced_triple_product(
    pattern: Pattern, R: Slices, A: csr_array, P: Slices, noise: Reals, power: int, threads: int
) -> Coarse:
    """Return RAP from P and R as the cycle stores them, so that no copy of them is kept.

    A's `noise` is summed with R's entries to this `power`, as `HostLevel.coarser` does.
    """
    columns, starts = pattern
    n, size = A.shape[0], len(starts) - 1
    RAP = Csr(starts, columns, np.empty(len(columns)), size, size)
    diagonal, coarse_noise = np.empty(size), np.zeros(size)
    factors = _Factors(AnySlices.of(R), Csr.of(A), AnySlices.of(P), noise, power)
    given = (factors, RAP, diagonal, coarse_noise)
    loops = [
        _values.bind(*given, Accumulator.of(n), np.zeros(size), first, end)
        for first, end in shares(size, threads)
    ]
    side_by_side(loops)
    return Coarse(csr_array((RAP.data, columns, starts), (size, size)), diagonal, coarse_noise)


@Loop
def _values(
    fine: _Factors,
    RAP: Csr,
    diagonal: Reals,
    noise: Reals,
    RA: Accumulator,
    sums: Reals,
    first: int,
    end: int,
) -> int:
    """A slice's padding adds zeros."""
    R, A, P = fine.R, fine.A, fine.P
    for row in range(first, end):
        count = 0
        r, stop, step, base = walk(R, row)
        while r < stop:
            weight = value_at(R, r)
            if weight != 0:
                i = base + column_at(R, r)
                noise[row] += (abs(weight) if fine.power == 1 else weight * weight) * fine.noise[i]
                for k in range(A.indptr[i], A.indptr[i + 1]):
                    count = add(RA, count, A.indices[k], weight * A.data[k])
            r += step
        for f in range(count):
            j = RA.found[f]
            entry = take(RA, j)
            p, stop, step, base = walk(P, j)
            while p < stop:
                sums[base + column_at(P, p)] += entry * value_at(P, p)
                p += step
        diagonal[row] = sums[row]
        for k in range(RAP.indptr[row], RAP.indptr[row + 1]):
            RAP.data[k], sums[RAP.indices[k]] = sums[RAP.indices[k]], 0.0
    return 0
