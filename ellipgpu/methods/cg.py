"""Conjugate gradients (Hestenes and Stiefel, 1952), with one reduction per iteration.

The coefficients are those of the ellipcenters paper: β makes the new direction A-conjugate to the
old, and α minimises f along it. Carrying q = Ap by recurrence, after Chronopoulos and Gear (1989),
puts all the inner products in one batch.

Storage: x, r, p, q, u; and Mr if M is costly.
"""

from ..backends.sweep import Coefficient, Sweep, Vector
from ..backends.workspace import Part
from .system import Iteration, Recurrence, System


def cg(system: System) -> Recurrence:
    p, q, u = system.vectors("p q u")
    return conjugate_steps(system, p, q, u)


def conjugate_steps(
    system: System, p: Vector, q: Vector, u: Vector, move: Part | None = None
) -> Recurrence:
    """Run CG. Go on from the direction p, with q = Ap, if there is one once `move` is made."""
    A, M, x, r = system.A, system.M, system.x, system.r
    z = system.preconditioned(r)

    def step(s: Sweep, alpha: Coefficient, beta: Coefficient) -> None:
        s[p, q] = z + beta * p, u + beta * q
        s[x, r] = x + alpha * p, r - alpha * q

    def measure(s: Sweep) -> None:
        s[z] = M @ r
        s[u] = A @ z
        s.dots((r, z), (u, z), (q, z), (q, p), (r, p))

    def renew(s: Sweep, beta: Coefficient) -> None:
        s[p] = z + beta * p
        s[q] = A @ p
        s.dots((q, p), (r, p))

    def step_along(s: Sweep, alpha: Coefficient) -> None:
        s[x, r] = x + alpha * p, r - alpha * q

    batch = system.measure((measure,)) if move is None else (yield Iteration(move, (measure,)))
    while True:
        rz, zAz, pAz, pAp, rp = batch
        system.check_descent(rz, zAz)
        beta = -pAz / pAp if system.is_curved(pAp) else 0.0
        pAp, rp = zAz + beta * pAz, rz + beta * rp
        if system.is_curved(pAp, zAz):
            move = (step, rp / pAp, beta)
        else:  # q may have drifted from Ap: take the product itself before blaming A
            pAp, rp = system.measure((renew, beta))
            system.check_curvature(pAp, zAz)
            move = (step_along, rp / pAp)
        batch = yield Iteration(move, (measure,))
