"""Chebyshev iteration: a polynomial in DA, applied with no reduction."""

from ..backends.sweep import Expression, Linear, Sweep, Vector
from ..backends.workspace import Workspace
from .simple import Identity
from .spectrum import eigenvalue_bound


class Chebyshev(Linear):
    """`steps` steps for Ax = b that damp the eigenvalues of DA in [upper / ratio, upper].

    As a preconditioner, an odd number of steps is positive definite even if `upper` is too low:
    beyond the interval the residual polynomial is negative, so the preconditioner's is positive.
    """

    def __init__(self, A: Linear, D: Linear, upper: float, steps: int, ratio: float) -> None:
        self.rows, self.A, self.D, self.steps = A.rows, A, D, steps
        self.centre, self.radius = upper * (1 + 1 / ratio) / 2, upper * (1 - 1 / ratio) / 2

    def trace(self, s: Sweep, out: Vector, v: Vector) -> None:
        s[out] = self.improve(s, v, None)

    def improve(self, s: Sweep, b: Vector, x: Vector | None) -> Expression:
        """Return x after the steps, by the three-term recurrence. None stands for zero."""
        A, D = self.A, self.D
        sigma = self.centre / self.radius
        rho = 1 / sigma
        new = 1 / self.centre * (D @ b) if x is None else x + 1 / self.centre * (D @ (b - A @ x))
        for _ in range(self.steps - 1):
            before, x = x, s.let(new)
            rho, last_rho = 1 / (2 * sigma - rho), rho
            momentum = rho * last_rho
            new = (1 + momentum) * x + 2 * rho / self.radius * (D @ (b - A @ x))
            if before is not None:
                new -= momentum * before
        return new


def chebyshev(space: Workspace, D: Linear | None) -> Linear:
    """Return the preconditioner: four products with A, on top of Jacobi if there is a D."""
    upper = eigenvalue_bound(space, D)
    if not upper > 0:
        return Identity()  # A itself is at fault, and the first iteration will say how
    return Chebyshev(space.A, D or Identity(), upper, steps=5, ratio=60)
