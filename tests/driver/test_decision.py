"""What follows a run, as a table. Nothing is solved here."""

import math

import pytest

from ellipgpu import Status
from ellipgpu.controls import Controls
from ellipgpu.driver.decision import (
    Accept,
    Fail,
    Outcome,
    Point,
    Restart,
    Switch,
    Tolerances,
    decide,
)
from ellipgpu.solution import Breakdown

EPS = 2.0**-52
CURVATURE, DIVERGED, STOPPED = Status.NOT_POSITIVE_DEFINITE, Status.DIVERGED, Status.STOPPED


def point(norm, error=math.nan, **more):
    return Point(None, None, norm, norm, error=error, **more)


def case(end, *, start=1.0, best=None, xtol=None, cause=None, doubtful=False, **flags):
    """‖b‖ is 1 and the goal is 1e-5. A number stands for a point with that residual."""
    start, end = (given if isinstance(given, Point) else point(given) for given in (start, end))
    cause = cause and Breakdown(cause, doubtful=doubtful)
    best = start if best is None else point(best)
    run = Outcome(start, end, best, flags.pop("reached", end.norm <= 1e-5), cause, **flags)
    return run, Tolerances(Controls(xtol=xtol), 1.0, EPS)


#: The run; and the decision, the residual of its point, and a failure's status.
TABLE = {
    "the goal is met": (case(1e-6), Accept, 1e-6),
    "the goal is met in a breakdown": (case(1e-6, cause=CURVATURE), Accept, 1e-6),
    "the goal is met at the limit": (case(1e-6, at_limit=True), Accept, 1e-6),
    "the goal is met as M is to change": (case(1e-6, cut=True), Accept, 1e-6),
    "x has settled": (case(point(1.0, settled=True)), Accept, 1.0),
    "it helped": (case(0.5), Restart, 0.5),
    "it helped, at the limit": (case(0.5, at_limit=True), Fail, 0.5, Status.MAX_ITERATIONS),
    "it rose, at the limit": (case(9.0, at_limit=True), Fail, 9.0, Status.MAX_ITERATIONS),
    "it hardly helped": (case(0.95), Fail, 0.95, Status.STAGNATED),
    "it rose": (case(2.0, best=0.5), Fail, 0.5, Status.STAGNATED),
    "it rose as its recurrence drifted": (case(2.0, drifted=True), Restart, 2.0),
    "M is to change": (case(2.0, cut=True), Switch, 2.0),
    "M is to change, too late": (case(2.0, cut=True, at_limit=True), Fail, 2.0, "max-iterations"),
    "M is to change, but it was stopped": (case(0.5, cut=True, cause=STOPPED), Fail, 0.5, STOPPED),
    "a breakdown": (case(2.0, cause=CURVATURE), Fail, 2.0, CURVATURE),
    "a breakdown that x blew up in": (case(1e9, cause=CURVATURE), Fail, 1.0, CURVATURE),
    "a stop that x blew up in": (case(1e9, cause=STOPPED), Fail, 1e9, STOPPED),
    "a doubtful breakdown that helped": (case(0.5, cause=CURVATURE, doubtful=True), Restart, 0.5),
    "one that did not": (case(2.0, cause=CURVATURE, doubtful=True), Fail, 1.0, CURVATURE),
    "divergence": (case(1.0, best=0.1, cause=DIVERGED), Fail, 0.1, DIVERGED),
    "an infinite residual": (case(math.inf), Fail, math.inf, Status.NON_FINITE),
    "xtol is met": (case(point(1e-6, 1e-4), xtol=1e-3), Accept, 1e-6),
    "xtol is not": (case(point(1e-6, 1e-2), xtol=1e-3), Restart, 1e-6),
    "xtol is not, at the limit": (
        case(point(1e-6, 1e-2), xtol=1e-3, at_limit=True),
        *(Fail, 1e-6, Status.MAX_ITERATIONS),
    ),
    "xtol has no estimate": (case(1e-6, xtol=1e-3), Fail, 1e-6, Status.STAGNATED),
    "xtol has none, as M is to change": (case(1e-6, xtol=1e-3, cut=True), Switch, 1e-6),
    "xtol has none for a salvaged x": (case(1e-6, xtol=1e-3, reached=False), Restart, 1e-6),
    "xtol comes no closer": (
        case(point(1e-6, 0.009), start=point(2e-6, 0.01), xtol=1e-3),
        *(Fail, 1e-6, Status.STAGNATED),
    ),
    "xtol comes closer": (
        case(point(1e-6, 0.002), start=point(2e-6, 0.01), xtol=1e-3),
        *(Restart, 1e-6),
    ),
    "xtol is out of reach at a residual of zero": (case(point(0.0, EPS), xtol=0.0), Accept, 0.0),
}


@pytest.mark.parametrize("name", TABLE)
def test_the_decision(name):
    (run, tolerances), kind, norm, *status = TABLE[name]
    decision = decide(run, tolerances, EPS)
    assert type(decision) is kind and decision.point.norm == norm
    assert status == ([decision.cause.status] if kind is Fail else [])


@pytest.mark.parametrize(
    ("run", "best"),
    [
        (case(0.5, best=0.1), 0.1),
        (case(0.05, best=0.1), 0.05),
        (case(2.0, cut=True), 1.0),
        # Under xtol a later iterate is the better one, though its residual is not.
        (case(point(1e-6, 1e-2), best=1e-7, xtol=1e-3), 1e-6),
    ],
)
def test_the_best_point_is_handed_to_the_next_run(run, best):
    assert decide(*run, EPS).best.norm == best
