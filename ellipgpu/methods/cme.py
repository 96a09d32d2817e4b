"""Conjugate ellipcenters: ME with each plane kept A-conjugate to the one before.

That removes ME's restart, and gives CG's convergence at one reduction per two products. In exact
arithmetic it is the s-step CG of Chronopoulos and Gear (1989) with s = 2.

With Z = [z₁ z₂] the plane of ME, U = AZ, and P, Q = AP the previous pair of directions:

    G = ZᴴU    c = Zᴴr    C = QᴴZ    W = PᴴQ    e = Pᴴr          one batch
    B = −W⁻¹C    P ← Z + PB    Q ← U + QB    W ← G + CᵀB    c ← c + Bᵀe
    a = W⁻¹c     x ← x + Pa    r ← r − Qa

W and e are measured. Carrying W over and taking e = 0, as exact arithmetic allows, stalls.

Storage: x, r, p₁, p₂, q₁, q₂, z₂, u₂; and z₁, u₁ unless they are cheap to work out again.
"""

from ..backends.sweep import Coefficient, Sweep
from .cg import CANCELLATION, conjugate_steps
from .plane import Plane
from .system import Iteration, Recurrence, System

#: A plane whose pivot is this many times smaller than its terms has lost too many digits.
GUARD = 100
#: So has one whose pivot, when it is measured, is off by this many roundings more than
#: the sums themselves may be.
DRIFT = 1000


def cme(system: System) -> Recurrence:
    x, r, plane = system.x, system.r, Plane(system)
    p1, p2, q1, q2 = system.vectors("p1 p2 q1 q2")
    if system.drifted:
        yield from conjugate_steps(system, p2, q2, plane.u2)

    def move(s: Sweep, *coefficients: Coefficient) -> None:
        a1, a2, b11, b21, b12, b22, l, k = coefficients
        z1, z2, u1, u2 = plane.recall(s, k)
        s[p1, p2] = z1 + b11 * p1 + b21 * p2, z2 - l * z1 + b12 * p1 + b22 * p2
        s[q1, q2] = u1 + b11 * q1 + b21 * q2, u2 - l * u1 + b12 * q1 + b22 * q2
        s[x, r] = x + a1 * p1 + a2 * p2, r - a1 * q1 - a2 * q2

    def follow_first(s: Sweep, *coefficients: Coefficient) -> None:
        move(s, *coefficients)
        s[p2, q2] = p1, q1

    def measure(s: Sweep, tau: Coefficient) -> None:
        plane.measure(s, tau)
        s.dots((q1, plane.z1), (q2, plane.z1), (q1, plane.z2), (q2, plane.z2))
        s.dots((q1, p1), (q1, p2), (q2, p2), (r, p1), (r, p2))

    tau, batch = plane.open()
    batch += [0, 0, 0, 0, 1, 0, 1, 0, 0]  # no earlier plane: C = 0, W = I, e = 0
    pivot, drift = 1.0, min(0.01, (DRIFT + system.unknowns / 10) * system.eps)
    while True:
        c1, G11, c2, G12, G22, C11, C21, C12, C22, W11, W12, W22, e1, e2 = batch
        system.check_descent(c1, G11)
        t = 2 * c1 / G11

        # Make the plane conjugate to the last one.
        if not (W11 > 0 and abs(W22 - W12 / W11 * W12 - pivot) < drift * pivot):
            break
        b11, b21 = _solve(W11, W12, W22, -C11, -C21)
        b12, b22 = _solve(W11, W12, W22, -C12, -C22)
        W11 = G11 + C11 * b11 + C21 * b21
        W12 = G12 + C11 * b12 + C21 * b22
        W22 = G22 + C12 * b12 + C22 * b22
        c1, c2 = c1 + b11 * e1 + b21 * e2, c2 + b12 * e1 + b22 * e2
        if not CANCELLATION * W11 > G11:
            break

        # Make p₂ conjugate to p₁, and minimise along each. If the plane has lost too many digits,
        # step along p₁ alone, and go on from it with one product at a time.
        l = W12 / W11
        pivot = W22 - l * W12
        sound = GUARD * pivot > abs(G22) + l * l * G11
        a1, a2 = c1 / W11, (c2 - l * c1) / pivot if sound else 0.0
        numbers = (a1, a2, b11, b21, b12 - l * b11, b22 - l * b21, l, 1 / tau)
        if not sound:
            yield from conjugate_steps(system, p2, q2, plane.u2, (follow_first, *numbers))
        batch = yield Iteration((move, *numbers), (measure, t))
        tau = t

    # The last plane has drifted, or the curvature has cancelled: CG finds out if A is at fault.
    yield from conjugate_steps(system, p2, q2, plane.u2)


def _solve(W11: float, W12: float, W22: float, c1: float, c2: float) -> tuple[float, float]:
    """Solve the 2 × 2 system Wa = c."""
    l = W12 / W11
    a2 = (c2 - l * c1) / (W22 - l * W12)
    return c1 / W11 - l * a2, a2
