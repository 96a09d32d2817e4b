"""Reductions over whole vectors, also where each MPI rank holds only some of their rows."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from . import arrays
from .arrays import Array
from .ranks import ALONE, Ranks

KEPT_RANDOM = 2**15


class Space:
    """The vectors that an operator acts on. Every rank must make the same calls."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks

    def sums(self, batch: list[float]) -> list[float]:
        return self.ranks.sum(batch)

    def total(self, count: int) -> int:
        return sum(self.ranks.gather(count))

    def any(self, condition: object) -> bool:
        return any(self.ranks.gather(bool(condition)))

    def inner(self, u: Array, v: Array) -> float:
        return self.sums([arrays.inner(u, v)])[0]

    def norm(self, v: Array) -> float:
        return arrays.norm(v, self.inner, self.peak)

    def peak(self, v: Array) -> float:
        """Return the largest magnitude of an entry, or NaN if there is one."""
        peaks = self.ranks.gather(arrays.peak(v))
        return math.nan if any(map(math.isnan, peaks)) else max(peaks)

    def least(self, v: Array) -> float:
        return min(self.ranks.gather(arrays.least(v)))

    def random(self, rows: int) -> NDArray[np.float32]:
        """Return our rows of a vector that is uniform on [0, 1), and the same every time."""
        if rows <= KEPT_RANDOM:
            return _first_random(self.ranks.rank)[:rows].copy()
        return np.random.default_rng(self.ranks.rank).random(rows, np.float32)


class _Local(Space):
    """The same, without the cost of asking other ranks where there are none."""

    def inner(self, u: Array, v: Array) -> float:
        return arrays.inner(u, v)

    def peak(self, v: Array) -> float:
        return arrays.peak(v)

    def least(self, v: Array) -> float:
        return arrays.least(v)

    def sums(self, batch: list[float]) -> list[float]:
        return batch

    def total(self, count: int) -> int:
        return count

    def any(self, condition: object) -> bool:
        return bool(condition)


@cache
def _first_random(seed: int) -> NDArray[np.float32]:
    """Seeding a generator takes as long as a small product."""
    return np.random.default_rng(seed).random(KEPT_RANDOM, np.float32)


LOCAL: Space = _Local(ALONE)
