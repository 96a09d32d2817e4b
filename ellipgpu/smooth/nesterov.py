"""Nesterov's fast gradient method (1983) for a general f.

    x̃ = (Cy + ax)/C⁺    y⁺ = x̃ − ∇f(x̃)/L    x⁺ = x − a∇f(x̃)

The iterate that is tested and returned is x̃, the one point whose gradient is evaluated.
"""

from collections.abc import Mapping

from ..arrays import norm
from ..solution import Breakdown, Status
from .line import Line
from .objective import Objective, Point, Steps
from .rules import nesterov_weight


def nesterov(objective: Objective, point: Point, options: Mapping[str, float]) -> Steps:
    """Without the option "lipschitz", L starts from a Wolfe search. Whenever two gradients prove
    it too small, it is doubled and the momentum is dropped."""
    L, given = options.get("lipschitz", 0.0), "lipschitz" in options
    if not given:
        first = Line(point, -point.g).wolfe(options)
        L = max(norm(first.g - point.g), point.norm / 10) / max(norm(first.x - point.x), 1e-300)
    x, C, failures = point.x, 0.0, 0
    while failures < 200:
        a = nesterov_weight(C, L)
        x, y, C = x - a * point.g, point.x - point.g / L, C + a
        weight = nesterov_weight(C, L)
        new = Point(objective, y + weight / (C + weight) * (x - y))
        if new.is_finite and (given or norm(new.g - point.g) <= 1.1 * L * norm(new.x - point.x)):
            point, failures = new, 0
            yield point, ()
        else:
            x, C, L, failures = point.x, 0.0, 2 * L, failures + 1
    raise Breakdown(Status.STAGNATED)
