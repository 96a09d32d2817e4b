"""What a back end provides: seven methods of its own, and four more that it may make quicker."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from .. import arrays
from ..arrays import HOST, Array, DType, Place
from ..native.kernels import Integers
from ..operators import Matrix, Operator
from ..scaling import Power
from ..space import Space
from .sweep import Linear, Operand, Sweep, Vector

#: Runs a sweep with these parameters, and returns its batch.
Program: TypeAlias = Callable[[Sequence[float]], list[float]]
#: Makes a sweep's program for a back end, and for operands that take the place of the sweep's own.
Recipe: TypeAlias = Callable[["Backend", Sequence[Operand]], Program]

#: Nominal nanoseconds for a reduction over the ranks, with our Python around it.
REDUCTION = 10_000


class Hints(NamedTuple):
    """What is known of a matrix that is to be stored. A back end may ignore all of it."""

    #: One triangle may stand for both.
    hermitian: bool = False
    #: The entries may be rounded to single precision.
    may_round: bool = False
    #: It is not worth searching for diagonals.
    irregular: bool = False
    #: It is the system's A, so the unknowns may be renumbered behind `read` and `write`.
    may_renumber: bool = False
    #: It serves one solve, which a costly conversion may not repay; and that is sure to be short.
    one_shot: bool = False
    few_products: bool = False
    #: A matrix that was stored with the very same pattern, and with the same hints.
    like: Linear | None = None


class Costs(NamedTuple):
    """Nominal nanoseconds, for a system with one A, on the scale of the set-ups' forecasts."""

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

    def iteration(self, products: int, vectors: int, operations: int) -> float:
        """Price a sweep by its products, the vectors that it updates, and its terms."""
        updates = vectors * self.vector + operations * self.operation
        return self.sweep + products * self.product + updates

    def over(self, space: Space) -> "Costs":
        """Return the work of all the ranks together, for which they meet once in each sweep."""
        if not space.ranks.distributed:
            return self
        sums = space.sums([self.sweep + REDUCTION, self.product, self.vector, self.operation])
        sweep, product, vector, operation = sums
        return Costs(sweep, product, vector, operation)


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

    @classmethod
    def of(cls, diagonal: Array, *, hermitian: bool = False) -> "Survey":
        least, greatest = arrays.extremes(diagonal) if diagonal.shape[0] else (math.inf, 0.0)
        return cls(diagonal, least, max(greatest, -least), 0.0 if hermitian else None)

    def over(self, space: Space) -> "Survey":
        """Take in what the other ranks have found of their own blocks."""
        if not space.ranks.distributed:
            return self
        found = space.ranks.gather((self.least, self.peak, self.gap))
        leasts, peaks, gaps = zip(*found, strict=True)
        gap = 0.0 if set(gaps) == {0} else None
        return Survey(self.diagonal, min(leasts), max(peaks), gap)

    def scaled(self, power: Power) -> "Survey":
        if not power.exponent:
            return self
        diagonal = None if self.diagonal is None else power.apply(self.diagonal)
        least, peak = power.apply(self.least), power.apply(self.peak)
        return self._replace(diagonal=diagonal, least=least, peak=peak)


@dataclass(slots=True)
class Residual:
    """r = b − Ax and, if they came at no cost, this rank's ⟨r, r⟩, ⟨x, b + r⟩ and ⟨x, x⟩."""

    r: Array
    sums: list[float] | None = None


class Backend(ABC):
    """Holds vectors of one dtype at one place, and runs sweeps on them."""

    name: str
    #: Whether a batch of inner products costs less than so many single ones.
    gains_from_batching = True
    #: In each vector.
    columns = 1

    def __init__(self, place: Place, dtype: DType) -> None:
        self.place, self.dtype = place, dtype

    @abstractmethod
    def vector(self, size: int) -> Vector:
        """Allocate a vector. Its entries may be anything."""

    @abstractmethod
    def write(self, v: Vector, array: Array) -> None:
        """Copy `array` into `v`."""

    @abstractmethod
    def read(self, v: Vector) -> Array:
        """Return `v` as an array, valid until the next sweep or `write`."""

    @abstractmethod
    def diagonal(self, entries: Array) -> Linear:
        """Store a real diagonal matrix. Only one with no zeros may be asked for its `inverse`."""

    @abstractmethod
    def store(self, matrix: Matrix, hints: Hints) -> Linear:
        """Store a matrix whose structure has been checked."""

    @abstractmethod
    def compile(self, sweep: Sweep) -> Program:
        """Make a sweep ready to be run many times."""

    @abstractmethod
    def costs(self, A: Linear, matrix: Matrix) -> Costs:
        """Price the parts of an iteration, where `matrix` is stored as `A`."""

    def clear(self, v: Vector) -> None:
        self.write(v, self.place.zeros(v.size, self.dtype))

    def numbering(self) -> Integers | None:
        """Return the final order, if A's row i is stored as the caller's row order[i].

        Any later matrix is stored as it comes, and so must follow that order.
        """
        return None

    def survey(self, matrix: Matrix) -> Survey:
        """Refuse unsound indices, and read the diagonal. The arrays' lengths have been checked."""
        matrix.check_indices()
        return Survey.of(matrix.diagonal())

    def residual(self, A: Operator, x: Array, b: Array) -> Residual:
        """Return b − Ax in b's precision, from A as the caller gave it, not as it was stored."""
        wide = arrays.working_dtype(b.dtype)
        if not isinstance(A, Matrix):
            # An operator may be bound to its own precision, and may write to its argument.
            return Residual(b - arrays.cast(A.product(arrays.copy(x)), wide))
        # Single precision cannot vouch for a residual, so without double the host works it out.
        place = A.place if A.takes_double_vectors else HOST
        A = A.at(HOST, A.dtype) if place != A.place else A
        x, b = (place.take(v, arrays.double(wide)) for v in (x, b))
        return Residual(self.place.take(arrays.cast(b - A.product(x), wide)))


class Planner(Backend):
    """A back end that plans a sweep apart from its operands, so that later solves share plans."""

    @abstractmethod
    def plan(self, sweep: Sweep) -> Recipe:
        """The result holds none of the sweep's operands."""

    def compile(self, sweep: Sweep) -> Program:
        return self.plan(sweep)(self, sweep.operands)
