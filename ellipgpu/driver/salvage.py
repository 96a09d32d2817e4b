"""Makes the best of a failed run: goes back to its best iterate, and finds out if b is to blame.

No iterate is put by on the way, which would cost every sound solve. The run is made again instead.
"""

import math
from dataclasses import replace

import numpy as np

from .. import arrays
from ..arrays import Array
from ..controls import Controls
from ..solution import Breakdown, Iterate, Status
from .columns import Column
from .diagnosis import outside_range
from .residual import Judge
from .run import Run
from .singular import Direction, flat_or_concave, sharpened
from .stored import StoredSystem
from .tolerances import Point

#: A residual that is this many times another is far worse.
FAR = 10
#: CG's residual may rise for long while its error falls. So at `maxiter`, and with no null vector
#: to blame, only an iterate that had gained this factor is gone back to.
GAINED = 1000


def fell_back(norms: list[float], end: float) -> bool:
    """Tell whether a run's residual rose far, from a level that is far below that at its `end`."""
    return bool(np.any(FAR * np.minimum.accumulate(norms) < np.minimum(norms, end)))


def _lowest(run: Run) -> float:
    return min(run.norms, default=math.inf)


class Salvage:
    """Knows one column's runs that may have passed a far better iterate than their last."""

    def __init__(
        self, system: StoredSystem, column: Column, judge: Judge, first: Point, limit: int
    ) -> None:
        self._system, self._column, self._judge = system, column, judge
        self._first, self._limit = first, limit
        self._runs: list[Run] = []
        self._null: Direction | None = None

    def note(self, run: Run, end: Point) -> None:
        """Note a run that another is to follow."""
        if fell_back(run.norms, end.norm):
            self._runs.append(run)

    def after(
        self, run: Run, end: Point, best: Point, cause: Breakdown | None
    ) -> tuple[Point, Breakdown | None]:
        """Take a run that has fallen short, and return its end and cause."""
        system = self._system
        if not system.definite or (cause and cause.status in (Status.STOPPED, Status.NON_FINITE)):
            return end, cause
        has_risen = fell_back(run.norms, end.norm)
        at_limit = len(self._column.history) >= self._limit
        seems_sound = not cause and (at_limit or run.helped(end))
        if seems_sound and not has_risen:
            return end, None
        system.require_unchanged()
        found = flat_or_concave(system)
        has_gained = at_limit and GAINED * _lowest(run) < run.start.norm
        if seems_sound and not (found or has_gained):
            self.note(run, end)
            return end, None

        self._null = sharpened(system, found) if found and found.is_null else None
        runs, self._runs = self._runs + [run] * bool(has_risen or found), []
        for passed in sorted(runs, key=_lowest):
            if FAR * _lowest(passed) < self._badness(end):
                end = min(end, self._replayed(passed), key=self._badness)
        if self._null:
            return self._singular(min(end, best, self._first, key=self._badness), self._null)
        return end, Breakdown(Status.NOT_POSITIVE_DEFINITE, proven=True) if found else cause

    def _badness(self, point: Point) -> float:
        """Return the residual, and more if x has flown so far that it has lost digits."""
        system, null = self._system, self._null
        if null is None or point.x is None:
            return point.norm
        flight = system.space.inner(null.D * null.d, system.place.take(point.x))
        return point.norm + system.eps**0.75 * abs(system.scaling.A.undo(flight))

    def _replayed(self, run: Run) -> Point:
        system, start = self._system, self._judge.exactly(run.start)
        choice, drifted = system.choice, system.drifted
        system.use(run.choice)
        system.drifted = run.drifted
        best = self._best_of_run(start, run.aim, 1 + run.norms.index(_lowest(run)))
        system.use(choice)
        system.drifted = drifted
        return best or start

    def _best_of_run(self, start: Point, aim: float, iterations: int) -> Point | None:
        """Judge an iterate whenever the residual has halved. No history or callback hears of it."""
        system = self._system
        best: Point | None = None
        bar = math.inf

        def look(iterate: Iterate) -> None:
            nonlocal best, bar
            if iterate.residual_norm < bar:
                bar = iterate.residual_norm / 2
                point = self._judge.evaluate(system.place.take(iterate.x, system.dtype))
                best = min(best or point, point, key=self._badness)
                if point.norm > FAR * max(iterate.residual_norm, aim):
                    raise StopIteration  # the recurrence has lost touch with x

        aside = Column(0, self._column.b, start.x)
        Run(system, start, aim).make(aside, Controls(maxiter=iterations, callback=look), None)
        return best

    def _singular(self, point: Point, null: Direction) -> tuple[Point, Breakdown]:
        system, judge, space = self._system, self._judge, self._system.space
        point = judge.exactly(point)
        if self._badness(point) > 2 * point.norm:
            x = system.place.take(point.x)
            landed = judge.evaluate(x - space.inner(null.d, x) * null.d)
            point = min(point, landed, key=self._badness)
        d, Dd = (arrays.cast(v, arrays.dtype_of(point.r)) for v in (null.d, null.D * null.d))
        outside = space.inner(d, point.r)
        if abs(outside) <= max(judge.goal, 4 * system.eps * judge.norm_b):
            return point, Breakdown(Status.STAGNATED, doubtful=True)  # M has magnified roundings
        words = outside_range(system, abs(outside) / judge.norm_b)
        point = self._without(outside / space.inner(d, Dd) * Dd, point)
        return point, Breakdown(Status.NOT_POSITIVE_DEFINITE, words, proven=True)

    def _without(self, outside: Array, point: Point) -> Point:
        """Solve for the rest of the residual, if it far exceeds the part `outside` A's range.

        A factorisation needs this: it magnifies that part so much that no iterate is a good one.
        """
        space, done = self._system.space, len(self._column.history)
        aim = space.norm(outside)
        iterations = min(done + FAR, self._limit - done)
        if point.norm <= FAR * aim or not iterations:
            return point
        rest = point.r - outside
        start = replace(point, r=rest, norm=space.norm(rest))
        return min(point, self._best_of_run(start, aim, iterations) or point, key=self._badness)
