"""Makes the next level: for a scalar problem, or for a system with several modes."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from ...native.kernels import Reals
from .aggregation import Aggregates, aggregates, nodal_aggregates
from .filtered import smoothed_indicators
from .galerkin import galerkin_product
from .interpolation import interpolation
from .level import HostLevel, magnitudes_times
from .prolongation import smoothed, tentative
from .rows import TooDense
from .search.nodes import Nodes, interleaved
from .splitting import coarse_unknowns
from .spread import Block
from .strength import thresholds, too_dense

#: Coarsening stops at this size, or if it would keep more than this share of the unknowns.
COARSEST, STALLED = 100, 0.8
#: The coarse levels together have at most this many times A's entries, and 10⁴ more.
GROWTH = 3
#: One rank's have at most that many times the largest block's, and this many from other ranks.
GATHERED = 10**7
#: A small level has at most this share of A's rows.
SMALL = 0.06
#: With fewer entries to a row than this, a graph is nearly a tree, which has three.
TREE_LIKE = 4


class Coarsened(NamedTuple):
    """The way down to a `coarse` level: its A is RAP. R is the transpose of this rank's P."""

    P: Block
    R: csr_array
    coarse: HostLevel


class Coarsening(Protocol):
    def step(self, level: HostLevel) -> Coarsened | None:
        """Return the step down from `level`, or None if that is to be the last."""


class Galerkin(ABC):
    """What both ways of coarsening share. P is real, and is made from A's real part."""

    #: As `HostLevel.coarser` takes it.
    noise_power: int
    #: This many coarse unknowns in a row have about the same neighbours.
    group = 1

    def __init__(self, A: Block, threads: int) -> None:
        self.threads, entries = threads, A.columns.space.ranks.gather(A.matrix.nnz)
        self.entries = sum(entries)
        #: The entries that further levels may have together.
        self.allowance = GROWTH * self.entries + 10_000
        self._on_a_rank = GROWTH * max(entries) + GATHERED

    @property
    def most(self) -> int:
        """The entries that a further matrix may have on this rank."""
        return min(self.allowance, self._on_a_rank)

    @abstractmethod
    def prolongation(self, A: Block, level: HostLevel) -> Block: ...

    def gathered(self, P: Block) -> Block:
        """Give the coarse unknowns to fewer ranks, if they have grown few."""
        return P.over(P.columns.on_fewer_ranks())

    def step(self, level: HostLevel) -> Coarsened | None:
        fine = level.unknowns
        if fine.total <= COARSEST and fine.on_one_rank:
            return None
        try:
            with fine.space.ranks.together():
                P = self.prolongation(level.block.real(), level)
                if not 0 < P.columns.total <= STALLED * fine.total:
                    return None
                P = self.gathered(P)
                R = P.matrix.T.tocsr()
                RAP = galerkin_product(R, level.block, P, self.threads, self.most)
        except TooDense:
            return None
        self.allowance -= fine.space.total(RAP.matrix.nnz)
        if self.allowance < 0:
            return None
        return Coarsened(P, R, level.coarser(RAP, R, P.columns, self.noise_power))


class Scalar(Galerkin):
    """Aggregates are quick to make, and shrink a level fast, so the large levels have them.

    But the iterations would grow with each such level. So the small ones, which cost little either
    way, are classical. So is a graph that is nearly a tree, where that is almost elimination.
    """

    noise_power = 1

    def __init__(self, A: Block, threads: int) -> None:
        super().__init__(A, threads)
        n = A.columns.total
        self._most_classical = n if self.entries < TREE_LIKE * n else SMALL * n

    def prolongation(self, A: Block, level: HostLevel) -> Block:
        limits = thresholds(A, level.diagonal, self.threads)
        if A.columns.total > self._most_classical:
            return smoothed_indicators(A, limits, aggregates(A, limits, self.threads), self.threads)
        coarse = coarse_unknowns(A, limits, self.threads) | too_dense(A)
        return interpolation(A, limits, coarse, self.threads)


class Aggregation(Galerkin):
    noise_power = 2

    def __init__(self, A: Block, threads: int, nodes: Nodes, modes: Reals) -> None:
        super().__init__(A, threads)
        self._node, self._modes = nodes.node, modes
        self.group = next(size for size in (3, 2, 1) if modes.shape[1] % size == 0)

    def prolongation(self, A: Block, level: HostLevel) -> Block:
        fine, threads = A.columns, self.threads
        of_node, coarse = nodal_aggregates(A, level.diagonal, self._node, threads)
        if not coarse.total:
            return Block(csr_array((fine.own, 0)), coarse)
        # A row that fixes a value would stiffen its whole aggregate, and needs no correction.
        free = magnitudes_times(A.matrix, np.ones(fine.width), threads) > 1.01 * level.diagonal
        of_unknown = Aggregates(np.where(free, of_node[self._node], np.int32(-1)), coarse)
        T, self._modes = tentative(of_unknown, fine, self._modes, threads)
        return smoothed(level, A, T, threads, self.most)

    def gathered(self, P: Block) -> Block:
        result = super().gathered(P)
        self._modes = P.columns.handed_over(self._modes, result.columns)
        self._node = interleaved(*self._modes.shape).node
        return result
