"""Makes the next level: for a scalar problem, or for a system with several modes."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from ...native.kernels import Reals
from .aggregation import aggregates, nodal_aggregates
from .filtered import smoothed_indicators
from .galerkin import triple_product
from .interpolation import interpolation
from .level import HostLevel, magnitudes_times
from .prolongation import smoothed, tentative
from .rows import TooDense, joined, real_parts
from .search.nodes import Nodes, interleaved
from .splitting import coarse_unknowns
from .strength import hubs, thresholds

#: Coarsening stops at this size, or if it would keep more than this share of the unknowns.
COARSEST, STALLED = 100, 0.8
#: The coarse levels together have at most this many times A's entries, and 10⁴ more.
GROWTH = 3
#: A small level has at most this share of A's rows.
SMALL = 0.06
#: With fewer entries to a row than this, a graph is nearly a tree, which has three.
TREE_LIKE = 4


class Step(NamedTuple):
    """The way down to a `coarse` level: its A is RAP."""

    P: csr_array
    R: csr_array
    coarse: HostLevel


class Coarsening(Protocol):
    def step(self, level: HostLevel) -> Step | None:
        """Return the step down from `level`, or None if that is to be the last."""


class Galerkin(ABC):
    """What both ways of coarsening share. P is real, and is made from A's real part."""

    #: As `HostLevel.coarser` takes it.
    noise_power: int
    #: This many coarse unknowns in a row have about the same neighbours.
    group = 1

    def __init__(self, entries: int, threads: int) -> None:
        self.allowance, self.threads = GROWTH * entries + 10_000, threads

    @abstractmethod
    def prolongation(self, A: csr_array, level: HostLevel) -> csr_array: ...

    def step(self, level: HostLevel) -> Step | None:
        if level.A.shape[0] <= COARSEST:
            return None
        parts = real_parts(level.A)
        try:
            P = self.prolongation(parts[0], level)
            if not 0 < P.shape[1] <= STALLED * P.shape[0]:
                return None
            R = P.T.tocsr()
            RAP = joined(*(triple_product(R, A, P, self.threads, self.allowance) for A in parts))
        except TooDense:
            return None
        self.allowance -= RAP.nnz
        return Step(P, R, level.coarser(RAP, R, self.noise_power))


class Scalar(Galerkin):
    """Aggregates are quick to make, and shrink a level fast, so the large levels have them.

    But the iterations would grow with each such level. So the small ones, which cost little either
    way, are classical. So is a graph that is nearly a tree, where that is almost elimination.
    """

    noise_power = 1

    def __init__(self, A: csr_array, threads: int) -> None:
        super().__init__(A.nnz, threads)
        n = A.shape[0]
        self._most_classical = n if A.nnz < TREE_LIKE * n else SMALL * n

    def prolongation(self, A: csr_array, level: HostLevel) -> csr_array:
        limits = thresholds(A, level.diagonal, self.threads)
        if A.shape[0] > self._most_classical:
            aggregate, count = aggregates(A, limits, self.threads)
            return smoothed_indicators(A, limits, aggregate, count, self.threads)
        coarse = coarse_unknowns(A, limits, self.threads) | hubs(A)
        return interpolation(A, limits, coarse, self.threads)


class Aggregation(Galerkin):
    noise_power = 2

    def __init__(self, entries: int, threads: int, nodes: Nodes, modes: Reals) -> None:
        super().__init__(entries, threads)
        self._node, self._modes = nodes.node, modes
        self.group = next(size for size in (3, 2, 1) if modes.shape[1] % size == 0)

    def prolongation(self, A: csr_array, level: HostLevel) -> csr_array:
        n, threads = A.shape[0], self.threads
        aggregate, count = nodal_aggregates(A, level.diagonal, self._node, threads)
        if not count:
            return csr_array((n, 0))
        # A row that fixes a value would stiffen its whole aggregate, and needs no correction.
        free = magnitudes_times(A, np.ones(n), threads) > 1.01 * level.diagonal
        of_unknown = np.where(free, aggregate[self._node], np.int32(-1))
        T, self._modes = tentative(of_unknown, count, self._modes, threads)
        self._node = interleaved(*self._modes.shape).node
        return smoothed(level, A, T, threads, self.allowance)
