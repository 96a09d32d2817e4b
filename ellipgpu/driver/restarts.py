"""Solves for one right-hand side: makes runs, and holds each to the true residual.

When a run claims to be done and the true residual falls short, the next starts from that residual,
for as long as it helps.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from .. import arrays
from ..auto import Horizon, Monitor
from ..controls import Controls
from ..solution import Breakdown, Solution, Status, report
from .columns import Column
from .diagnosis import diagnose
from .error import Estimator
from .residual import Judge
from .run import Run
from .salvage import Salvage
from .stopping import WINDOW
from .stored import StoredSystem
from .tolerances import Point, Tolerances


def solve_column(system: StoredSystem, column: Column, controls: Controls) -> Solution:
    system.drifted = False
    try:
        judge = Judge(system, column, controls)
        point, failure = _Restarts(system, column, controls, judge).solve()
    finally:
        column.products += system.products
        system.products = 0
    x = point.x
    if x is None:
        x = system.place.zeros(system.A.rows, system.dtype)
    elif failure or not column.history:
        x = arrays.copy(x)  # it may be the caller's guess
    point.x = column.home.take(x)
    return solution_at(system, column, judge, point, failure, controls.c)


def solution_at(
    system: StoredSystem,
    column: Column,
    tolerances: Tolerances,
    point: Point,
    failure: Breakdown | None,
    c: float,
) -> Solution:
    if not failure and tolerances.misleads(point):
        column.far_off = point.error
    outcome = report(len(column.history), tolerances.figures(point), failure)
    return Solution(
        x=point.x,
        fun=c - point.decrease,
        status=failure.status if failure else Status.CONVERGED,
        message=" ".join([outcome, *column.changes]),
        iterations=len(column.history),
        matvecs=column.products,
        residual_norm=point.whole_norm,
        error=point.error,
        history=np.array(column.history),
        method=system.method,
        preconditioner=system.choice.source.name if system.choice.M else None,
        backend=system.backend.name,
    )


class _Restarts:
    def __init__(
        self, system: StoredSystem, column: Column, controls: Controls, judge: Judge
    ) -> None:
        self._system, self._column, self._controls, self._judge = system, column, controls, judge
        limit, limited = controls.limit(system.unknowns), controls.maxiter is not None
        horizon = Horizon(limit, limited, column.after, system.inputs.lasting)
        build = partial(system.build, controls.narrate)
        self._monitor = Monitor(system.selector, build, column.history, column.changes, horizon)

    def solve(self) -> tuple[Point, Breakdown | None]:
        """Return the point to answer with and, if it falls short, why."""
        system, judge, history = self._system, self._judge, self._column.history
        point, cause = self._attempt()
        if cause is None:
            return point, None
        failure = diagnose(system, judge, point, cause, history)
        if point.norm <= judge.goal and not judge.is_close(point):
            return point, failure  # a weaker M would come no closer
        if limit := self._monitor.second_try(cause, point.norm / max(judge.goal, 1e-320)):
            self._column.x, self._controls = point.x, replace(self._controls, maxiter=limit)
            second, cause = self._attempt()
            if cause is None or cause.status is Status.STOPPED:
                return second, cause and diagnose(system, judge, second, cause, history)
            point = point.or_better(second)
        return point, failure

    def _attempt(self) -> tuple[Point, Breakdown | None]:
        try:
            point, cause = self._make_runs()
        except (MemoryError, RuntimeError) as error:
            alone = not self._system.space.ranks.distributed  # or the others may not have heard
            if not (alone and arrays.is_out_of_memory(error) and self._monitor.gives_up()):
                raise
            point, cause = self._make_runs()
        point = self._judge.exactly(point)
        if self._judge.accepts(point):
            return point, None
        self._system.require_unchanged()
        return point, cause or Breakdown(Status.STAGNATED)

    def _make_runs(self) -> tuple[Point, Breakdown | None]:
        """Return a point, and what ended the runs if they might have done more."""
        system, column, judge, monitor = self._system, self._column, self._judge, self._monitor
        history, limit = column.history, self._controls.limit(system.unknowns)
        best = start = judge.start(column.x)
        if not math.isnan(column.error):
            start.error, column.error = column.error, math.nan
        first, salvage = True, Salvage(system, column, judge, start, limit)
        while True:
            if not math.isfinite(start.norm):
                return start, Breakdown(Status.NON_FINITE)
            if judge.is_done(start) or not start.norm:
                return start, None
            if len(history) >= limit:
                return start, Breakdown(Status.MAX_ITERATIONS)

            aim, foreseen = judge.aims(start, first)
            system.use(monitor.choose(start.norm, foreseen))
            estimator = Estimator(system, judge, start) if system.inputs.strict else None
            run = Run(system, start, aim, estimator)
            end, cause = start, run.make(column, self._controls, monitor)
            monitor.record(system.products)
            if run.norms and not (cause and cause.status is Status.DIVERGED):
                end = judge.evaluate(column.x)
                if not math.isfinite(end.norm):
                    if math.isfinite(system.space.peak(end.x)):
                        return end, Breakdown(Status.NON_FINITE)
                    overflow = f"the solution overflows {judge.delivered}. Scale b down or A up"
                    return best, Breakdown(Status.NON_FINITE, overflow)
                history[-1] = end.norm
                # A run that is cut short for another M has not shown that it meets `xtol`.
                is_cut = monitor.wanted and (judge.xtol is not None or end.norm > judge.goal)
                if not is_cut and (end.norm <= judge.goal or not cause):
                    end.error = run.error(end)
            if judge.is_done(end):
                return end, None
            if end.norm <= judge.goal and not monitor.wanted:
                is_stuck = start.error <= 2 * end.error and start.norm <= WINDOW * end.norm
                if cause or is_stuck or math.isnan(end.error):
                    return end, cause
                best, start, first = end, end, False
                continue
            if monitor.wanted and not cause:
                salvage.note(run, end)
                best, start = best.or_better(end), end
                continue

            at_limit = len(history) >= limit
            # Drift can leave a large residual on a small error, which a run without drift removes.
            deserves_more = first and system.drifted and not cause
            if not (cause or at_limit or run.helped(end)) and judge.has_settled(start, end):
                return replace(end, settled=True), None
            end, cause = salvage.after(run, end, best, cause)
            best = best.or_better(end)
            if cause and not cause.doubtful:
                flown = (
                    cause.status is not Status.STOPPED and end.norm * system.eps**0.5 > start.norm
                )
                return best if flown or cause.status is Status.DIVERGED else end, cause
            if not (run.helped(end) or at_limit or deserves_more):
                return best, cause
            start, first = end, False
