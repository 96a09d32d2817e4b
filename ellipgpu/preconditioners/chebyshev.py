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
        self.rows, self.A, self.D = A.rows, A, D
        self.upper, self.steps, self.ratio = upper, steps, ratio

    def trace(self, s: Sweep, out: Vector, v: Vector) -> None:
        s[out] = self.improve(s, v, None)

    def improve(self, s: Sweep, b: Vector, x: Vector | None) -> Expression:
        """Return x after the steps, by the three-term recurrence. None stands for zero."""
        A, D = self.A, self.D
        (_, length), *later = coefficients(self.upper, self.steps, self.ratio)
        new = length * (D @ b) if x is None else x + length * (D @ (b - A @ x))
        for momentum, length in later:
            before, x = x, s.let(new)
            new = (1 + momentum) * x + length * (D @ (b - A @ x))
            if before is not None:
                new -= momentum * before
        return new


def coefficients(upper: float, steps: int, ratio: float) -> list[tuple[float, float]]:
    """Return each step's momentum and length."""
    centre, radius = upper * (1 + 1 / ratio) / 2, upper * (1 - 1 / ratio) / 2
    sigma = centre / radius
    rho, result = 1 / sigma, [(0.0, 1 / centre)]
    for _ in range(steps - 1):
        rho, last_rho = 1 / (2 * sigma - rho), rho
        result.append((rho * last_rho, 2 * rho / radius))
    return result


def chebyshev(given: Ingredients) -> Linear:
    """Return the preconditioner: four products with A, on top of Jacobi unless A is an operator."""
    D = IDENTITY if given.matrix is None else inverse_diagonal(given, "chebyshev")
    upper = eigenvalue_bound(given.workspace, D)
    if not upper > 0:
        return IDENTITY  # A itself is at fault, and the first iteration will say how
    return Chebyshev(given.workspace.A, D, upper, steps=5, ratio=60)


CHEBYSHEV = Preconditioner("chebyshev", chebyshev)
