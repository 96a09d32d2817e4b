"""Makes the best of a failed run: goes back to its best iterate, and finds out if b is to blame.

No best iterate is kept on the way, which would cost every sound solve. The run is made again.
"""

import math
from dataclasses import replace
from itertools import accumulate

from .. import arrays
from ..arrays import Array
from ..controls import Controls
from ..solution import Breakdown, Iterate, Status
from .decision import Outcome, Point
from .diagnosis import outside_range
from .inputs import Column
from .residual import TrueResidual
from .run import SingleRun
from .setups import Setup
from .singular import Direction, flat_or_concave, sharpened
from .tracker import Listener, Tracker

#: A residual that is this many times another is far worse.
FAR = 10
#: CG's residual may rise for long while its error falls. So at `maxiter`, and with no null vector
#: to blame, only an iterate that had gained this factor is gone back to.
GAINED = 1000


def fell_back(norms: list[float], end: float) -> bool:
    """Tell whether a run's residual rose far, from a level that is far below that at its `end`."""
    lows = accumulate(norms, min)
    return any(FAR * low < min(norm, end) for low, norm in zip(lows, norms, strict=True))


def _lowest(run: SingleRun) -> float:
    return min(run.tracker.norms, default=math.inf)


class Salvage:
    """Knows one column's runs that may have passed a far better iterate than their last."""

    def __init__(self, setup: Setup, residual: TrueResidual, first: Point) -> None:
        self._setup, self._residual, self._first = setup, residual, first
        self._runs: list[SingleRun] = []
        self._null: Direction | None = None
        self._notes: list[str] = []

    def take_notes(self) -> list[str]:
        """Return a sentence for each run that has been made again since the last call."""
        notes, self._notes = self._notes, []
        return notes

    def after(self, run: SingleRun, outcome: Outcome, column: Column) -> Outcome:
        """Take a run that is not done. Return its outcome with a better end or a deeper cause."""
        setup, end, cause = self._setup, outcome.end, outcome.cause
        if outcome.is_short_of_xtol_alone:
            return outcome
        if cause and cause.status in (Status.STOPPED, Status.NON_FINITE):
            return outcome
        has_risen = fell_back(run.tracker.norms, end.norm)
        if outcome.is_for_another_M:
            self._runs += [run] * has_risen
            return outcome
        seems_sound = not cause and (outcome.at_limit or outcome.helped)
        if not (cause or seems_sound) and self._has_settled(outcome.start, end):
            return replace(outcome, end=replace(end, settled=True))
        if outcome.refined or not setup.system.definite or (seems_sound and not has_risen):
            return outcome

        setup.problem.require_unchanged()
        found = flat_or_concave(setup, end.x)
        has_gained = outcome.at_limit and GAINED * _lowest(run) < outcome.start.norm
        self._runs += [run] * bool(has_risen or found)
        if seems_sound and not (found or has_gained):
            return outcome
        self._null = sharpened(setup, found) if found and found.is_null else None
        end = self._best_passed(end)
        if self._null:
            end = min(end, outcome.best, self._first, key=self._badness)
            end, cause = self._singular(end, self._null, column, run.tracker.limit)
        elif found:
            cause = Breakdown(Status.NOT_POSITIVE_DEFINITE, proven=True)
        return replace(outcome, end=end, cause=cause)

    def _has_settled(self, start: Point, end: Point) -> bool:
        """A run that reaches its aim measures the error of the x that it started from."""
        space, share = self._setup.space, self._residual.tolerances.controls.step_tolerance
        if not share or start.x is None:
            return False
        return space.norm(end.x - start.x) < share * space.norm(end.x)

    def _best_passed(self, end: Point) -> Point:
        """Make again those runs whose lowest residual was far below this `end`'s."""
        runs, self._runs = self._runs, []
        for run in sorted(runs, key=_lowest):
            if FAR * _lowest(run) < self._badness(end):
                end = min(end, self._replayed(run), key=self._badness)
        return end

    def _badness(self, point: Point) -> float:
        """Return the residual, and more if x is so large along a null vector as to lose digits."""
        setup, null = self._setup, self._null
        if null is None or point.x is None:
            return point.norm
        along = setup.space.inner(null.D * null.d, setup.place.take(point.x))
        return point.norm + setup.system.eps**0.75 * abs(setup.problem.scaling.A.undo(along))

    def _replayed(self, run: SingleRun) -> Point:
        setup, system, tracker = self._setup, self._setup.system, run.tracker
        start, iterations = self._residual.exactly(tracker.start), tracker.norms.index(_lowest(run))
        choice, drifted, products = setup.in_use.choice, system.drifted, system.products
        setup.use(run.choice)
        system.drifted = run.drifted
        best = self._best_of_run(tracker.column, start, tracker.aim, 1 + iterations)
        setup.use(choice)
        system.drifted, products = drifted, system.products - products
        self._notes.append(f"Going back to the best iterate took {products:,} of the products.")
        if best and math.isnan(best.error):
            return best.with_error(tracker.start.error)  # a run does not add to the error
        return best or start

    def _best_of_run(
        self, column: Column, start: Point, aim: float, iterations: int
    ) -> Point | None:
        """Judge an iterate whenever the residual has halved. The caller hears nothing of this."""
        setup, residual = self._setup, self._residual
        best: Point | None = None
        bar = math.inf

        def look(iterate: Iterate) -> None:
            nonlocal best, bar
            if iterate.residual_norm < bar:
                bar = iterate.residual_norm / 2
                point = residual.evaluate(iterate.x)
                best = min(best or point, point, key=self._badness)
                if point.norm > FAR * max(iterate.residual_norm, aim):
                    raise StopIteration  # the recurrence's residual is no longer that of x

        limit = len(column.history) + iterations
        tracker = Tracker(setup, column, residual.tolerances, start, (aim, aim), limit)
        listener = Listener(Controls(callback=look), setup.place, setup.space.ranks)
        SingleRun(setup, tracker, listener, estimates=False).make(None)
        return best

    def _singular(
        self, point: Point, null: Direction, column: Column, limit: int
    ) -> tuple[Point, Breakdown]:
        setup, space, tolerances = self._setup, self._setup.space, self._residual.tolerances
        point = self._residual.exactly(point)
        if self._badness(point) > 2 * point.norm:
            x = setup.place.take(point.x)
            projected = self._residual.evaluate(x - space.inner(null.d, x) * null.d)
            point = min(point, projected, key=self._badness)
        d, Dd = (arrays.cast(v, arrays.dtype_of(point.r)) for v in (null.d, null.D * null.d))
        outside = space.inner(d, point.r)
        if abs(outside) <= max(tolerances.goal, 4 * setup.system.eps * tolerances.norm_b):
            return point, Breakdown(Status.STAGNATED, doubtful=True)  # M has magnified roundings
        words = outside_range(setup, abs(outside) / tolerances.norm_b)
        point = self._without(outside / space.inner(d, Dd) * Dd, point, column, limit)
        return point, Breakdown(Status.NOT_POSITIVE_DEFINITE, words, proven=True)

    def _without(self, outside: Array, point: Point, column: Column, limit: int) -> Point:
        """Solve for the rest of the residual, if it far exceeds the part `outside` A's range.

        A factorisation needs this: it magnifies that part so much that no iterate is a good one.
        """
        space, done = self._setup.space, len(column.history)
        aim, iterations = space.norm(outside), min(done + FAR, limit - done)
        if point.norm <= FAR * aim or not iterations:
            return point
        rest = point.r - outside
        start = replace(point, r=rest, norm=space.norm(rest))
        best = self._best_of_run(column, start, aim, iterations)
        return min(point, best or point, key=self._badness)
