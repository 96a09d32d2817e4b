"""Solves for one right-hand side: makes runs, and holds each to the true residual.

When a run claims to be done and the true residual falls short, the next starts from that residual,
for as long as it helps.
"""

import math

import numpy as np

from .. import arrays
from ..controls import Controls
from ..solution import Breakdown, Solution, Status, report
from .columns import Column
from .diagnosis import diagnose
from .pilot import Pilot
from .residual import Judge, Point
from .run import run
from .stored import StoredSystem

#: A further run must shrink the true residual by this factor to count as having helped.
PROGRESS = 0.9


def solve_column(system: StoredSystem, column: Column, controls: Controls) -> Solution:
    system.drifted = False
    try:
        judge = Judge(system, column, controls)
        pilot = Pilot(system, column, controls)
        point, failure = _attempt(system, column, controls, judge, pilot)
        if failure and pilot.goes_back(failure.status, point.norm / max(judge.goal, 1e-320)):
            column.x = point.x if failure.status is Status.STAGNATED else pilot.handed_over
            point, failure = _attempt(system, column, controls, judge, pilot)
    finally:
        column.products += system.products
        system.products = 0
    x, fun = point.x, controls.c
    if x is None:
        x = system.place.zeros(system.A.rows, system.dtype)
    else:
        fun -= point.decrease
        if failure or not column.history:
            x = arrays.copy(x)  # it may be the caller's guess
    outcome = report(len(column.history), judge.figures(point), failure)
    return Solution(
        x=column.home.take(x),
        fun=fun,
        status=failure.status if failure else Status.CONVERGED,
        message=" ".join([outcome, *column.changes]),
        iterations=len(column.history),
        matvecs=column.products,
        residual_norm=point.whole_norm,
        history=np.array(column.history),
        method=system.method,
        preconditioner=system.preconditioner,
        backend=system.backend.name,
    )


def _attempt(
    system: StoredSystem, column: Column, controls: Controls, judge: Judge, pilot: Pilot
) -> tuple[Point, Breakdown | None]:
    try:
        point, cause = _make_runs(system, column, controls, judge, pilot)
    except (MemoryError, RuntimeError) as error:
        if not (arrays.is_out_of_memory(error) and pilot.gives_up()):
            raise
        point, cause = _make_runs(system, column, controls, judge, pilot)
    if point.estimated:
        point = judge.evaluate(point.x)
    if judge.accepts(point):
        return point, None
    system.require_unchanged()
    return point, diagnose(system, judge, point, cause or Breakdown(Status.STAGNATED))


def _make_runs(
    system: StoredSystem, column: Column, controls: Controls, judge: Judge, pilot: Pilot
) -> tuple[Point, Breakdown | None]:
    """Return the point to answer with, and what ended the runs if they might have done more."""
    history, limit = column.history, controls.limit(system.unknowns)
    best = start = judge.start(column.x)
    first = True
    while True:
        if not math.isfinite(start.norm):
            return start, Breakdown(Status.NON_FINITE)
        if start.norm <= judge.goal:
            return start, None
        if len(history) >= limit:
            return start, Breakdown(Status.MAX_ITERATIONS)

        before = len(history)
        aim = judge.goal if first else judge.goal / 2  # or rounding leaves it just short again
        pilot.begin(start.norm, aim)
        cause = run(system, column, controls, pilot, start, aim)
        if cause and (len(history) == before or cause.status is Status.DIVERGED):
            return best, cause
        end = judge.evaluate(column.x)
        if not math.isfinite(end.norm):
            if math.isfinite(system.space.peak(end.x)):
                return end, Breakdown(Status.NON_FINITE)
            overflow = f"the solution overflows {judge.delivered}. Scale b down or A up"
            return best, Breakdown(Status.NON_FINITE, overflow)
        history[-1] = end.norm
        if end.norm < best.norm:
            best = end

        if cause and not cause.doubtful:
            flown = cause.status is not Status.STOPPED and end.norm * system.eps**0.5 > start.norm
            return best if flown else end, cause
        if pilot.wanted:
            start = end
            continue
        # Drift can leave a large residual on a small error, which a run without drift removes.
        deserves_more = first and system.drifted and not cause
        if end.norm >= PROGRESS * start.norm and len(history) < limit and not deserves_more:
            return best, cause
        start, first = end, False
