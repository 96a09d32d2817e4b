"""The rules for a step that the quadratic and the general methods share, and their options."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import TypeAlias

#: t ↦ (f(x + td) − f(x), its derivative).
Profile: TypeAlias = Callable[[float], tuple[float, float]]
#: The paper's constants for the Wolfe search.
WOLFE_DEFAULTS = {"a": 10.0, "m1": 0.1, "m2": 0.9}
WOLFE = tuple(WOLFE_DEFAULTS)


def barzilai_borwein(ss: float, sy: float, yy: float, *, long: bool) -> float:
    """Return the next step, given the last one, s, and its change of the gradient, y."""
    return ss / sy if long else sy / yy


def nesterov_weight(C: float, L: float) -> float:
    """Return the next weight a: the positive root of La² = C + a."""
    return (1 + math.sqrt(1 + 4 * L * C)) / (2 * L)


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


def check_options(
    options: Mapping[str, object] | None, method: str, known: tuple[str, ...]
) -> dict[str, float]:
    """Return the options of `method`, with the defaults filled in."""
    settings = dict(WOLFE_DEFAULTS)
    if options is None:
        return settings
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, not {type(options).__name__}")
    for name, value in options.items():
        if name not in known:
            takes = ", ".join(map(repr, known)) or "none"
            raise ValueError(f"unknown option {name!r}: method {method!r} takes {takes}")
        if not isinstance(value, Real) or not 0 < float(value) < math.inf:
            raise ValueError(f"option {name!r} must be a positive finite number, not {value!r}")
        if name == "memory" and not float(value).is_integer():
            raise ValueError(f"option 'memory' must be a whole number of pairs, not {value!r}")
        settings[name] = float(value)
    if not (settings["a"] > 1 and settings["m1"] < settings["m2"] < 1):
        raise ValueError("the Wolfe search needs a > 1 and 0 < m1 < m2 < 1")
    return settings
