"""BFGS with a Wolfe search, on a quadratic.

Storage: x, r, p, q = Ap, and the n × n matrix H.
"""

from ..backends.functions import external
from ..backends.sweep import Coefficient, Sweep
from ..smooth.hessian import InverseHessian
from ..smooth.rules import wolfe_on_parabola
from .system import Iteration, Recurrence, System


def bfgs(system: System) -> Recurrence:
    A, x, r, (p, q) = system.A, system.x, system.r, system.vectors("p q")
    read = system.backend.read
    inverse = system.keep("inverse", lambda: InverseHessian(read(r)))
    H = system.keep("H", lambda: external(system.backend, A.rows, inverse.apply))
    inverse.reset()

    def move(s: Sweep, t: Coefficient) -> None:
        s[x, r] = x + t * p, r - t * q

    def measure(s: Sweep) -> None:
        s[p] = H @ r
        s[q] = A @ p
        s.dots((r, p), (q, p))

    rp, pAp = system.measure((measure,))
    while True:
        system.check_curvature(pAp)
        system.check_curvature(rp, pAp)
        t = wolfe_on_parabola(-rp, pAp, system.options)
        inverse.update(t * read(p), t * read(q))
        rp, pAp = yield Iteration((move, t), (measure,))
