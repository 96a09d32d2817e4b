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
from .batched_system import BatchedSystem
from .decision import Accept, Aims, Outcome, Point, Restart, Switch, decide
from .diagnosis import STOPPED
from .error import Displacement
from .inputs import Column
from .report import Result, result_of
from .residual import BatchedResidual, Points, needs_wider_x, norms, totals
from .run import column_of
from .salvage import fell_back
from .setups import Setup
from .tracker import Listener, Tracker, with_errors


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


def solve_batch(
    setup: Setup,
    columns: list[Column],
    b: Array,
    x0: Array,
    controls: Controls,
    listener: Listener | None,
) -> list[Column | Result]:
    """Return for each of these `columns` of b its result, or else the column as far as it came."""
    if (system := setup.batched(len(columns))) is None:
        return list(columns)
    span = slice(columns[0].number, columns[-1].number + 1)
    if x0 is not None:
        xp, x0 = arrays.namespace(x0), x0[:, None] if x0.ndim == 1 else x0
        x0 = x0[:, span] if x0.shape[1] > 1 else xp.broadcast_to(x0, (x0.shape[0], len(columns)))
    batch = _Batch(setup, system, columns, b[:, span], controls, listener)
    del system  # a change of M frees its vectors
    return batch.solve(x0)


class _Batch:
    """Columns are known by their places j in the batch."""

    def __init__(
        self,
        setup: Setup,
        system: BatchedSystem,
        columns: list[Column],
        b: Array,
        controls: Controls,
        listener: Listener | None,
    ) -> None:
        self._setup, self._controls, self._listener = setup, controls, listener
        self._given, self._columns = columns, list(columns)
        self._results: dict[int, Result] = {}
        self._residual = BatchedResidual(setup, system.blocks, b, controls)
        self._limit, self._fewest = controls.limit(system.unknowns), system.fewest
        # To `auto` a batch is as many columns as it costs, with the residuals of its slowest.
        self._pace = max(setup.space.ranks.gather(system.blocks.pace(len(columns))))
        further = round(self._pace * (1 + columns[-1].after / len(columns))) - 1
        self._monitor, self._iterations = setup.monitor(controls, further), 0

    def solve(self, guess: Array) -> list[Column | Result]:
        points, products = self._residual.start(guess)
        self._columns = [column.extended(products=products) for column in self._columns]
        active = [j for j, point in enumerate(points.each) if self._takes_part(j, point)]
        first = True
        while len(active) >= self._fewest:
            trackers = self._begin(points, active, first)
            end = self._substitute(points, trackers)
            points, active = (end, []) if end else self._run(points, trackers, first)
            first = False

        states: list[Column | Result] = list(self._columns)
        X: Array = arrays.place_of(self._given[0].b).take(points.X) if self._results else None
        is_whole = len(self._results) == len(states)
        for j, result in self._results.items():
            states[j] = result._replace(x=X if is_whole else X[:, j])
        return states

    def _takes_part(self, j: int, start: Point) -> bool:
        tolerances = self._residual.tolerances[j]
        is_moderate = all(map(self._residual.is_moderate, (tolerances.norm_b, start.norm)))
        return is_moderate and self._limit > 0 and not tolerances.is_done(start)

    def _begin(self, start: Points, active: list[int], first: bool) -> list[Tracker]:
        """Take the method and M that `auto` chooses for a run, and return the run's trackers."""
        setup, tolerances, aims = self._setup, self._residual.tolerances, {}
        for j in active:
            aim, foreseen = tolerances[j].aims(start.each[j], first)
            aims[j] = Aims(aim, max(foreseen, 1e-16 * start.each[j].norm))
        slowest = max(start.each[j].norm / aims[j].foreseen for j in active)
        choice, changes = self._monitor.start(slowest, 1.0, self._iterations)
        setup.use(choice)
        for j in active if changes else ():
            self._columns[j] = self._columns[j].extended(changes=changes)
        return [
            Tracker(setup, self._columns[j], tolerances[j], start.each[j], aims[j], self._limit, j)
            for j in active
        ]

    def _substitute(self, start: Points, trackers: list[Tracker]) -> Points | None:
        """Under a direct M, finish at x + Mr if that will do for all the columns.

        That is CG's first step, whose length is 1 but for rounding, without the product that finds
        it. A named method runs as it is, and so does one that a callback follows.
        """
        setup, residual = self._setup, self._residual
        is_free = setup.problem.inputs.automatic and not (self._listener or self._results)
        if not (is_free and setup.in_use.may_substitute):
            return None
        D = self._direct_step(start.R)
        end = residual.evaluate(D if start.X is None else start.X + D)
        points = [(end.each[k.j], residual.tolerances[k.j]) for k in trackers]
        is_enough = all(p.norm <= t.goal and residual.is_moderate(p.size) for p, t in points)
        if is_enough:
            last, following = (partial(self._steps, R, end) for R in (start.R, end.R))
            sums = partial(totals, setup.problem, lambda: end.R, len(end.each))
            end = end._replace(each=with_errors(trackers, end.each, last, following, sums))
            is_enough = all(residual.tolerances[k.j].accepts(end.each[k.j]) for k in trackers)
        setup.in_use.note_substitution(is_enough)
        for j in (tracker.j for tracker in trackers):
            self._extend(j, [end.each[j].norm] * is_enough, products=1)
            if is_enough:
                self._finish(j, end.each[j], None)
        return end if is_enough else None

    def _direct_step(self, R: Array) -> Array:
        system = self._setup.system
        assert system.M.on_blocks
        return system.scaling.M.undo(system.M.on_blocks(arrays.cast(R, self._setup.dtype)))

    def _steps(self, R: Array, end: Points) -> dict[int, Displacement]:
        D = self._direct_step(R)
        lengths = norms(self._setup.space, arrays.cast(D, arrays.dtype_of(R)))
        return {
            j: Displacement(length, end.each[j].size, partial(column_of, lambda: D, j))
            for j, length in enumerate(lengths)
        }

    def _run(self, start: Points, trackers: list[Tracker], first: bool) -> tuple[Points, list[int]]:
        """Make a run, and return where it ends and the columns that stay in the batch."""
        if (system := self._setup.batched(len(self._columns))) is None:
            return start, []
        system.begin(keep_drift=not first)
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
        is_accepted = isinstance(decision, Accept) and tolerances.accepts(end)
        if is_accepted or stop:
            self._finish(j, end, None if is_accepted else stop)
            return False
        self._columns[j] = self._columns[j].moved_to(arrays.copy(ends.X[:, j]), end.error)
        return isinstance(decision, Switch) or (isinstance(decision, Restart) and not reached)

    def _extend(self, j: int, norms: list[float], products: int) -> None:
        """The products of set-ups and checks go to the first column that is extended after them."""
        products += self._setup.system.take_products()
        self._columns[j] = self._columns[j].extended(norms, products=products)

    def _finish(self, j: int, point: Point, failure: Breakdown | None) -> None:
        column, tolerances = self._columns[j], self._residual.tolerances[j]
        self._results[j] = result_of(self._setup, column, tolerances, point, failure)
