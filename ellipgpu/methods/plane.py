"""The plane of an ME step, which `me` and `cme` share.

It is spanned by z₁ = Mr and z₂ = z₁ − τMu₁: but for their sign, the preconditioned gradients at
x and at x + τz₁. Their products are u₁ = Az₁ and u₂ = Az₂.
"""

from ..backends.sweep import Coefficient, Expression, Sweep, Vector
from .system import System


class Plane:
    def __init__(self, system: System) -> None:
        self.system, self.z1 = system, system.preconditioned_residual()
        self.z2, self.u2 = system.vectors("z2 u2", unset=True)
        self._u1 = None if system.M.inverse else system.vectors("u1")[0]

    def measure(self, s: Sweep, tau: Coefficient) -> None:
        """Two products, and ME's five inner products: c₁, G₁₁, c₂, G₁₂, G₂₂ of Zᴴr and ZᴴU."""
        u1 = self._u1 or Vector(self.z2.size, temporary=True)
        self._first(s, u1)
        self._second(s, u1, tau)

    def open(self) -> tuple[float, list[float]]:
        """Measure the first plane, for which there is no earlier τ: take its own t."""

        def first(s: Sweep) -> None:
            self._first(s, self._u1 or self.u2)

        def second(s: Sweep, tau: Coefficient) -> None:
            self._second(s, self._u1 or s.let(1 * self.u2), tau)

        c1, G11 = self.system.measure((first,))
        self.system.check_descent(c1, G11)
        tau = 2 * c1 / G11
        return tau, [c1, G11, *self.system.measure((second, tau))]

    def recall(self, s: Sweep, k: Coefficient) -> tuple[Expression, ...]:
        """Return z₁, z₂, u₁, u₂ of the plane that was last measured, with τ = 1/k.

        Where M is cheap to invert, u₁ = (r − M⁻¹z₂)/τ is not stored. As 1/τ ≤ ‖MA‖, that loses
        no more than the product itself did.
        """
        r, inverse = self.system.r, self.system.M.inverse
        u1 = s.let(k * (r - inverse @ self.z2)) if inverse else self._u1
        assert u1 is not None
        return self.z1, self.z2, u1, self.u2

    def _first(self, s: Sweep, u1: Vector) -> None:
        A, M, r, z1 = self.system.A, self.system.M, self.system.r, self.z1
        s[z1] = M @ r
        s[u1] = A @ z1
        s.dots((r, z1), (u1, z1))

    def _second(self, s: Sweep, u1: Vector, tau: Coefficient) -> None:
        A, M, r, z2 = self.system.A, self.system.M, self.system.r, self.z2
        s[z2] = self.z1 - tau * (M @ u1)
        s[self.u2] = A @ z2
        s.dots((r, z2), (u1, z2), (self.u2, z2))
