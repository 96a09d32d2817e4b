"""The order in which threads visit rows, so that several stages make one pass over memory.

Where no entry of A lies more than `lag` from the diagonal, a stage can start on a row as soon as
the stage before is `lag` rows past it, while the data are still in cache. Each thread takes a
block of rows. Stage k leaves k·lag rows undone at each end of it, because they need the
neighbouring block; those seams are filled in afterwards::

    stage 2   ██████████········████████████
    stage 1   ████████████····██████████████
    stage 0   ██████████████|███████████████
"""

from itertools import pairwise
from typing import NamedTuple, TypeAlias

from .layout import padded

#: Rows that a stage takes before the next has its turn.
TILE = 512
#: Stages trail one another by at most this many rows in all: more would not stay in cache.
WINDOW = 2**17
#: Less work than this, in rows, is not worth another thread.
GRAIN = 2**12

#: Calls in order, each (stage, first row, end row).
Task: TypeAlias = list[tuple[int, int, int]]
#: Tasks that may run at the same time.
Phase: TypeAlias = list[Task]


class Extent(NamedTuple):
    """A stage's rows, and how far from its own row it reads."""

    rows: int
    reach: int


def schedule(stages: list[Extent], threads: int) -> list[Phase]:
    phases: list[Phase] = []
    first = 0
    while first < len(stages):
        rows = padded(stages[first].rows)
        parts = max(1, min(threads, rows // GRAIN))
        cuts = [padded(rows * k // parts) for k in range(parts + 1)]
        room = min(WINDOW, *((end - start) // 2 for start, end in pairwise(cuts)))
        end, lag = first + 1, 0
        while end < len(stages) and stages[end].rows == stages[first].rows:
            wider = padded(max(stage.reach for stage in stages[first : end + 1]))
            if wider * (end - first) > room:
                break
            end, lag = end + 1, wider
        group = range(first, end)
        phases.append([_block(group, lag, *ends, rows) for ends in pairwise(cuts)])
        if lag and parts > 1:
            phases.append([_seam(group, lag, cut) for cut in cuts[1:-1]])
        first = end
    return phases


def _block(group: range, lag: int, start: int, end: int, rows: int) -> Task:
    task: Task = []
    tile = TILE if len(group) > 1 else 8 * TILE
    for front in range(start, end + lag * (len(group) - 1), tile):
        for k, stage in enumerate(group):
            first = max(front - k * lag, start + k * lag if start else 0)
            last = min(front - k * lag + tile, end - k * lag if end < rows else rows)
            if first < last:
                task.append((stage, first, last))
    return task


def _seam(group: range, lag: int, cut: int) -> Task:
    return [(stage, cut - k * lag, cut + k * lag) for k, stage in enumerate(group) if k]
