"""The Method of Ellipcenters for a general smooth convex f.

Let g = ∇f(x), y = x − tg with f(y) = f(x), and h = ∇f(y). Many ellipses pass through x and y with
normals g and h there. With e = g/‖g‖, θ the angle between −e and h, and n the unit vector along
−(h − ⟨h, e⟩e), their centres fill the ray

    (x + y)/2 + s·(n − ½·tan θ·e),    s ≥ 0.

We take the centre at which f is least. For a quadratic that is the paper's closed form.
"""

import math
from collections import deque
from collections.abc import Mapping

from .. import arrays
from ..arrays import Array
from ..solution import Breakdown, Status
from .line import Line, root
from .objective import Evaluation, Objective, Steps

#: What may be left of the slope along the chord from x to y, and of the slope along the ray.
LEVEL, CENTRE = 1e-4, 0.1
#: y is found from values of f for as long as their differences are this accurate.
DIGITS = 1e7


def me(objective: Objective, point: Evaluation, options: Mapping[str, float]) -> Steps:
    # ME zigzags, so the lengths of the step before last are the better guesses.
    guesses = deque([(1 / point.norm,) * 2], maxlen=2)
    while True:
        g, length = point.g, point.norm
        down = Line(point, -g)
        t, s = guesses[0]
        t, h = _level(down, t)
        along = arrays.inner(h, g) / length  # ⟨h, e⟩
        across = h - along / length * g
        width = arrays.norm(across)
        if along < 0 and math.sqrt(objective.eps) * -along < width < math.inf:
            tilt = width / along * width / 2 / length
            ray = Line(down.at(t / 2), tilt * g - across)
            # The mean of g and h is the midpoint's gradient if f is quadratic: it saves one.
            found = _least(ray, arrays.inner(g + h, ray.d) / 2, s)
            point = ray.at(found)
            guesses.append((t, found or s))
            yield point, (t, found * (tilt + along / length) - t / 2, -found)
        else:  # the gradients are dependent, and the plane is a line
            step = root(down.slope_inside, down.slope(0), t / 2, LEVEL)
            if not step or not down.change(step) < down.change(t / 2):
                step = t / 2
            point = down.at(step)
            guesses.append((t, s))
            yield point, (t, -step, 0.0)


def _level(down: Line, guess: float) -> tuple[float, Array]:
    """Return t and h. At y the chord's slope, (f(x − tg) − f(x))/t, rises through zero."""
    g, first = down.origin.g, down.slope(0)
    if not (first < 0 and guess > 0):  # ‖g‖², or the last step, has underflowed
        raise Breakdown(Status.STAGNATED)
    change = down.change(guess, DIGITS)
    if math.isfinite(change) and down.at(guess).known_g is not None:
        # If f is a parabola up to a guess that was close, its gradient gives h for nothing.
        share = (first - down.slope(guess)) / (2 * first)
        if down.is_parabolic(guess, LEVEL, DIGITS) and 1 / 4 <= share <= 4:
            return guess / share, g + (down.at(guess).g - g) / share
    if not (t := root(lambda t: down.change(t, DIGITS) / t, first, guess, LEVEL)):
        raise Breakdown(Status.STAGNATED)
    return t, down.at(t).g


def _least(ray: Line, slope: float, guess: float) -> float:
    """Minimise f along the ray, given an estimate of its first slope, and never do worse than 0."""
    if not slope < 0:
        return 0.0
    at_guess = ray.slope_inside(guess)
    s = guess * slope / (slope - at_guess) if slope < at_guess < math.inf else 0.0
    if not (s and abs(ray.slope_inside(s)) <= -CENTRE * slope):
        if not ray.slope(0) < 0:
            return 0.0
        s = root(ray.slope_inside, ray.slope(0), s or guess, CENTRE)
    # Up to a point where it still falls, a convex f has fallen all the way.
    known = guess if at_guess < 0 else 0.0
    for _ in range(10):
        new = ray.at(s)
        if new.is_finite and (s * ray.slope(s) <= new.doubt or new.f <= ray.at(known).f):
            return s
        s = (known + s) / 2
    return 0.0
