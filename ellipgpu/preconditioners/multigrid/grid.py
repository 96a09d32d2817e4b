"""A level while it is set up: its matrix, what is null in it, and its smoother's diagonal."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from scipy.sparse import csr_array

from ... import arrays
from ...arrays import Array
from ...space import Space
from ..budget import Budget
from .spread import Unknowns

#: The finest level's entries are taken to be this many roundings off.
ROUNDINGS = 8
#: A last level of up to this many unknowns is inverted. A larger one is only smoothed.
DIRECT = 1000


class Price(NamedTuple):
    """The nominal nanoseconds of a step of the set-up, for each of a level's entries and rows."""

    entry: float
    row: float
    fixed: float = 0.0

    def of(self, entries: float, rows: float) -> float:
        return self.fixed + self.entry * entries + self.row * rows

    def charge(self, budget: Budget, space: Space, own_entries: int, rows: int) -> None:
        if budget.is_limited:  # the count takes a reduction
            budget.charge(self.of(space.total(own_entries), rows))


class Grid(ABC):
    """`noise` bounds, as a diagonal matrix, the rounding errors that A has gathered on the way.

    A singular problem's null vectors have that much energy here, of either sign. They must be left
    out, or the cycle would magnify the residual's own rounding errors along them.
    """

    #: The price of storing it, and of the step down from it.
    STEP: ClassVar[Price]

    def __init__(self, A: csr_array, unknowns: Unknowns, diagonal: Array, noise: Array) -> None:
        self.A, self.unknowns, self.noise = A, unknowns, noise
        self.xp = xp = arrays.namespace(diagonal)
        #: The noise that the next level takes over.
        self.passed_on = noise
        #: Zero in the rows that are null.
        self.diagonal = xp.where(diagonal > noise, diagonal, 0)
        #: They scale A to a unit diagonal. Unlike the other vectors, they extend to the ghosts.
        self.weights = unknowns.extended(reciprocal(xp.sqrt(self.diagonal)))
        # D = 1/Σⱼ|aᵢⱼ|√(aᵢᵢ/aⱼⱼ), so by Gershgorin DA has no eigenvalue above 1. An estimate of
        # the largest could fall short, and leave the cycle indefinite.
        sums = self.magnitudes_times(self.weights)
        self.D = self.weights[: unknowns.own] / xp.where(sums > 0, sums, math.inf)

    @abstractmethod
    def magnitudes_times(self, v: Array) -> Array:
        """Return Σⱼ|aᵢⱼ|vⱼ."""

    def charge(self, budget: Budget, price: Price) -> None:
        price.charge(budget, self.unknowns.space, self.A.nnz, self.unknowns.total)

    def allow_for_interpolation(self, sums: Array, eps: float) -> None:
        """Note that a scalar problem's weights are exact for constants alone.

        Any other null vector comes down slightly off, and the energy of that error is noise too.
        The rows' `sums` show where that can happen. A diffusion problem has at least their energy,
        so none of its own is taken for noise.
        """
        self.passed_on = self.noise + eps**0.25 * self.xp.minimum(abs(sums), self.diagonal)


def reciprocal(v: Array) -> Array:
    """Return 1/v, and zero where v is zero."""
    xp = arrays.namespace(v)
    result = xp.where(v > 0, v, math.inf)
    return xp.divide(1, result, out=result)
