"""Takes values into and out of the scaled problem, on which the methods work.

A, M and the residual are each multiplied by a power of two, so that no inner product leaves the
range. That is exact, and for input of moderate size the powers are 1, and cost nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from .arrays import Array, DType, ldexp

#: An exponent up to this is left alone.
_MODERATE = {char: np.finfo(char).maxexp // 8 for char in "fFdD"}
#: The residual's is less in double precision, to leave A and M the most room.
_MODERATE_RESIDUAL = {"f": 16, "F": 16, "d": 32, "D": 32}


class Geometry(NamedTuple):
    """An ME step in the paper's terms."""

    t: float
    alpha: float
    beta: float
    delta: float


class Power:
    """The factor 2**exponent of one quantity."""

    def __init__(self, moderate: int) -> None:
        self._moderate = moderate
        self.exponent = 0

    def fit(self, magnitude: float) -> None:
        """Bring a quantity of this magnitude near 1, if it is extreme."""
        exponent = math.frexp(magnitude)[1] if math.isfinite(magnitude) else 0
        self.exponent = -exponent if abs(exponent) > self._moderate else 0

    def apply(self, value: Array) -> Array:
        return ldexp(value, self.exponent) if self.exponent else value

    def undo(self, value: Array) -> Array:
        return ldexp(value, -self.exponent) if self.exponent else value


class Scaling:
    """The powers of A and M, fitted as they are stored."""

    def __init__(self, dtype: DType) -> None:
        self.A, self.M = Power(_MODERATE[dtype.char]), Power(_MODERATE[dtype.char])
        self.moderate_residual = _MODERATE_RESIDUAL[dtype.char]

    def note_M(self, *, inverts_A: bool) -> None:
        """Note an M of ours: one that was built from the scaled A, or else the identity."""
        self.M.exponent = -self.A.exponent if inverts_A else 0


class RunScaling:
    """The powers of A and M, and that of one column's residual, which has this `norm` at first."""

    def __init__(self, scaling: Scaling, norm: float) -> None:
        self.A, self.M = scaling.A, scaling.M
        self.residual = Power(scaling.moderate_residual)
        self.residual.fit(norm)

    def correction(self, d: Array) -> Array:
        """Return a solution of the scaled problem in the caller's units."""
        return ldexp(d, self.A.exponent - self.residual.exponent)

    def geometry(self, step: Geometry) -> Geometry:
        """Return an ME step on the scaled problem in the caller's units."""
        a, m, r = self.A.exponent, self.M.exponent, self.residual.exponent
        t, alpha, beta = (ldexp(length, a + m) for length in step[:3])
        return Geometry(t, alpha, beta, ldexp(step.delta, -2 * a - 4 * (m + r)))
