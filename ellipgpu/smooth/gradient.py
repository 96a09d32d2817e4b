"""Gradient descent, Barzilai–Borwein and BFGS: the methods that stand on Wolfe's search."""

from collections import deque
from collections.abc import Mapping

from ..arrays import inner
from .hessian import InverseHessian
from .line import Line
from .objective import Evaluation, Objective, Steps
from .rules import barzilai_borwein


def gd_wolfe(objective: Objective, point: Evaluation, options: Mapping[str, float]) -> Steps:
    while True:
        point = Line(point, -point.g).wolfe(options)
        yield point, ()


def bb(
    objective: Objective, point: Evaluation, options: Mapping[str, float], *, long: bool
) -> Steps:
    """Off quadratics the steps can cycle or diverge. So, after Raydan (1997), one that would lift
    f above its last 20 values gives way to a Wolfe search, as does the first."""
    recent, t = deque([point.f], maxlen=20), 0.0
    while True:
        line = Line(point, -point.g)
        new = line.at(t)
        if not (t and new.f <= max(recent) + point.noise and new.is_finite):
            new = line.wolfe(options)
        s, y = new.x - point.x, new.g - point.g
        point = new
        sy, yy = inner(s, y), inner(y, y)
        t = barzilai_borwein(inner(s, s), sy, yy, long=long) if sy > 0 and yy > 0 else 0.0
        recent.append(point.f)
        yield point, ()


def bfgs(objective: Objective, point: Evaluation, options: Mapping[str, float]) -> Steps:
    H = InverseHessian(point.x)
    while True:
        line = Line(point, -H.apply(point.g))
        if not line.slope(0) < 0:  # rounding has cost H its definiteness
            H.reset()
            line = Line(point, -point.g)
        new = line.wolfe(options)
        H.update(new.x - point.x, new.g - point.g)
        point = new
        yield point, ()
