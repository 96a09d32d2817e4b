"""No preconditioner, and Jacobi's."""

import math

from .. import arrays
from ..arrays import Array
from ..backends.contract import Backend
from ..backends.sweep import Expression, Linear, Sweep, Vector


class Identity(Linear):
    pointwise = True

    def __init__(self) -> None:
        self.inverse = self

    def __matmul__(self, operand: Expression) -> Expression:
        return operand

    def trace(self, s: Sweep, out: Vector, v: Vector) -> None:
        s[out] = v


def smallest(diagonal: Array) -> float:
    return float(arrays.namespace(diagonal).min(diagonal)) if diagonal.shape[0] else math.inf


def require_positive(diagonal: Array, name: str) -> None:
    """Refuse a diagonal that the preconditioner `name` cannot divide by."""
    if not smallest(diagonal) > 0:
        i = int(arrays.namespace(diagonal).argmin(diagonal))
        sign = "zero" if float(diagonal[i]) == 0 else "negative"
        raise ValueError(
            f"M={name!r} needs a positive diagonal, but A[{i}, {i}] is {sign}, so A is not "
            "positive definite. If A is negative definite, negate A and b"
        )


def jacobi(backend: Backend, diagonal: Array) -> Linear:
    """Return the inverse of the diagonal."""
    return backend.diagonal(1 / diagonal)
