"""The Method of Ellipcenters (Behling, Aquines, Zanatta and Guigues, arXiv:2509.15471).

From x, go down the gradient to the point y on the same level set, t away. The gradients at x and
y span a plane, which cuts that level set in an ellipse. Move to its centre: the minimiser of f on
the plane.

Taken literally that needs two reductions, since ∇f(y) needs t. But the gradient at x − τ∇f(x)
spans the same plane for any τ ≠ 0. So the last iteration's t serves as τ, and all five inner
products come in one batch.

Storage: x, r, u₁, u₂; and Mr, Mu₁ if M is costly.
"""

from ..backends.sweep import Coefficient, Sweep
from .system import Geometry, Iteration, Recurrence, System


class Plane:
    """The directions z₁ = Mr and z₂ = z₁ − τw, where w = Mu₁, and their products u = Az."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.u1, self.u2 = system.vectors("u1 u2")
        self.z1, self.w = system.preconditioned(system.r), system.preconditioned(self.u1)

    def first(self, s: Sweep) -> None:
        """Measure c₁ = ⟨r, z₁⟩ and G₁₁ = ⟨z₁, u₁⟩."""
        A, M, r = self.system.A, self.system.M, self.system.r
        s[self.z1] = M @ r
        s[self.u1] = A @ self.z1
        s.dots((r, self.z1), (self.u1, self.z1))

    def second(self, s: Sweep, tau: Coefficient) -> None:
        """Measure c₂ = ⟨r, z₂⟩, G₁₂ = ⟨u₁, z₂⟩ and G₂₂ = ⟨u₂, z₂⟩."""
        A, M, r = self.system.A, self.system.M, self.system.r
        s[self.w] = M @ self.u1
        z2 = self.z2 = s.let(self.z1 - tau * self.w)
        s[self.u2] = A @ z2
        s.dots((r, z2), (self.u1, z2), (self.u2, z2))

    def open(self, share: float) -> tuple[float, list[float]]:
        """Measure the first plane, for which there is no earlier τ: take `share` of its own t."""
        c1, G11 = self.system.measure((self.first,))
        self.system.check_descent(c1, G11)
        tau = share * 2 * c1 / G11
        return tau, [c1, G11, *self.system.measure((self.second, tau))]


def me(system: System) -> Recurrence:
    x, r, plane = system.x, system.r, Plane(system)

    def move(s: Sweep, a: Coefficient, b: Coefficient, a1: Coefficient, a2: Coefficient) -> None:
        s[x, r] = x + a * plane.z1 + b * plane.w, r - a1 * plane.u1 - a2 * plane.u2

    def measure(s: Sweep, tau: Coefficient) -> None:
        plane.first(s)
        plane.second(s, tau)

    tau, batch = plane.open(share=1)
    while True:
        c1, G11, c2, G12, G22 = batch
        system.check_descent(c1, G11)
        t = 2 * c1 / G11

        # Solve Ga = c by elimination. Δ = G₁₁·pivot itself could leave the range.
        l = G12 / G11
        pivot, slope = G22 - l * G12, c2 - l * c1
        if pivot > 32 * system.eps * G22 > 0:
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
        batch = yield Iteration((move, a1 + a2, -tau * a2, a1, a2), (measure, t), geometry)
        tau = t
