"""What every back end provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .. import arrays
from ..arrays import HOST, Array, DType, Place
from ..operators import Matrix, Operator
from .sweep import External, Linear, Sweep, Vector

#: Runs a sweep with these parameters, and returns a float for each of its `pairs`.
Program: TypeAlias = Callable[[Sequence[float]], list[float]]


class Survey(NamedTuple):
    """What one look at a matrix with sound indices found."""

    diagonal: Array
    #: True if it is known to be finite and exactly Hermitian; False says nothing.
    certified: bool


class Backend(ABC):
    """Holds vectors of one dtype at one place, and runs sweeps on them."""

    name: str
    #: If set, row i of A, and of any vector of its size, is stored as the caller's row order[i].
    order: NDArray[np.integer] | None = None

    def __init__(self, place: Place, dtype: DType) -> None:
        self.place, self.dtype = place, dtype

    @abstractmethod
    def vector(self, size: int) -> Vector:
        """Allocate a vector of zeros."""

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

    @abstractmethod
    def compile(self, sweep: Sweep) -> Program:
        """Prepare a sweep to be run many times."""

    def survey(self, matrix: Matrix) -> Survey:
        """Refuse a matrix whose indices are unsound, and read its diagonal."""
        matrix.check_structure()
        return Survey(matrix.diagonal(), certified=False)

    def residual(self, A: Operator, x: Array, b: Array) -> Array:
        """Return b − Ax in b's precision, from A as the caller gave it, not as it was stored."""
        wide = arrays.working_dtype(b.dtype)
        if not isinstance(A, Matrix):
            # An operator may be bound to its own precision, and may write to its argument.
            return b - arrays.cast(A.product(arrays.copy(x)), wide)
        # Single precision cannot vouch for a residual, so without double the host works it out.
        place = self.place if self.place.has_double else HOST
        A = A if place is self.place else A.at(HOST, A.dtype)
        x, b = (place.take(v, arrays.double(wide)) for v in (x, b))
        return self.place.take(arrays.cast(b - A.product(x), wide))

    def external(self, size: int, function: Callable[[Array], Array]) -> External:
        """Let a function on arrays take part in sweeps."""
        return External(size, lambda out, v: self.write(out, function(self.read(v))))
