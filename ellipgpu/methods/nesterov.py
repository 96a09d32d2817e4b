"""Nesterov's fast gradient method (1983), in the form that the ellipcenters paper gives:

    x̃ = (Cy + ax)/C⁺    y⁺ = x̃ + (b − Ax̃)/L    x⁺ = (C⁺y⁺ − Cy)/a

Since La² = C⁺, the last is x⁺ = x + a(b − Ax̃). Only the residuals of x̃ and y are then needed,
and both follow by recurrence from one product. The iterate that is tested and returned is x.

Storage: x, r, g = b − Ax̃, u = Ag.
"""

from ..backends.sweep import Coefficient, Sweep
from ..preconditioners.spectrum import eigenvalue_bound
from ..smooth.rules import nesterov_weight
from .system import Iteration, Recurrence, System


def nesterov(system: System) -> Recurrence:
    A, x, r, (g, u) = system.A, system.x, system.r, system.vectors("g u")

    def start(s: Sweep) -> None:
        s[g] = r

    def move(s: Sweep, a: Coefficient, old: Coefficient, h: Coefficient, new: Coefficient) -> None:
        s[x, r] = x + a * g, r - a * u
        s[g] = old * g - h * u + new * r

    def measure(s: Sweep) -> None:
        s[u] = A @ g
        s.dots((g, g), (g, u))

    gg, gAg = system.finite(system.run((start,), (measure,)))
    if "lipschitz" in system.options:
        L = system.scaling.A.apply(system.options["lipschitz"])
    else:
        L = system.keep("L", lambda: eigenvalue_bound(system))
    system.check_curvature(L)
    C = a = nesterov_weight(0.0, L)
    while True:
        if gg:
            system.check_curvature(gAg)
        next_a = nesterov_weight(C, L)
        old = C / (C + next_a)
        gg, gAg = yield Iteration((move, a, old, old / L, 1 - old), (measure,))
        a, C = next_a, C + next_a
