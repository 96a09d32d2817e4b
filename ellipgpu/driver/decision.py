"""What is asked of an iterate, and what follows a run. Only numbers are looked at here."""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from ..arrays import Array
from ..controls import Controls
from ..solution import Breakdown, Status

#: An error above this is worth a warning, if the tolerance was at most the second share of ‖b‖.
FAR_OFF, TIGHT = 0.01, 1e-4
#: In place of that warning, `auto` goes on to this error.
CLOSE = 1e-3
#: The error is estimated from how far x moves while the residual gains this last factor.
WINDOW = 10
#: Under `xtol`, a run gains at least this factor. Its first digits say little of the error.
TELLING = 1000
#: A run must shrink the true residual by this factor to count as having helped.
PROGRESS = 0.9


@dataclass(slots=True)
class Point:
    """An iterate, None for zero, with its true residual."""

    x: Array
    #: b − Ax and its norm, without the rounding in rows that fix a value; and the norm with it.
    r: Array
    norm: float
    whole_norm: float
    #: f(0) − f(x), which is ½⟨x, b + r⟩.
    decrease: float = 0.0
    #: ‖x‖, and the estimate of its relative error.
    size: float = 0.0
    error: float = math.nan
    #: If True, the residual is only the stored A's, and lasts only until a run begins.
    estimated: bool = False
    #: If True, x has met the `step_tolerance`.
    settled: bool = False

    def with_error(self, error: float) -> "Point":
        """`dataclasses.replace` would take a fiftieth of a small solve."""
        return Point(self.x, self.r, self.norm, self.whole_norm, self.decrease, self.size, error)

    def or_better(self, other: "Point") -> "Point":
        return other if other.norm < self.norm else self


class Tolerances:
    """Those of one b, whose x will be delivered in a precision of `eps`."""

    def __init__(self, controls: Controls, norm_b: float, eps: float) -> None:
        self.controls, self._has_fixed_rows = controls, False
        #: The second is the `norm` at zero, which the goal is relative to.
        self.norm_b = self.reference = norm_b
        #: For a point's `whole_norm`, and for its `norm`.
        self.tolerance = self.goal = controls.tolerance(norm_b)
        #: For a point's `error`, which is never less than x's own `rounding`.
        self.xtol, self.rounding = None if controls.xtol == math.inf else controls.xtol, eps / 2
        #: Whether the caller has set no bar for the error, and has cause to expect that x is right.
        self.expects_x = controls.xtol is None and self.tolerance <= TIGHT * norm_b

    def allow_for_fixed_rows(self, first: Point, load: float, rest: float) -> None:
        """Take the other rows' norms: of b, and of the residual once the values are put in."""
        # The second is their right-hand side, unless the values cancel their load.
        reference = max(rest, load / 1000) or first.norm
        self.goal = min(self.tolerance, self.controls.tolerance(reference))
        self.reference, self._has_fixed_rows = reference or self.norm_b, True

    def aims(self, start: Point, first: bool) -> tuple[float, float]:
        """Return the residual that a run is to aim at, and the one that it will probably need."""
        aim = self.goal if first else self.goal / 2  # or rounding leaves it just short again
        if self.xtol is None:
            return aim, aim
        aim = min(aim, start.norm / TELLING)
        return aim, min(aim, self.xtol * self.reference / WINDOW)

    def is_close(self, point: Point) -> bool:
        return self.xtol is None or point.error <= self.xtol

    def is_done(self, point: Point) -> bool:
        """Tell whether no further run is called for."""
        return point.norm <= self.goal and self.is_close(point)

    def accepts(self, point: Point) -> bool:
        return point.settled or (point.whole_norm <= self.tolerance and self.is_done(point))

    def misleads(self, point: Point) -> bool:
        return self.expects_x and point.error > FAR_OFF

    def figures(self, point: Point, first_norm: float) -> str:
        fall = f" (down from {first_norm:.3g})" if point.whole_norm < first_norm else ""
        words = f"residual {point.whole_norm:.3g}{fall}, tolerance {self.tolerance:.3g}"
        if self._has_fixed_rows:
            words += f"; apart from the fixed values, {point.norm:.3g} and {self.goal:.3g}"
        if not math.isnan(point.error):
            words += f"; estimated error in x {point.error:.2g}"
            words += "" if self.xtol is None else f", xtol {self.xtol:.3g}"
        return words


@dataclass(slots=True)
class Outcome:
    """The record of one run for one column."""

    #: Where it began and ended, and the best point before it.
    start: Point
    end: Point
    best: Point
    #: Whether its own last iterate met the goal for the residual.
    reached: bool
    #: What ended it early: a breakdown, `auto`'s wish for another M, or `maxiter`.
    cause: Breakdown | None = None
    cut: bool = False
    at_limit: bool = False
    #: Whether it was the first, and its recurrence drifted from the true residual. That can leave
    #: a large residual on a small error, which a run without drift removes.
    drifted: bool = False
    #: Whether it was a step of refinement, whose x is the best so far whatever its residual is.
    refined: bool = False

    @property
    def helped(self) -> bool:
        return self.end.norm < PROGRESS * self.start.norm

    @property
    def is_for_another_M(self) -> bool:
        return self.cut and not self.cause

    @property
    def is_short_of_xtol_alone(self) -> bool:
        """Of a run that is not done, tell whether its residual is small enough all the same."""
        return self.reached and not self.cut


class Accept(NamedTuple):
    point: Point


class Restart(NamedTuple):
    """Make another run from `point`, with its true residual."""

    point: Point
    best: Point


class Switch(NamedTuple):
    """Go on from `point` under another M, towards the same aim."""

    point: Point
    best: Point


class Fail(NamedTuple):
    point: Point
    cause: Breakdown


Decision: TypeAlias = Accept | Restart | Switch | Fail


def decide(run: Outcome, tolerances: Tolerances, eps: float) -> Decision:
    """Return what follows a run that was made in a precision of `eps`."""
    start, end, cause = run.start, run.end, run.cause
    if not math.isfinite(end.norm):
        return Fail(end, Breakdown(Status.NON_FINITE))
    if tolerances.is_done(end) or end.settled:
        return Accept(end)
    best = end if run.refined else run.best.or_better(end)
    if run.is_for_another_M:
        return if_needed(Switch(end, best), tolerances, run.at_limit)

    if run.is_short_of_xtol_alone:
        is_stuck = start.error <= 2 * end.error and start.norm <= WINDOW * end.norm
        if cause or (is_stuck and not run.at_limit) or math.isnan(end.error):
            return Fail(end, cause or Breakdown(Status.STAGNATED))
        return if_needed(Restart(end, end), tolerances, run.at_limit)

    if cause and not cause.doubtful:
        has_blown_up = cause.status is not Status.STOPPED and end.norm * eps**0.5 > start.norm
        return Fail(best if has_blown_up or cause.status is Status.DIVERGED else end, cause)
    if run.helped or run.at_limit or run.drifted:
        return if_needed(Restart(end, best), tolerances, run.at_limit)
    return Fail(best, cause or Breakdown(Status.STAGNATED))


def if_needed(run: Restart | Switch, tolerances: Tolerances, at_limit: bool) -> Decision:
    """Return this `run`, unless it is needless or cannot be made."""
    point = run.point
    if not math.isfinite(point.norm):
        return Fail(point, Breakdown(Status.NON_FINITE))
    if tolerances.is_done(point) or not point.norm:
        return Accept(point)
    return Fail(point, Breakdown(Status.MAX_ITERATIONS)) if at_limit else run
