"""The Method of Ellipcenters (Behling, Aquines, Zanatta and Guigues, arXiv:2509.15471).

From x, go down the gradient to the point y on the same level set, t away. The gradients at x and
y span a plane, which cuts that level set in an ellipse. Move to its centre: the minimiser of f on
the plane.

Taken literally that needs two reductions, since ∇f(y) needs t. But the gradient at x − τ∇f(x)
spans the same plane for any τ ≠ 0. So the last iteration's t serves as τ, and all five inner
products come in one batch.

Storage: x, r, z₂, u₂; and z₁, u₁ unless they are cheap to work out again.
"""

from ..backends.sweep import Coefficient, Sweep
from ..scaling import Geometry
from .plane import Plane
from .system import Iteration, Recurrence, System


def me(system: System) -> Recurrence:
    x, r, plane = system.x, system.r, Plane(system)

    def move(s: Sweep, a1: Coefficient, a2: Coefficient, k: Coefficient) -> None:
        z1, z2, u1, u2 = plane.recall(s, k)
        s[x, r] = x + a1 * z1 + a2 * z2, r - a1 * u1 - a2 * u2

    tau, batch = plane.open()
    while True:
        c1, G11, c2, G12, G22 = batch
        system.check_descent(c1, G11)
        t = 2 * c1 / G11

        # Solve Ga = c by elimination. Δ = G₁₁·pivot itself could leave the range.
        l = G12 / G11
        pivot, slope = G22 - l * G12, c2 - l * c1
        if system.has_digits(pivot, G22):
            a2 = slope / pivot
        else:
            # Dependent gradients leave no slope across the first; a flat or concave f does.
            if not slope * slope * G11 < 0.1 * c1 * c1 * G22 or pivot < -0.1 * G22:
                system.check_curvature(pivot, G22)
            a2 = pivot = 0.0  # the midpoint of x and y
        a1 = t / 2 - l * a2

        theta = t / tau
        beta = -a2 / theta
        geometry = Geometry(t, -a1 - beta * (1 - theta), beta, theta * theta * G11 * pivot)
        batch = yield Iteration((move, a1, a2, 1 / tau), (plane.measure, t), geometry)
        tau = t
