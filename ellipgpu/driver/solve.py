"""A solve, from its arguments to its `Solution`.

Each column is solved in runs of a method. When a run claims to be done and the true residual falls
short, the next starts from that residual, for as long as it helps.
"""

import math
from dataclasses import replace
from typing import NamedTuple, cast

from .. import arrays
from ..arrays import Array
from ..controls import Controls
from ..native import CompileError
from ..operators.base import IMAGES
from ..ranks import Ranks
from ..solution import Breakdown, Solution, Status
from .batch import Batch, batch_width
from .decision import (
    CLOSE,
    FAR_OFF,
    Accept,
    Fail,
    Outcome,
    Point,
    Restart,
    Switch,
    decide,
    if_needed,
)
from .diagnosis import Obstacle, diagnose, remedy_for
from .error import with_doubt
from .inputs import Column, guesses, split
from .problem import StoredProblem
from .report import Result, caution, joined, report_of
from .residual import TrueResidual
from .run import SingleRun
from .salvage import Salvage
from .setups import Setup, SetupCache
from .tracker import Listener, Tracker


class Answer(NamedTuple):
    solution: Solution
    #: The warning that x is probably far off, though its residual is small.
    caution: str | None
    #: A, as it was stored for this solve.
    problem: StoredProblem
    #: The first column's residual norm before the first iteration.
    first_norm: float


def solve_system(cache: SetupCache, b: Array, x0: Array, controls: Controls) -> Answer:
    inputs = cache.inputs
    b, x0 = inputs.check_solve(b, x0, controls)
    home, dtype = arrays.place_of(b), inputs.dtype(arrays.dtype_of(b), x0)
    with inputs.ranks.together():
        columns = _Columns(b, x0, controls, inputs.ranks)
    # The cache places, surveys and stores A, and builds the first M, unless it has done so before.
    # If the compiler or a GPU's memory fails, it sets up anew, and the columns go on from there.
    try:
        results, problem = cache.apply(columns.solve, home, dtype, b.shape[0], controls.narrate)
    except (IndexError, ValueError) as error:
        if inputs.A.size is None and b.ndim == 2:
            error.add_note(f"A is given vectors of shape {tuple(b.shape[:1])}{IMAGES}")
        raise
    with home.finishing():
        x, report = results[0]
        solution = joined(results, home) if b.ndim == 2 else report.solution(x)
    return Answer(solution, caution(results, solution), problem, report.first_norm)


class _Columns:
    """The columns of b. Each is replaced by its result once it is solved."""

    def __init__(self, b: Array, x0: Array, controls: Controls, ranks: Ranks) -> None:
        self._b, self._x0, self._controls = b, x0, controls
        self._states: list[Column | Result] = list(split(b, x0))
        is_followed = controls.callback or controls.observer
        self._listener = Listener(controls, arrays.place_of(b), ranks) if is_followed else None

    def solve(self, setup: Setup) -> tuple[list[Result], StoredProblem]:
        """Take them in batches where that gains, and otherwise one by one."""
        states, may_batch = self._states, len(self._states) > 1
        setup.selector.expect(len(states))
        for j, state in enumerate(states):
            if may_batch and isinstance(state, Column) and not state.is_begun:
                may_batch = self._solve_batch(setup, j)
            if isinstance(column := states[j], Column):
                solve = ColumnSolve(setup, column, self._controls, self._listener)
                try:
                    states[j] = solve.result()
                except Exception:
                    states[j] = solve.column_so_far()
                    raise
        return cast("list[Result]", states), setup.problem

    def _solve_batch(self, setup: Setup, first: int) -> bool:
        """Solve some columns from the `first` on. Tell whether there was the memory for that."""
        width = batch_width(setup, len(self._states) - first, self._controls)
        span = slice(first, first + width)
        try:
            if width > 1 and setup.batched(width):
                columns = cast(list[Column], self._states[span])
                batch = Batch(setup, columns, self._b[:, span], self._controls, self._listener)
                self._states[span] = batch.solve(guesses(self._x0, span))
        except (MemoryError, RuntimeError) as error:
            setup.drop_batched()
            if not _is_out_of_memory_alone(setup, error):
                raise
            return False
        return True


