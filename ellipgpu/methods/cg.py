"""Conjugate gradients (Hestenes and Stiefel, 1952), with one reduction per iteration.

Carrying q = Ap by recurrence, after Chronopoulos and Gear (1989), puts all the inner products in
one batch. With a few eigenvalues far above the rest, that q drifts from Ap, and the iteration would
stall. The batch shows it, since ⟨q, z⟩ = ⟨p, Az⟩ only while q is sound. The textbook's
CG then takes over. It also serves where a batch would save nothing.

Storage: x, r, p, q, u; and Mr if M is costly.
"""

import math

from ..backends.sweep import Coefficient, Sweep, Vector
from ..backends.workspace import Part
from .system import Iteration, Recurrence, System
from .textbook import textbook_cg

#: A recurrence for Ap that cancels ⟨p, Ap⟩ down by this factor would lose too many digits.
CANCELLATION = 1000


def cg(system: System) -> Recurrence:
    if system.backend.gains_from_batching or system.space.ranks.distributed:
        # Clearing these would cost an iteration, but less than planning a costly M's sweep twice.
        unset = not system.costly_preconditioner
        _, p, q, u = system.vectors("x p q u", unset=unset)
        return conjugate_steps(system, p, q, u, afresh=unset)
    p, q = system.vectors("p q")
    return textbook_cg(system, p, q)


def conjugate_steps(
    system: System, p: Vector, q: Vector, u: Vector, move: Part | None = None, afresh: bool = False
) -> Recurrence:
    """Run CG `afresh`, or go on from the direction p, with q = Ap, once any `move` is made."""
    A, M, x, r = system.A, system.M, system.x, system.r
    z = system.preconditioned_residual()

    def step(s: Sweep, alpha: Coefficient, beta: Coefficient) -> None:
        s[p, q] = z + beta * p, u + beta * q
        s[x, r] = x + alpha * p, r - alpha * q

    def measure(s: Sweep) -> None:
        s[z] = M @ r
        s[u] = A @ z
        s.dots((r, z), (u, z), (q, z), (u, p), (q, p), (r, p))

    def start(s: Sweep) -> None:
        s[x, p, q] = 0 * r, 0 * r, 0 * r
        measure(s)

    # q may lose a third of its digits. The sums that show it have rounding errors of their own.
    allowed_drift = system.eps ** (2 / 3) + 1e-17 * system.unknowns

    if move is None:
        batch = system.measure((start if afresh else measure,))
    else:
        batch = yield Iteration(move, (measure,))
    rz, zAz, qz, pAz, pAp, rp = batch
    inherited = system.is_curved(pAp)
    beta = -qz / pAp if inherited else 0.0
    while True:
        system.check_descent(rz, zAz)
        pAp = zAz + beta * (qz + pAz + beta * pAp)
        cancellation = abs(zAz / pAp) if system.is_curved(pAp) else math.inf
        drift = abs(beta * (qz - pAz) / zAz) * cancellation
        if system.drifted or not (cancellation <= CANCELLATION and drift <= allowed_drift):
            break
        alpha, last_rz = (rz + beta * rp) / pAp, rz
        rz, zAz, qz, pAz, pAp, rp = yield Iteration((step, alpha, beta), (measure,))
        beta = rz / last_rz

    # A spectrum as harsh as this spoils the planes of `cme`, and CG never repairs what it inherits.
    if inherited and not (cancellation <= system.eps ** (-1 / 3) and drift <= system.eps**0.5):
        beta = 0.0
    system.drifted = True
    yield from textbook_cg(system, p, q, rz, beta)
