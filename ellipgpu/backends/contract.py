"""What every back end provides."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .. import arrays
from ..arrays import HOST, Array, DType, Place
from ..operators import Matrix, Operator
from ..scaling import Power
from ..space import Space
from .formats.slices import Slices
from .sweep import External, Linear, Operand, Sweep, Vector

#: Runs a sweep with these parameters, and returns a float for each of its `pairs`.
Program: TypeAlias = Callable[[Sequence[float]], list[float]]
#: Makes a sweep's program for a back end, and for operands that take the place of the sweep's own.
Recipe: TypeAlias = Callable[["Backend", Sequence[Operand]], Program]


class Costs(NamedTuple):
    """Nominal nanoseconds, for a system with one A. Only their ratios matter.

    They are on the scale of the host's set-ups, which `driver/offers.py` prices.
    """

    #: Starting a sweep, and waiting for its batch.
    sweep: float
    product: float
    #: For each vector that a sweep updates, and for each of its terms and inner products.
    vector: float
    operation: float
    #: One floating-point operation of a dense Cholesky factorisation.
    flop: float = 0.025
    #: Taking a vector to the host and back.
    round_trip: float = 0.0
    #: A's, as the back end has numbered it, if that is known.
    bandwidth: int = sys.maxsize


class Survey(NamedTuple):
    """What one look at a matrix with sound indices found."""

    #: None if it was not read. The next two figures are then bounds.
    diagonal: Array
    #: The diagonal's least entry, and its largest magnitude.
    least: float
    peak: float
    #: If it is known to be finite: how far it is from Hermitian, against √(aᵢᵢaⱼⱼ).
    gap: float | None = None
    #: No diagonal entry is more than this many times the sum of its row's others.
    dominance: float = math.inf
    #: A row's sum over its Σ|aᵢⱼ|, in the mean, if it was taken. It is large in a short time step.
    slack: float = 0.0

    @classmethod
    def of(cls, diagonal: Array, *, hermitian: bool = False) -> "Survey":
        least, greatest = arrays.extremes(diagonal) if diagonal.shape[0] else (math.inf, 0.0)
        return cls(diagonal, least, max(greatest, -least), 0.0 if hermitian else None)

    def over(self, space: Space) -> "Survey":
        """Take in what the other ranks have found of their own blocks."""
        if not space.ranks.distributed:
            return self
        leasts, peaks = zip(*space.ranks.gather((self.least, self.peak)), strict=True)
        return Survey(self.diagonal, min(leasts), max(peaks))

    def scaled(self, power: Power) -> "Survey":
        if not power.exponent:
            return self
        diagonal = None if self.diagonal is None else power.apply(self.diagonal)
        least, peak = power.apply(self.least), power.apply(self.peak)
        return self._replace(diagonal=diagonal, least=least, peak=peak)


@dataclass(slots=True)
class Measured:
    """A residual r = b − Ax, with this rank's part of ⟨r, r⟩ and of ⟨x, b + r⟩."""

    r: Array
    square: float
    gain: float

    @classmethod
    def of(cls, r: Array, x: Array, b: Array) -> "Measured":
        wide = arrays.cast(x, arrays.working_dtype(b.dtype))
        square, xb, xr = arrays.inners((r, r), (wide, b), (wide, r))
        return cls(r, square, xb + xr)


