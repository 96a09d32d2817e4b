"""Solves for one right-hand side: makes runs, and holds each to the true residual.

When a run claims to be done and the true residual falls short, the next starts from that residual,
for as long as it helps.
"""

import math
from dataclasses import replace

import numpy as np

from .. import arrays
from ..controls import Controls
from ..solution import Breakdown, Solution, Status, report
from .columns import Column
from .diagnosis import diagnose
from .pilot import Pilot
from .residual import Judge, Point
from .run import run
from .salvage import Record, Salvage
from .stored import StoredSystem


def solve_column(system: StoredSystem, column: Column, controls: Controls) -> Solution:
    system.drifted = False
    try:
        judge = Judge(system, column, controls)
        pilot = Pilot(system, column, controls)
        point, cause = _attempt(system, column, controls, judge, pilot)
        failure = cause and diagnose(system, judge, point, cause)
        if cause and (limit := pilot.second_try(cause, point.norm / max(judge.goal, 1e-320))):
            column.x = point.x
            second, cause = _attempt(system, column, replace(controls, maxiter=limit), judge, pilot)
            if cause is None or cause.status is Status.STOPPED:
                point, failure = second, cause and diagnose(system, judge, second, cause)
            else:
                point = point.or_better(second)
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
    point = judge.exactly(point)
    if judge.accepts(point):
        return point, None
    system.require_unchanged()
    return point, cause or Breakdown(Status.STAGNATED)


def _make_runs(
    system: StoredSystem, column: Column, controls: Controls, judge: Judge, pilot: Pilot
) -> tuple[Point, Breakdown | None]:
    """Return the point to answer with, and what ended the runs if they might have done more."""
    history, limit = column.history, controls.limit(system.unknowns)
    best = start = judge.start(column.x)
    first, salvage = True, Salvage(system, column, controls, judge, start)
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
        setting = (system.source, system.method, system.drifted)
        cause = run(system, column, controls, pilot, start, aim)
        pilot.end()
        record, end = Record(start, aim, *setting, history[before:]), start
        if record.norms and not (cause and cause.status is Status.DIVERGED):
            end = judge.evaluate(column.x)
            if not math.isfinite(end.norm):
                if math.isfinite(system.space.peak(end.x)):
                    return end, Breakdown(Status.NON_FINITE)
                overflow = f"the solution overflows {judge.delivered}. Scale b down or A up"
                return best, Breakdown(Status.NON_FINITE, overflow)
            history[-1] = end.norm
        if end.norm <= judge.goal:
            return end, None
        if pilot.wanted and not cause:
            salvage.note(record, end)
            best, start = best.or_better(end), end
            continue

        at_limit = len(history) >= limit
        # Drift can leave a large residual on a small error, which a run without drift removes.
        deserves_more = first and system.drifted and not cause
        if not (cause or at_limit or record.helped(end)) and _settled(system, controls, start, end):
            return replace(end, settled=True), None
        end, cause = salvage.after(record, end, best, cause, at_limit)
        best = best.or_better(end)
        if cause and not cause.doubtful:
            flown = cause.status is not Status.STOPPED and end.norm * system.eps**0.5 > start.norm
            return best if flown or cause.status is Status.DIVERGED else end, cause
        if not (record.helped(end) or at_limit or deserves_more):
            return best, cause
        start, first = end, False


def _settled(system: StoredSystem, controls: Controls, start: Point, end: Point) -> bool:
    """A run that reaches its aim measures the error of the x that it started from."""
    if not controls.step_tolerance or start.x is None:
        return False
    norm = system.space.norm
    return norm(end.x - system.place.take(start.x)) < controls.step_tolerance * norm(end.x)
