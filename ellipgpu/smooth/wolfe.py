"""Wolfe's line search (1969), as the ellipcenters paper gives it."""

import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

#: t ↦ (f(x + td) − f(x), its derivative).
Profile: TypeAlias = Callable[[float], tuple[float, float]]


def wolfe(profile: Profile, slope: float, options: Mapping[str, float], t: float = 1.0) -> float:
    """Return a step that lowers f enough and flattens the initial `slope` enough.

    Extrapolate by the factor a until a step is too long, then bisect. A non-finite value counts
    as too long. If no such step exists in floating point, return the longest that lowers f
    enough: 0 if there is none, inf if they all do.
    """
    short, long = 0.0, math.inf
    while short < t < long:
        change, derivative = profile(t)
        if not (change <= options["m1"] * slope * t and math.isfinite(derivative)):
            long = t
        elif derivative < options["m2"] * slope:
            short = t
        else:
            return t
        t = options["a"] * t if long == math.inf else (short + long) / 2
    return math.inf if long == math.inf else short


def wolfe_on_parabola(slope: float, curvature: float, options: Mapping[str, float]) -> float:
    """Search a quadratic, whose profile is known from two numbers and costs no product."""

    def profile(t: float) -> tuple[float, float]:
        return t * (slope + t * curvature / 2), slope + t * curvature

    return wolfe(profile, slope, options)
