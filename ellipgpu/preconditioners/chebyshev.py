"""Chebyshev iteration: a polynomial in DA, applied with no reduction."""

from ..backends.sweep import IDENTITY, Expression, Linear, Sweep, Vector
from .contract import Ingredients, Preconditioner
from .jacobi import inverse_diagonal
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


def chebyshev(given: Ingredients) -> Linear:
    """Return the preconditioner: four products with A, on top of Jacobi unless A is an operator."""
    D = IDENTITY if given.matrix is None else inverse_diagonal(given, "chebyshev")
    upper = eigenvalue_bound(given.workspace, D)
    if not upper > 0:
        return IDENTITY  # A itself is at fault, and the first iteration will say how
    return Chebyshev(given.workspace.A, D, upper, steps=5, ratio=60)


CHEBYSHEV = Preconditioner("chebyshev", chebyshev)
