"""Nesterov's fast gradient method (1983) for a general f.

    x̃ = (Cy + ax)/C⁺    y⁺ = x̃ − ∇f(x̃)/L    x⁺ = x − a∇f(x̃)

The iterate that is tested and returned is x̃, the one point whose gradient is evaluated.
"""

import math
from collections.abc import Mapping

from ..arrays import norm
from ..solution import Breakdown, Status
from .line import Line
from .objective import Evaluation, Objective, Steps
from .rules import nesterov_weight

#: L is first reconsidered after this many steps.
PATIENCE = 4


def nesterov(objective: Objective, point: Evaluation, options: Mapping[str, float]) -> Steps:
    """Without the option "lipschitz", L follows the curvature that successive gradients show.

    When they prove it too small, it is doubled and the momentum is dropped. When a run of steps has
    stayed far below it, it is halved; and if that proves wrong, the next run must be twice as long.
    """
    given = "lipschitz" in options
    L = options["lipschitz"] if given else _first_estimate(point, options)
    x, C = point.x, 0.0
    patience, calm_steps, failures, lowered = PATIENCE, 0, 0, False
    while failures < 200 and 0 < L < math.inf:
        a = nesterov_weight(C, L)
        x, y = x - a * point.g, point.x - point.g / L
        C += a
        weight = nesterov_weight(C, L)
        new = Evaluation(objective, y + weight / (C + weight) * (x - y))
        if given and new.is_finite:
            point, failures = new, 0
            yield point, ()
            continue

        change = norm(new.g - point.g) if new.is_finite else math.nan
        allowed = L * norm(new.x - point.x)
        if not change <= 1.1 * allowed:
            x, C, L = point.x, 0.0, 2 * L
            patience *= 2 if lowered else 1
            calm_steps, failures, lowered = 0, failures + 1, False
            continue
        calm_steps = calm_steps + 1 if change <= allowed / 4 else 0
        if calm_steps >= patience:
            x, C, L = new.x, 0.0, L / 2
            calm_steps, lowered = 0, True
        point, failures = new, 0
        yield point, ()
    raise Breakdown(Status.STAGNATED)


def _first_estimate(point: Evaluation, options: Mapping[str, float]) -> float:
    first = Line(point, -point.g).wolfe(options)
    return max(norm(first.g - point.g), point.norm / 10) / max(norm(first.x - point.x), 1e-300)
