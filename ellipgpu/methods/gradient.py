"""Gradient descent, x ← x + tr, under four rules for the step t.

Storage: x, r, u.
"""

from collections.abc import Callable

from ..backends.sweep import Coefficient, Sweep
from ..smooth.rules import barzilai_borwein, wolfe_on_parabola
from .system import Iteration, Recurrence, System


def descend(system: System, rule: Callable[[list[float], list[float] | None], float]) -> Recurrence:
    """Step by `rule(now, before)`, each a batch ⟨r, r⟩, ⟨r, Ar⟩, ⟨Ar, Ar⟩."""
    A, x, r, (u,) = system.A, system.x, system.r, system.vectors("u")

    def move(s: Sweep, t: Coefficient) -> None:
        s[x, r] = x + t * r, r - t * u

    def measure(s: Sweep) -> None:
        s[u] = A @ r
        s.dots((r, r), (r, u), (u, u))

    now, before = system.measure((measure,)), None
    while True:
        system.check_curvature(now[1])
        t = rule(now, before)
        before = now
        now = yield Iteration((move, t), (measure,))


def gd(system: System) -> Recurrence:
    """Cauchy's step, which minimises f along the gradient."""
    return descend(system, lambda now, _: now[0] / now[1])


def gd_wolfe(system: System) -> Recurrence:
    """A step that meets Wolfe's conditions."""
    return descend(system, lambda now, _: wolfe_on_parabola(-now[0], now[1], system.options))


def bb(system: System, *, long: bool) -> Recurrence:
    """Barzilai and Borwein's steps (1988), the first by a Wolfe search."""

    def rule(now: list[float], before: list[float] | None) -> float:
        if before is None:
            return wolfe_on_parabola(-now[0], now[1], system.options)
        # The last step was s = tr, and changed the gradient by y = tAr; t cancels.
        return barzilai_borwein(*before, long=long)

    return descend(system, rule)
