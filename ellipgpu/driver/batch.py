"""Solves for a batch of columns at once, as long as all goes well with them.

A column that falls short goes on alone from where it has come to. One that breaks down starts
again alone, so that its failure is looked into just as it would be without the others.
"""

import math
from functools import partial

from .. import arrays
from ..arrays import Array
from ..backends.blocks import NARROW, WARP, Batching
from ..controls import Controls
from ..methods import METHODS
from ..solution import Breakdown, Status
from .batched_run import BatchedRun, Ending
from .decision import Accept, Outcome, Point, Restart, Switch, Tolerances, decide
from .diagnosis import STOPPED
from .error import Displacement, Estimator, with_errors
from .inputs import Column
from .report import Report, Result, report_of
from .residual import BatchedResidual, Points, needs_wider_x, norms
from .run import column_of
from .salvage import fell_back
from .setups import Setup
from .tracker import Listener, Tracker


def batch_width(setup: Setup, left: int, controls: Controls) -> int:
    """Return how many of the columns that are `left` to take next. All ranks find the same."""
    problem, backend = setup.problem, setup.problem.backend
    if not (METHODS[setup.system.method].batched and isinstance(backend, Batching)):
        return 1
    if setup.space.ranks.distributed:
        # One rank's callback may stop a column, and telling the others would take a reduction.
        return 1 if setup.space.any(controls.callback) else min(left, NARROW)
    if needs_wider_x(setup, controls.rtol):
        return 1  # only a single column's residual is worked out from one
    widest = backend.widest(problem.given, problem.A.rows)
    if setup.selector.is_on_trial and not setup.in_use.is_direct:
        widest = min(widest, WARP)
    batches = -(-left // widest)
    return min(left, widest) if widest in (NARROW, WARP) else -(-left // batches)


class Batch:
    """Columns are known by their places j in the batch."""

    def __init__(
        self,
        setup: Setup,
        columns: list[Column],
        b: Array,
        controls: Controls,
        listener: Listener | None,
    ) -> None:
        system = setup.batched(len(columns))
        assert system is not None
        self._setup, self._listener = setup, listener
        self._given, self._columns = columns, list(columns)
        self._reports: dict[int, Report] = {}
        self._residual = BatchedResidual(setup, system.blocks, b, controls)
        self._limit, self._fewest = controls.limit(system.unknowns), system.fewest
        # To `auto` a batch is as many columns as it costs, with the residuals of its slowest.
        self._pace = max(setup.space.ranks.gather(system.blocks.pace(len(columns))))
        further = round(self._pace * (1 + columns[-1].after / len(columns))) - 1
        self._monitor, self._iterations = setup.monitor(controls, self._limit, further), 0

    def solve(self, guess: Array) -> list[Column | Result]:
        """Return for each column its result, or else the column as far as it has come."""
        points, products = self._residual.start(guess)
        self._columns = [
            column.begun_at(point.whole_norm).extended(products=products)
            for column, point in zip(self._columns, points.each, strict=False)
        ]
        active = [j for j, point in enumerate(points.each) if self._takes_part(j, point)]
        first = True
        while len(active) >= self._fewest:
            aims = {j: self._aims(j, points.each[j], first) for j in active}
            self._choose(points, aims)
            end = self._substitute(points, active)
            points, active = (end, []) if end else self._run(points, aims, first)
            first = False

        X: Array = arrays.place_of(self._given[0].b).take(points.X) if self._reports else None
        is_whole = len(self._reports) == len(self._columns)
        states: list[Column | Result] = []
        for j, column in enumerate(self._columns):
            if report := self._reports.get(j):
                states.append(Result(X if is_whole else X[:, j], report))
            else:
                states.append(column._replace(is_begun=True))
        return states

    def _takes_part(self, j: int, start: Point) -> bool:
        tolerances = self._residual.tolerances[j]
        is_moderate = all(map(self._residual.is_moderate, (tolerances.norm_b, start.norm)))
        return is_moderate and self._limit > 0 and not tolerances.is_done(start)

    def _aims(self, j: int, start: Point, first: bool) -> tuple[float, float]:
        aim, foreseen = self._residual.tolerances[j].aims(start, first)
        return aim, max(foreseen, 1e-16 * start.norm)

    def _choose(self, start: Points, aims: dict[int, tuple[float, float]]) -> None:
        """Take the method and M that `auto` chooses for a run of the columns with these aims."""
        slowest = max(start.each[j].norm / foreseen for j, (_, foreseen) in aims.items())
        choice, changes = self._monitor.start(slowest, 1.0, self._iterations)
        self._setup.use(choice)
        for j in aims if changes else ():
            self._columns[j] = self._columns[j].extended(changes=changes)

    def _substitute(self, start: Points, active: list[int]) -> Points | None:
        """Under a direct M, finish at x + Mr if that will do for all the columns.

        That is CG's first step, whose length is 1 but for rounding, without the product that finds
        it. A named method runs as it is, and so does one that a callback follows.
        """
        setup, residual = self._setup, self._residual
        is_free = setup.problem.inputs.automatic and not (self._listener or self._reports)
        if not (is_free and setup.in_use.may_substitute):
            return None
        D = _substituted(setup, start.R)
        end = residual.evaluate(D if start.X is None else start.X + D)
        tolerances, points = residual.tolerances, end.each
        is_enough = all(points[j].norm <= tolerances[j].goal for j in active)
        if is_enough := is_enough and all(residual.is_moderate(points[j].size) for j in active):
            estimators = {j: Estimator(setup, tolerances[j], start.each[j]) for j in active}
            next_steps = partial(_next_steps, setup, end.R)
            points = with_errors(setup, estimators, points, end.R, next_steps)
            is_enough = all(_is_answer(points[j], tolerances[j]) for j in active)
        setup.in_use.note_substitution(is_enough)
        for j in active:
            self._extend(j, [points[j].norm] * is_enough, products=1)
            if is_enough:
                self._finish(j, points[j], None)
        return end if is_enough else None

    def _run(
        self, start: Points, aims: dict[int, tuple[float, float]], first: bool
    ) -> tuple[Points, list[int]]:
        """Make a run, and return where it ends and the columns that stay in the batch."""
        if (system := self._setup.batched(len(self._columns))) is None:
            return start, []
        system.begin(keep_drift=not first)
        setup, tolerances = self._setup, self._residual.tolerances
        trackers = [
            Tracker(setup, self._columns[j], tolerances[j], start.each[j], own, self._limit, j)
            for j, own in aims.items()
        ]
        run = BatchedRun(self._setup, system, start, trackers, self._listener)
        endings = run.make(self._monitor)
        self._iterations += len(run.slowest)
        for _ in range(round(self._pace)):
            self._monitor.finish(run.slowest, 1.0, system.products)
        end = self._residual.evaluate(run.iterate())

        sound = [k for k in trackers if self._is_sound(k, endings.get(k), end.each[k.j])]
        ended = [k for k in sound if endings[k] is Ending.ENDED]
        end = end._replace(each=run.with_errors(ended, end.each, end.R))
        for tracker in trackers:
            j = tracker.j
            self._extend(j, [*tracker.norms[:-1], end.each[j].norm], run.products[tracker] + 1)
            if tracker not in sound:
                self._columns[j] = self._given[j].extended(products=self._columns[j].products)
        return end, [k.j for k in sound if self._stays(k, endings[k], end)]

    def _is_sound(self, tracker: Tracker, ending: Ending | None, end: Point) -> bool:
        """If it may have passed a far better iterate, a solve on its own will go back for that."""
        if not (ending and math.isfinite(end.whole_norm) and self._residual.is_moderate(end.size)):
            return False
        fell_short = ending is Ending.ENDED and end.norm > self._residual.tolerances[tracker.j].goal
        return not (fell_short and fell_back(tracker.norms, end.norm))

    def _stays(self, tracker: Tracker, ending: Ending, ends: Points) -> bool:
        """Finish the column or else move it to its iterate. Tell whether it stays in the batch."""
        j, start = tracker.j, tracker.start
        end, tolerances = ends.each[j], self._residual.tolerances[j]
        stop = Breakdown(Status.STOPPED, STOPPED) if ending is Ending.STOPPED else None
        reached, at_limit = end.norm <= tolerances.goal, tracker.iteration >= self._limit
        outcome = Outcome(start, end, start, reached, stop, ending is Ending.CUT, at_limit)
        decision = decide(outcome, tolerances, self._setup.system.eps)
        is_accepted = isinstance(decision, Accept) and _is_answer(end, tolerances)
        if is_accepted or stop:
            self._finish(j, end, None if is_accepted else stop)
            return False
        self._columns[j] = self._columns[j].moved_to(arrays.copy(ends.X[:, j]), error=end.error)
        return isinstance(decision, Switch) or (isinstance(decision, Restart) and not reached)

    def _extend(self, j: int, norms: list[float], products: int) -> None:
        """The products of set-ups and checks go to the first column that is extended after them."""
        products += self._setup.system.take_products()
        self._columns[j] = self._columns[j].extended(norms, products=products)

    def _finish(self, j: int, point: Point, failure: Breakdown | None) -> None:
        column, tolerances = self._columns[j], self._residual.tolerances[j]
        self._reports[j] = report_of(self._setup, column, tolerances, point, failure)


def _is_answer(point: Point, tolerances: Tolerances) -> bool:
    """A column whose x is far off goes on alone, to come closer or to be warned of."""
    return tolerances.accepts(point) and not tolerances.misleads(point)


def _substituted(setup: Setup, R: Array) -> Array:
    """Return MR for a direct M, in the caller's units."""
    system = setup.system
    assert system.M.on_blocks
    return system.scaling.M.undo(system.M.on_blocks(arrays.cast(R, setup.dtype)))


def _next_steps(setup: Setup, R: Array) -> dict[int, Displacement]:
    D = _substituted(setup, R)
    lengths = norms(setup.space, arrays.cast(D, arrays.dtype_of(R)))
    directions = [partial(column_of, lambda: D, j) for j in range(len(lengths))]
    return {j: Displacement(length, length, directions[j]) for j, length in enumerate(lengths)}
