"""L-BFGS, and the Method of Ellipcenters in the metric of its inverse Hessian H.

If H were exact, y = x − 2Hg would be level with x, and the chord between them would have its least
f at the midpoint m. An ellipse's centre lies on the line through m that is conjugate to the chord.
Once H has learnt the chord, that is the line along H∇f(m), and the centre is near m − H∇f(m).

f is taken to be a parabola on each chord, so the least point and its gradient cost no evaluation.
On a quadratic, every gradient then makes a step of CG. Where the last step has shown that f is no
parabola, the next is a plain step of L-BFGS.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from .. import arrays
from ..arrays import Array
from .line import Line
from .memory import PAIRS, LimitedMemory
from .objective import Evaluation, Objective, Steps

#: A parabola is trusted to find a least point within this factor of where H expects it.
TRUST = 8
#: f counts as a parabola if the trapezoid rule gave the last step's mean slope to this share of the
#: first. On an exponential it is off by 0.03, and interpolating there would triple the evaluations.
PARABOLIC = 0.003


class Estimate(NamedTuple):
    """A point with a gradient that may be interpolated."""

    x: Array
    g: Array


def lbfgs(objective: Objective, point: Evaluation, options: Mapping[str, float]) -> Steps:
    H = LimitedMemory(point.x, int(options.get("memory", PAIRS)))
    while True:
        new = _downhill(H, point).wolfe(options)
        s, y = new.x - point.x, new.g - point.g
        H.update(s, y, *arrays.inners((s, y), (y, y)))
        point = new
        yield point, ()


def lme(objective: Objective, point: Evaluation, options: Mapping[str, float]) -> Steps:
    """Each iterate is evaluated, and meets Wolfe's conditions from the last.

    The next chord's `start` is the least point on the line through it, if that can be trusted.
    """
    H = LimitedMemory(point.x, int(options.get("memory", PAIRS)))
    start: Estimate | None = None
    while True:
        middle = _middle_of_chord(objective, H, start) if start and H else None
        line = Line(point, middle.x - point.x + H.step(middle.g)) if middle else None
        if line is None or not line.slope(0) < 0:
            middle, line = None, _downhill(H, point)
        t = line.wolfe_step(options)
        is_parabolic = line.is_parabolic(t, PARABOLIC)
        origin = middle if middle and t == 1 and is_parabolic else Estimate(point.x, point.g)
        point = line.at(t)
        chord = _Chord(origin, point)
        chord.teach(H)
        start = chord.at(chord.least) if is_parabolic and 1 / TRUST < chord.least < TRUST else None
        del middle, line, origin, chord  # their vectors, while the next are made
        yield point, ()


def _middle_of_chord(objective: Objective, H: LimitedMemory, start: Estimate) -> Estimate | None:
    """Return the least point on the line through x and y, or None if y is of no use."""
    y = Evaluation(objective, start.x + 2 * H.step(start.g))
    if y.is_outside:
        return None
    chord = _Chord(start, y)
    if not 2 * chord.least > 1 / TRUST:
        return None  # f is far steeper at y than near x, and H must not learn that
    chord.teach(H)
    return chord.at(min(chord.least, TRUST / 2))


class _Chord:
    """The line from `start` through `end`."""

    def __init__(self, start: Estimate, end: Evaluation) -> None:
        self._start = start
        self._s, self._y = s, y = end.x - start.x, end.g - start.g
        slope, self._sy, self._yy = arrays.inners((start.g, s), (s, y), (y, y))
        #: Where its slope vanishes, as a share of the way to `end`.
        self.least = -slope / self._sy if self._sy > 0 else math.nan

    def teach(self, H: LimitedMemory) -> None:
        H.update(self._s, self._y, self._sy, self._yy)

    def at(self, t: float) -> Estimate:
        return Estimate(self._start.x + t * self._s, self._start.g + t * self._y)


def _downhill(H: LimitedMemory, point: Evaluation) -> Line:
    """Return the line along −Hg. With no pair, or once rounding has spoilt H, it is along −g."""
    if H and (line := Line(point, H.step(point.g))).slope(0) < 0:
        return line
    H.reset()
    return Line(point, point.g / -point.norm)
