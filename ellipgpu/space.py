"""Reductions over whole vectors, also where each MPI rank holds only some of their rows."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from . import arrays
from .arrays import HOST, Array, HostArray, Place
from .ranks import ALONE, Ranks

#: A prime, to keep out of step with a grid.
PERIOD = 32_749


class Space:
    """The vectors that an operator acts on. Every rank must make the same calls."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks

    def sums(self, batch: list[float]) -> list[float]:
        return self.ranks.sum(batch)

    def column_sums(self, table: HostArray) -> HostArray:
        """Add up a table of several columns' batches, in one reduction."""
        if not self.ranks.distributed:
            return table
        return np.reshape(self.sums(table.ravel().tolist()), table.shape)

    def total(self, count: int) -> int:
        return sum(self.ranks.gather(count))

    def any(self, condition: object) -> bool:
        return any(self.ranks.gather(bool(condition)))

    def inner(self, u: Array, v: Array) -> float:
        return self.sums([arrays.inner(u, v)])[0]

    def inners(self, *pairs: tuple[Array, Array]) -> list[float]:
        return self.sums(arrays.inners(*pairs))

    def norm(self, v: Array, square: float | None = None) -> float:
        """Return ‖v‖₂, from ⟨v, v⟩ if that is given."""
        return arrays.norm(v, square, self.inner, self.peak)

    def peak(self, v: Array, /) -> float:
        """Return the largest magnitude of an entry, or NaN if there is one."""
        peaks = self.ranks.gather(arrays.peak(v))
        return math.nan if any(map(math.isnan, peaks)) else max(peaks)

    def least(self, v: Array, /) -> float:
        return min(self.ranks.gather(arrays.least(v)))

    def random(self, rows: int, place: Place = HOST) -> Array:
        """Return our rows of a float32 vector that is uniform on [0, 1), and the same every time.

        It repeats itself, so that little is drawn on the host, and little sent from there.
        """
        period = place.take(_period(self.ranks.rank)[:rows].copy())
        return period if rows <= PERIOD else place.xp.tile(period, (-(-rows // PERIOD),))[:rows]


class _Local(Space):
    """The same, without the cost of asking other ranks where there are none."""

    inner, norm = staticmethod(arrays.inner), staticmethod(arrays.norm)
    peak, least = staticmethod(arrays.peak), staticmethod(arrays.least)

    def sums(self, batch: list[float]) -> list[float]:
        return batch

    def total(self, count: int) -> int:
        return count

    def any(self, condition: object) -> bool:
        return bool(condition)


@cache
def _period(seed: int) -> NDArray[np.float32]:
    """Seeding a generator takes as long as a small product."""
    return np.random.default_rng(seed).random(PERIOD, np.float32)


LOCAL: Space = _Local(ALONE)