def _is_out_of_memory_alone(setup: Setup, error: Exception) -> bool:
    """Across ranks there is no going on, since the others may not have heard of the error."""
    return arrays.is_out_of_memory(error) and not setup.space.ranks.distributed


class ColumnSolve:
    """The runs for one column."""

    def __init__(
        self,
        setup: Setup,
        column: Column,
        controls: Controls,
        listener: Listener | None = None,
        limit: int | None = None,
    ) -> None:
        self._setup, self._column, self._listener = setup, column, listener
        self._residual = TrueResidual(setup, column.b, controls)
        self._tolerances = self._residual.tolerances
        self._limit = controls.limit(setup.system.unknowns) if limit is None else limit
        self._monitor = setup.monitor(controls, self._limit, column.after)
        setup.system.drifted = False

    def column_so_far(self) -> Column:
        self._column = self._column.extended(products=self._setup.system.take_products())
        return self._column

    def result(self) -> Result:
        setup, tolerances = self._setup, self._tolerances
        point, failure = self._solved()
        may_be_guess, obstacle = failure or not self._column.history, None
        if not failure and tolerances.expects_x and setup.problem.inputs.automatic:
            if point.error > FAR_OFF:
                point, obstacle = self._gone_on(point, CLOSE)
            if point.error > (xtol := setup.in_use.refines_to):
                point, _ = self._gone_on(point, xtol)
        is_far_off = not failure and tolerances.misleads(point)
        remedy = remedy_for(setup, tolerances, obstacle) if is_far_off else None

        column, x = self.column_so_far(), point.x
        if x is None:
            x = setup.place.zeros(setup.system.A.rows, setup.dtype)
        elif may_be_guess:
            x = arrays.copy(x)
        report = report_of(setup, column, tolerances, point, failure, remedy)
        return Result(arrays.place_of(column.b).take(x), report)

    def _solved(self) -> tuple[Point, Breakdown | None]:
        """Return a point that meets the caller's tolerances, or else the best, and why it fails."""
        point, cause = self._attempt()
        failure = cause and self._diagnosed(point, cause)
        if cause and (limit := self._limit_of_second_try(point, cause)):
            self._column, self._limit = self._column.moved_to(point.x), limit
            second, cause = self._attempt()
            if cause and cause.status is not Status.STOPPED:
                point = point.or_better(second)
            else:
                point, failure = second, cause and self._diagnosed(second, cause)
        if not failure and math.isnan(point.error) and self._setup.problem.inputs.strict:
            point = with_doubt(self._setup, point)
        return point, failure

    def _gone_on(self, point: Point, xtol: float) -> tuple[Point, Obstacle]:
        """Go on from a `point` that has converged, but keep that one unless the error falls."""
        setup, tolerances = self._setup, self._tolerances
        if setup.is_blurred:
            return point, Obstacle.PRECISION
        column = self.column_so_far().moved_to(point.x, error=point.error)
        allowance = self._monitor.allowance(len(column.history))
        controls = replace(tolerances.controls, xtol=xtol, extended=setup.in_use.refines)
        limit = min(self._limit, allowance)
        further = ColumnSolve(setup, column, controls, self._listener, limit)
        try:
            closer, cause = further._attempt()
        finally:
            self._column = further._column
        if controls.extended:  # it must pass the test that the caller can repeat
            closer = self._residual.evaluate(closer.x).with_error(closer.error)
        has_gained = tolerances.accepts(closer) and closer.error <= point.error
        return closer if has_gained else point, Obstacle.of(cause, limit == allowance)

    def _diagnosed(self, point: Point, cause: Breakdown) -> Breakdown:
        return diagnose(self._setup, self._residual, point, cause, self._column.history)

    def _limit_of_second_try(self, point: Point, cause: Breakdown) -> int | None:
        """After a failure under an M that `auto` has chosen, it may go back to its first."""
        tolerances, done = self._tolerances, len(self._column.history)
        goal, is_far = tolerances.goal, tolerances.misleads(point) or not tolerances.is_close(point)
        if is_far and (point.norm <= goal or self._setup.in_use.refines):
            return None  # a weaker M would come no closer
        return self._monitor.second_try(cause, point.norm / max(goal, 1e-320), done)

    def _attempt(self) -> tuple[Point, Breakdown | None]:
        """Return the point to answer with and, if it falls short, why."""
        try:
            last = self._runs()
        except (MemoryError, RuntimeError) as error:
            done = len(self._column.history)
            if not (_is_out_of_memory_alone(self._setup, error) and self._monitor.gives_up(done)):
                raise
            last = self._runs()
        point = self._residual.exactly(last.point)
        if self._tolerances.accepts(point):
            return point, None
        self._setup.problem.require_unchanged()
        return point, last.cause if isinstance(last, Fail) else Breakdown(Status.STAGNATED)

    def _runs(self) -> Accept | Fail:
        start, tolerances = self._residual.start(self._column.x), self._tolerances
        self._column = self._column.begun_at(start.whole_norm)
        if not math.isnan(self._column.error):
            start = replace(start, error=self._column.error)
        salvage, eps = Salvage(self._setup, self._residual, start), self._setup.system.eps
        at_limit = len(self._column.history) >= self._limit
        decision, first = if_needed(Restart(start, start), tolerances, at_limit), True
        while isinstance(decision, (Restart, Switch)):
            decision = decide(self._run(decision, first, salvage), tolerances, eps)
            first = first and isinstance(decision, Switch)
        return decision

    def _run(self, decision: Restart | Switch, first: bool, salvage: Salvage) -> Outcome:
        """Ask `auto` for a method and an M, make a run with them, and judge where it ends."""
        setup, monitor, tolerances = self._setup, self._monitor, self._tolerances
        start, best = decision
        aim, foreseen = tolerances.aims(start, first)
        choice, changes = monitor.start(start.norm, foreseen, len(self._column.history))
        setup.use(choice)
        if changes:
            self._column = self._column.extended(changes=changes)
        tracker = Tracker(setup, self._column, tolerances, start, (aim, foreseen), self._limit)
        run = SingleRun(setup, tracker, self._listener, estimates=setup.problem.inputs.strict)
        try:
            cause, cut = run.make(monitor)
        except Exception as error:
            self._column = self._column.extended(tracker.norms)
            if tracker.norms and isinstance(error, CompileError):
                self._column = self._column.moved_to(run.iterate())  # for the portable path
            raise
        monitor.finish(tracker.norms, tracker.foreseen, setup.system.products)

        end, cause = self._judged(run, best, cause, cut)
        reached, at_limit = end.norm <= tolerances.goal, tracker.iteration >= self._limit
        drifted, refined = first and setup.system.drifted and not cause, setup.in_use.refines
        outcome = Outcome(start, end, best, reached, cause, cut, at_limit, drifted, refined)
        if tolerances.is_done(end):
            return outcome
        outcome = salvage.after(run, outcome, self._column)
        self._column = self._column.extended(changes=salvage.take_notes())
        return outcome

    def _judged(
        self, run: SingleRun, best: Point, cause: Breakdown | None, cut: bool
    ) -> tuple[Point, Breakdown | None]:
        """Return the run's end, with its true residual and its estimated error, and its cause."""
        tracker, residual, tolerances = run.tracker, self._residual, self._tolerances
        if not tracker.norms:
            return tracker.start, cause
        x, norms = run.iterate(), list(tracker.norms)
        try:
            if cause and cause.status is Status.DIVERGED:
                return tracker.start, cause
            end = residual.evaluate(x)
            if math.isfinite(end.norm):
                norms[-1] = end.norm
        finally:
            self._column = self._column.moved_to(x, norms)
        if not math.isfinite(end.norm):
            if math.isfinite(self._setup.space.peak(end.x)):
                return end, Breakdown(Status.NON_FINITE)
            overflow = f"the solution overflows {residual.delivered}. Scale b down or A up"
            return best, Breakdown(Status.NON_FINITE, overflow)

        reached = end.norm <= tolerances.goal
        # A run that is cut short for another M has not shown that it meets `xtol`.
        is_unfinished = cut and (tolerances.xtol is not None or not reached)
        if run.estimates and not is_unfinished and (reached or not cause):
            (end,) = run.with_errors([tracker], [end], end.r)
        return end, cause
