"""The Method of Ellipcenters for a general smooth convex f.

Let g = ∇f(x), y = x − tg with f(y) = f(x), and h = ∇f(y). Many ellipses pass through x and y with
normals g and h there. With e = g/‖g‖, θ the angle between −e and h, and n the unit vector along
−(h − ⟨h, e⟩e), their centres fill the ray

    (x + y)/2 + s·(n − ½·tan θ·e),    s ≥ 0.

We take the centre at which f is least. For a quadratic that is the paper's closed form.
"""

import math
from collections.abc import Mapping

from .. import arrays
from ..solution import Breakdown, Status
from .line import Line, root
from .objective import Objective, Point, Steps

#: What may be left of the slope along the chord from x to y, and of the slope along the ray.
LEVEL, CENTRE = 1e-4, 0.1


def me(objective: Objective, point: Point, options: Mapping[str, float]) -> Steps:
    t = s = 1 / point.norm
    while True:
        down = Line(point, -point.g)
        t = _level(down, t)
        g, h = point.g, down.at(t).g
        along = -down.slope(t) / point.norm  # ⟨h, e⟩
        across = h - along / point.norm * g
        width = arrays.norm(across)
        if along < 0 and math.sqrt(objective.eps) * -along < width < math.inf:
            tilt = width / along * width / 2 / point.norm
            ray = Line(down.at(t / 2), tilt * g - across)
            # The mean of g and h is the midpoint's gradient if f is quadratic: it saves one.
            found = _least(ray, arrays.inner(g + h, ray.d) / 2, s)
            point, s = ray.at(found), found or s
            yield point, (t, found * (tilt + along / down.origin.norm) - t / 2, -found)
        else:  # the gradients are dependent, and the plane is a line
            step = root(down.slope, down.slope(0), t / 2, LEVEL)
            if not step or not down.change(step) < down.change(t / 2):
                step = t / 2
            point = down.at(step)
            yield point, (t, -step, 0.0)


def _level(down: Line, guess: float) -> float:
    """Find y: there the chord's slope, (f(x − tg) − f(x))/t, rises through zero."""
    if not (t := root(lambda t: down.change(t, 1e7) / t, down.slope(0), guess, LEVEL)):
        raise Breakdown(Status.STAGNATED)
    return t


def _least(ray: Line, slope: float, guess: float) -> float:
    """Minimise f along the ray, given an estimate of its first slope, and never do worse than 0."""
    if not slope < 0:
        return 0.0
    at_guess = ray.slope(guess)
    s = guess * slope / (slope - at_guess) if slope < at_guess < math.inf else 0.0
    if not (s and abs(ray.slope(s)) <= -CENTRE * slope):
        if not ray.slope(0) < 0:
            return 0.0
        s = root(ray.slope, ray.slope(0), s or guess, CENTRE)
    # Up to a point where it still falls, a convex f has fallen all the way.
    while s and not (math.isfinite(ray.at(s).f) and s * ray.slope(s) <= ray.at(s).noise):
        if ray.at(s).f <= ray.origin.f:
            break
        s = s / 2 if s > guess / 1024 else 0.0
    return s
