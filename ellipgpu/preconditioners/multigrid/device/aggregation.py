"""Strong couplings, and the aggregates' cores as an independent set at distance two.

Every graph here has a loop at each of its rows, so a row is among its own neighbours.
"""

import math
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ....arrays import Array
from ....backends.formats.csr import pointers
from ..strength import SLIGHT, THETA
from .algebra import Compressed

#: A row of a chain has at most so many strong entries, with its diagonal.
CHAIN = 3
#: The most rounds of finding roots. They grow as log n, and a million rows take about seven.
ROUNDS = 20


class Strength(NamedTuple):
    """A's diagonal and strong entries, in the rows that have any; and those that are mutual."""

    strong: Compressed
    mutual: Compressed


class Cores(NamedTuple):
    """The core that each row is in, or −1, and how many there are."""

    of_row: Array
    total: int


def strength(A: Compressed, diagonal: Array) -> Strength:
    thresholds = _thresholds(A, diagonal)
    strong = A.where(_is_strong(A, thresholds))
    is_mutual = (strong.data > 0) | (strong.data <= (-thresholds)[strong.indices])
    return Strength(strong, strong.with_values(is_mutual).where(is_mutual))


def _thresholds(A: Compressed, diagonal: Array) -> Array:
    """As `strength.thresholds` on the host."""
    pulls = A.xp.maximum(-A.data, 0)
    depends = (A.sums(pulls) > SLIGHT * diagonal) & (diagonal > 0)
    return A.xp.where(depends, THETA * A.maxima(pulls), math.inf)


def _is_strong(A: Compressed, thresholds: Array) -> Array:
    rows = A.rows()
    is_loop = (rows == A.indices) & (thresholds < math.inf)[rows]
    return is_loop | (A.data <= (-thresholds)[rows])


def cores(strong: Compressed, mutual: Compressed) -> Cores:
    """A core is a root and its mutual neighbours. Until they are counted, root i's is i + 1."""
    xp, n = strong.xp, strong.shape[0]
    own, keys = xp.arange(1, n + 1, dtype=np.int32), _keys(xp, n)

    def with_cores(labels: Array, least: Array) -> Array:
        """Add roots that have at `least` so many free neighbours, until there are none."""
        for _ in range(ROUNDS):
            free = labels == 0
            offers = keys * (free & (mutual.sums(free.astype(np.int32)[mutual.indices]) >= least))
            if not offers.any():
                break
            best_in_reach = _greatest_near(mutual, free * _greatest_near(mutual, offers))
            is_root = (offers > 0) & (offers == best_in_reach)
            labels += free * _greatest_near(mutual, own * is_root)
        return labels

    labels = with_cores(xp.zeros(n, dtype=np.int32), least=xp.maximum(mutual.lengths(), 2))
    # Along a chain, a gap of two would leave the cores too far apart. It becomes a core itself.
    labels = with_cores(labels, least=xp.where(strong.lengths() <= CHAIN, 2, n + 1))
    # P reaches two steps from a core, so a row that is further from any is one on its own.
    is_reached = _greatest_near(strong, _greatest_near(strong, labels)) > 0
    labels += own * (~is_reached & (strong.lengths() > 0))

    is_used = xp.zeros(n + 1, dtype=np.bool)
    is_used[labels] = True
    numbers = pointers(is_used[1:], n) - 1
    return Cores(numbers[labels], int(numbers[-1]) + 1)


def _greatest_near(graph: Compressed, v: Array) -> Array:
    return graph.maxima(v[graph.indices])


def _keys(xp: ModuleType, n: int) -> Array:
    """Return positive numbers that look random and never change: MurmurHash3's mix of 0, 1, …"""
    keys = xp.arange(n, dtype=np.uint32)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        keys = (keys ^ (keys >> shift)) * np.uint32(factor)
    return ((keys >> 1) | 1).astype(np.int32)
