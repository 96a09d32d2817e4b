"""CG as the textbooks have it, to which `cg` and `cme` hand over once their recurrences drift.

It multiplies q = Ap out, and so takes two reductions an iteration.

Storage: x, r, p, q; and Mr if M is costly.
"""

from ..backends.sweep import Coefficient, Sweep, Vector
from .system import Iteration, Recurrence, System


def textbook_cg(
    system: System, p: Vector, q: Vector, rz: float | None = None, beta: float = 0.0
) -> Recurrence:
    """Start, or go on along z + βp if z = Mr has been measured and rz = ⟨r, z⟩."""
    A, M, x, r = system.A, system.M, system.x, system.r
    z, system.direction = system.preconditioned_residual(), p

    def turn(s: Sweep, beta: Coefficient) -> None:
        s[p] = z + beta * p
        s[q] = A @ p
        s.dots((q, p))

    def step(s: Sweep, alpha: Coefficient) -> None:
        s[x, r] = x + alpha * p, r - alpha * q

    def measure(s: Sweep) -> None:
        s[z] = M @ r
        s.dots((r, z))

    pAp = 0.0
    if rz is None:
        (rz,) = system.measure((measure,))
    while True:
        system.check_preconditioner(rz)
        cancelled = beta * beta * pAp  # ⟨p, Ap⟩ = ⟨z, Az⟩ less this much
        (pAp,) = system.measure((turn, beta))
        if not system.is_curved(pAp):
            system.check_curvature(pAp, cancelled)
        last_rz = rz
        (rz,) = yield Iteration((step, rz / pAp), (measure,))
        beta = rz / last_rz
