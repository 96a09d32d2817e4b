"""A step of iterative refinement, which is CG's first where M is A's inverse.

CG would find the step's length, 1, from ⟨Mr, AMr⟩. If A is ill-conditioned, that has fewer digits
than Mr has. So has the updated residual, and the driver takes the next step from the true one.

Storage: x, r.
"""

from ..backends.sweep import Sweep
from .system import Iteration, Recurrence, System


def refinement(system: System) -> Recurrence:
    A, M, x, r = system.A, system.M, system.x, system.r

    def step(s: Sweep) -> None:
        s[x] = M @ r
        s[r] = r - A @ x

    def measure(s: Sweep) -> None:
        """No further step needs anything."""

    yield Iteration((step,), (measure,))