class Backend(ABC):
    """Holds vectors of one dtype at one place, and runs sweeps on them."""

    name: str
    shares_recipes = True
    #: Whether its programs return a sweep's whole `batch` instead, with any repeats.
    returns_batch = False
    #: Whether a product would leave its arrays if the caller spoilt a stored matrix's indices.
    trusts_indices = True
    #: Whether a batch of inner products costs less than so many single ones, and whether a
    #: Hermitian matrix is stored better than another.
    gains_from_batching = gains_from_symmetry = True
    #: If set, row i of A, and of any vector of its size, is stored as the caller's row order[i].
    order: NDArray[np.integer] | None = None

    def __init__(self, place: Place, dtype: DType) -> None:
        self.place, self.dtype = place, dtype

    @abstractmethod
    def costs(self, A: Linear, matrix: Matrix) -> Costs:
        """Price the parts of an iteration, where `matrix` is stored as `A`."""

    @abstractmethod
    def vector(self, size: int) -> Vector:
        """Allocate a vector of zeros."""

    def unset_vector(self, size: int) -> Vector:
        """Allocate a vector that a sweep will set before any reads it."""
        return self.vector(size)

    @abstractmethod
    def clear(self, v: Vector) -> None:
        """Set `v` to zero."""

    @abstractmethod
    def write(self, v: Vector, array: Array) -> None:
        """Copy `array` into `v`."""

    @abstractmethod
    def read(self, v: Vector) -> Array:
        """Return `v` as an array, valid until `v` next changes."""

    @abstractmethod
    def diagonal(self, entries: Array) -> Linear:
        """Store a positive diagonal matrix."""

    @abstractmethod
    def store(
        self, matrix: Matrix, *, hermitian: bool = False, sole: bool = False, rough: bool = False
    ) -> Linear:
        """Store a matrix whose structure has been checked.

        Of a `hermitian` one, a single triangle may be read. For the `sole` matrix, stored before
        any vector is written, the back end may renumber the unknowns behind `read` and `write`.
        Any later matrix is stored as it comes, and must follow that `order`. The entries of a
        `rough` one may be rounded to single precision.
        """

    def store_like(self, earlier: Linear, matrix: Matrix) -> Linear | None:
        """Store a matrix of the very pattern of one that is stored, if that saves work."""
        return None

    def slices_of(self, stored: Linear) -> Slices | None:
        """Return a matrix as it is stored, if that is in slices on the host."""
        return None

    @abstractmethod
    def prepare(self, sweep: Sweep) -> Recipe:
        """Plan a sweep. If the back end `shares_recipes`, the result holds none of its operands."""

    def compile(self, sweep: Sweep) -> Program:
        """Make a sweep ready to be run many times."""
        return self.prepare(sweep)(self, sweep.operands)

    def follow(self, earlier: "Backend") -> None:  # noqa: B027
        """Note that the sole matrix will have the pattern of the one that `earlier` stored."""

    def expect_few_products(self) -> None:  # noqa: B027
        """Note that a costly conversion of the next matrix to be stored may never pay."""

    @property
    def provisional(self) -> bool:
        """Whether A is used as it came, and `settle` has yet to convert it."""
        return False

    def settle(self) -> None:  # noqa: B027
        """Convert the provisional matrix. Vectors keep their values, but no program lasts."""

    def survey(self, matrix: Matrix) -> Survey:
        """Refuse unsound indices, and read the diagonal. The arrays' lengths have been checked."""
        matrix.check_indices()
        return Survey.of(matrix.diagonal())

    def residual(self, A: Operator, x: Array, b: Array) -> Array:
        """Return b − Ax in b's precision, from A as the caller gave it, not as it was stored."""
        wide = arrays.working_dtype(b.dtype)
        if not isinstance(A, Matrix):
            # An operator may be bound to its own precision, and may write to its argument.
            return b - arrays.cast(A.product(arrays.copy(x)), wide)
        # Single precision cannot vouch for a residual, so without double the host works it out.
        place = self.place if self.widens(A) and not A.place.is_host else HOST
        A = A if place is self.place else A.at(HOST, A.dtype)
        x, b = (place.take(v, arrays.double(wide)) for v in (x, b))
        return self.place.take(arrays.cast(b - A.product(x), wide))

    def widens(self, A: Matrix) -> bool:
        """Tell whether a product with A is best taken here in double precision."""
        return self.place.has_double

    def measured_residual(self, A: Operator, x: Array, b: Array) -> Measured:
        return Measured.of(self.residual(A, x, b), x, b)

    def external(self, size: int, function: Callable[[Array], Array]) -> External:
        """Let a function on arrays take part in sweeps."""
        return External(size, lambda out, v: self.write(out, function(self.read(v))))
