"""The order in which threads visit rows, so that several stages make one pass over memory.

Where no entry of A lies more than `lag` from the diagonal, a stage can start on a row as soon as
the stage before is `lag` rows past it, while the data are still in cache. Each thread takes a
block of rows. Stage k leaves k·lag rows undone at each end of it, because they need the
neighbouring block; those seams are filled in afterwards::

    stage 2   ██████████········████████████
    stage 1   ████████████····██████████████
    stage 0   ██████████████|███████████████

On a 3-D grid the lag would be a whole plane, which does not stay in cache. But there every entry
lies near the diagonal or near one `period` from it. So the rows are cut into planes of that
length, and the picture above is drawn across a plane: each tile of it is taken through all the
planes in turn, with each stage one plane behind the last.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ...native.kernels import Integers
from .lanes import LANES, padded

#: Rows that a stage takes before the next has its turn: along the rows, and across a plane.
TILE, STRIP = 4096, 3072
#: Stages trail one another by at most this many rows in all: more would not stay in cache.
WINDOW = 2**17
#: Less work than this, in rows, is not worth another thread.
GRAIN = 2**12

#: An array of calls in order, each (stage, first row, end row).
Task: TypeAlias = Integers
#: Tasks that may run at the same time.
Phase: TypeAlias = list[Task]


class Reach(NamedTuple):
    """Row i reads no row further than `near` from i, i − period or i + period."""

    near: int
    period: int = 0


class Extent(NamedTuple):
    rows: int
    reach: Reach


def reach_of(distances: list[int]) -> Reach:
    """Describe the sorted distances from the diagonal at which a matrix has entries."""
    far = [distance for distance in distances if distance > distances[-1] // 2]
    period = (far[0] + far[-1]) // 2
    near = max(min(distance, abs(distance - period)) for distance in distances)
    large = period * (len(distances) + 9) > WINDOW  # a plane of the bands and a method's vectors
    return Reach(near, period) if large and period >= 24 * near else Reach(distances[-1])


def widest(reaches: list[Reach]) -> Reach:
    """Return a reach that covers all of these."""
    periods = {reach.period for reach in reaches} - {0}
    if len(periods) == 1:
        return Reach(max(reach.near for reach in reaches), *periods)
    return Reach(max((reach.near + reach.period for reach in reaches), default=0))


@lru_cache(64)
def schedule(stages: tuple[Extent, ...], threads: int) -> list[Phase]:
    """Return the phases in order. They are shared, and must not be changed."""
    phases: list[Phase] = []
    first = 0
    while first < len(stages):
        end = first + 1
        while end < len(stages) and _Group(stages, range(first, end + 1), threads).fits:
            end += 1
        phases += _Group(stages, range(first, end), threads).phases()
        first = end
    return phases


class _Group:
    """Consecutive stages that are to share a pass."""

    def __init__(self, stages: tuple[Extent, ...], members: range, threads: int) -> None:
        self.members, self.rows = members, padded(stages[members[0]].rows)
        near, self.period = widest([stages[k].reach for k in members])
        # Planes start on whole groups of rows, which may move them apart by up to one group.
        self.lag = padded(near + LANES if self.period else near)
        length = padded(self.period) or self.rows
        self.depth = self.lag * (len(members) - 1)
        # Where no stages share a pass, smaller tasks cost nothing, and even out uneven rows.
        tasks = 8 * threads if threads > 1 and near >= self.rows - LANES else threads
        parts = max(1, min(tasks, self.rows // GRAIN))
        self.cuts = [padded(length * k // parts) for k in range(parts + 1)]
        room = min(end - start for start, end in pairwise(self.cuts)) // 2 - LANES
        equally_long = len({stages[k].rows for k in members}) == 1
        self.fits = equally_long and self.depth <= max(0, min(WINDOW, room))

    def phases(self) -> list[Phase]:
        blocks = [self._block(start, end) for start, end in pairwise(self.cuts)]
        # Planes follow one another in memory, so they have a seam where each begins, too.
        seams = [self._seam(cut) for cut in self.cuts[0 if self.period else 1 : -1]]
        return [blocks, seams] if self.depth and seams else [blocks]

    def _block(self, start: int, end: int) -> Task:
        """Cut a thread's block into tiles, through which each stage trails the one before."""
        behind = self.lag * np.arange(len(self.members))
        is_last = end == self.cuts[-1]
        low = start + behind * bool(start or self.period)
        high = end - behind * bool(not is_last or self.period)
        length = end - start + (0 if self.period else self.depth)
        tiles = max(1, round(length / (STRIP if self.period else TILE)))
        tile = padded(-(-length // tiles))
        edges = np.clip(start + tile * np.arange(tiles + 1)[:, None] - behind, low, high)
        return self._calls(edges[:-1], edges[1:], closing=(edges[1:] == high) & is_last)

    def _seam(self, cut: int) -> Task:
        behind = self.lag * np.arange(len(self.members))[None, :]
        return self._calls(cut - behind, cut + behind, closing=np.zeros(behind.shape, bool))

    def _calls(self, first: Integers, end: Integers, closing: NDArray[np.bool]) -> Task:
        """List the calls for tiles × stages of positions, which are rows or places in a plane."""
        if self.period:
            first, end = self._in_every_plane(first, end, closing)
        first, end = np.clip(first, 0, self.rows), np.clip(end, 0, self.rows)
        stage = np.broadcast_to(self.members, first.shape)
        return np.stack([stage, first, end], axis=-1)[first < end]

    def _in_every_plane(
        self, first: Integers, end: Integers, closing: NDArray[np.bool]
    ) -> tuple[Integers, Integers]:
        """Turn tiles × stages of places into tiles × turns × stages of rows.

        At each turn, stage k is k planes behind the first. A `closing` tile ends at a fixed
        distance from the next plane's start, not from its own.
        """
        stages = len(self.members)
        turns = self.rows // self.period + 1 + stages
        plane = np.arange(turns)[:, None] - np.arange(stages)
        origin = plane * self.period // LANES * LANES
        next_origin = (plane + 1) * self.period // LANES * LANES
        first, end, closing = first[:, None], end[:, None], closing[:, None]
        end_row = np.where(closing, next_origin - self.cuts[-1], origin) + end
        empty = (first == end) | (plane < 0)
        return np.where(empty, end_row, origin + first), end_row
