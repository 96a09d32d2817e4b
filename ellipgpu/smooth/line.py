"""f along a line, and the searches on it."""

import math
from collections.abc import Callable, Mapping

from .. import arrays
from ..arrays import Array
from ..solution import Breakdown, Status
from .objective import Evaluation
from .rules import wolfe

#: No search evaluates more points than this.
MOST_TRIALS = 250


class Line:
    """The points x + td."""

    def __init__(self, origin: Evaluation, d: Array) -> None:
        self.origin, self.d = origin, d
        self._points, self._trials = {0.0: origin}, 0
        self._slopes: dict[float, float] = {}

    def at(self, t: float) -> Evaluation:
        if t not in self._points:
            self._trials += 1
            if self._trials > MOST_TRIALS or not math.isfinite(t):
                raise Breakdown(Status.STAGNATED)
            if len(self._points) > 4:
                del self._points[list(self._points)[1]]
            self._points[t] = Evaluation(self.origin.objective, self.origin.x + t * self.d)
        return self._points[t]

    def slope(self, t: float) -> float:
        if t not in self._slopes:
            self._slopes[t] = arrays.inner(self.at(t).g, self.d)
            self.origin.objective.non_finite += not math.isfinite(self._slopes[t])
        return self._slopes[t]

    def slope_inside(self, t: float) -> float:
        """The slope, or inf outside f's domain."""
        return math.inf if self.at(t).is_outside else self.slope(t)

    def change(self, t: float, digits: float = 1e3) -> float:
        """Return f(x + td) − f(x), to about one part in `digits` of the first-order change.

        Near a minimiser the difference of values drowns in rounding long before the slopes do.
        The trapezoid rule on slopes then stands in, as in Hager and Zhang's approximate Wolfe
        conditions (2005), so long as the values do not contradict it.
        """
        origin, objective = self.origin, self.origin.objective
        measured, linear = self.at(t).f - origin.f, t * self.slope(0)
        if not math.isfinite(measured):
            return math.inf
        if max(abs(linear), abs(measured)) > digits * origin.doubt:
            return measured
        estimate = (linear + t * self.slope(t)) / 2
        # A convex f changes by something between what the two slopes predict.
        beyond = abs(measured - estimate) - abs(estimate - linear)
        if objective.noise < beyond <= origin.doubt:
            objective.noise = 2 * beyond
        return estimate if abs(measured - estimate) <= origin.noise else measured

    def is_parabolic(self, t: float, accuracy: float, digits: float = 1e3) -> bool:
        """Tell whether the trapezoid rule gives the mean slope up to t, against the first slope."""
        first = self.slope(0)
        return abs(self.change(t, digits) / t - (first + self.slope(t)) / 2) <= -first * accuracy

    def wolfe(self, options: Mapping[str, float]) -> Evaluation:
        return self.at(self.wolfe_step(options))

    def wolfe_step(self, options: Mapping[str, float]) -> float:
        """Return a t that meets Wolfe's conditions."""

        def profile(t: float) -> tuple[float, float]:
            change = self.change(t)
            too_long = not change <= 0  # then the gradient need not be evaluated
            return change, math.nan if too_long else self.slope(t)

        if not (t := wolfe(profile, self.slope(0), options)):
            raise Breakdown(Status.STAGNATED)
        return t


def root(function: Callable[[float], float], at_zero: float, t: float, accuracy: float) -> float:
    """Return where an increasing function, negative at zero, is within `accuracy`·|at_zero| of 0.

    This is dichotomy, sped up by secants. The first guess t is not taken as it stands, so the
    root of a linear function is found exactly. A non-finite value counts as too far. If there is
    no root to be found, return the furthest point at which the function is negative.
    """
    low, high, last, tolerance = 0.0, math.inf, (0.0, at_zero), 1e-12
    for trial in range(60):
        value = function(t)
        if abs(value) <= -at_zero * tolerance:
            return t
        low, high = (t, high) if value < 0 else (low, t)
        if high - low <= 1e-9 * low:
            break
        secant = math.nan
        if math.isfinite(value):
            if value != last[1]:
                secant = t - value * (t - last[0]) / (value - last[1])
            last = (t, value)
        if low < secant < min(high, 1e8 * t) and trial % 5 != 4 and secant > 1e-8 * t:
            t, tolerance = secant, accuracy
        elif high == math.inf:
            t *= 10
        else:
            t = math.sqrt(low) * math.sqrt(high) if low else high / 10
    return low
