"""What every form of A or M provides."""

import math
from abc import abstractmethod

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from .. import arrays
from ..arrays import Array, DType, HostArray, Place
from ..scaling import Power
from ..space import LOCAL, Space

LEAST_SQUARES = (
    '. To minimise ‖Ax − b‖, solve the normal equations AᴴAx = Aᴴb: see "Least squares" in '
    "docs/recipes.md"
)
IMAGES = (
    ". The columns of b are separate right-hand sides. If the unknown is an image, flatten it: "
    'see "An operator on images" in docs/recipes.md'
)
BATCH = '. For a batch of systems, see "A batch of systems" in docs/recipes.md'


class Changed(ValueError):
    """The caller has changed a matrix's entries while it was in use."""


class Operator:  # not an ABC, whose isinstance is slow
    """A linear map. Of a bare function, neither `size`, `dtype` nor `place` is known."""

    name: str
    size: int | None
    dtype: DType | None
    place: Place | None
    space: Space = LOCAL
    #: Where the caller has it, if it was a PyTorch tensor and has been unwrapped.
    origin: Place | None = None
    #: Whether it is CuPy's `LinearOperator`, which does not tell on which GPU it works.
    needs_gpu = False

    @abstractmethod
    def product(self, v: Array) -> Array:
        """Apply the map to a vector or a block, by the caller's own library or code."""

    def description(self) -> str:
        return "a function" if self.size is None else f"an operator, n = {self.size:,}"

    def check_structure(self) -> None:
        """Refuse indices that point outside the matrix."""

    def check_layout(self) -> None:
        """Refuse a matrix whose shape or dtype the caller has changed."""

    def check_unchanged(self) -> None:
        """Refuse a matrix that the caller has changed so that a product would leave its arrays."""
        self.check_layout()
        self.check_structure()


class Matrix(Operator):
    """An operator whose entries can be read. `entries` is never written to."""

    size: int
    dtype: DType
    place: Place
    #: The number of its first row in the whole matrix, of which a rank has some rows.
    first_row = 0

    def __init__(self, entries: Array, values: Array, name: str) -> None:
        self.entries, self.name = entries, name
        shape = tuple(entries.shape)
        self.size, self._layout = int(shape[0]), (shape, values.dtype)
        #: How many entries are stored.
        self.stored: int = math.prod(values.shape)
        self.dtype = arrays.working_dtype(values.dtype, name)
        self.place = arrays.place_of(values)

    def description(self) -> str:
        where = " on this rank" * self.space.ranks.distributed
        return f"{self.size:,} rows{where}, {self.stored:,} stored entries, {self.dtype}"

    @abstractmethod
    def adjoint_product(self, v: Array) -> Array:
        """Return Aᴴv."""

    @property
    @abstractmethod
    def values(self) -> Array:
        """The stored entries."""

    @property
    def takes_double_vectors(self) -> bool:
        """Whether a product in double precision is to be had here, with no copy of the matrix."""
        return self.place.has_double

    def check_indices(self) -> None:
        """Do what `check_structure` has left to do when the matrix has just been unwrapped."""

    def peak(self) -> float:
        """Return the largest magnitude of an entry. The indices must have been checked."""
        return arrays.peak(self.values)

    @abstractmethod
    def with_values(self, values: Array) -> "Matrix":
        """Return a matrix of the same pattern, at the place of `values`."""

    @abstractmethod
    def diagonal(self) -> Array:
        """Return the real part of the diagonal."""

    @abstractmethod
    def on_host(self) -> csr_array:
        """Return the entries as SciPy's CSR."""

    @abstractmethod
    def row_and_column(self, i: int) -> tuple[HostArray, HostArray]:
        """Return row i and column i, on the host."""

    @abstractmethod
    def host_rows(self, rows: NDArray[np.intp]) -> csr_array:
        """Return a copy of these rows, on the host."""

    @abstractmethod
    def patch(self) -> HostArray | None:
        """Return the block on some neighbouring unknowns: so few that a solve costs a product.

        It is None if it is not at hand, or if it plainly has no small eigenvalue.
        """

    @abstractmethod
    def total(self) -> float:
        """Return the real part of the sum of the entries."""

    def curvature_of_constants(self, diagonal: Array) -> float:
        """Return ⟨1, A1⟩, or 0 if that is mere rounding, as for a Laplacian or a floating body."""
        trace = float(arrays.namespace(diagonal).sum(diagonal))
        total, trace = self.space.sums([self.total(), trace])
        return 0.0 if abs(total) <= arrays.epsilon(self.dtype) * trace else total

    def annihilates_constants(self, diagonal: Array) -> bool:
        return self.curvature_of_constants(diagonal) == 0

    @abstractmethod
    def with_columns_cleared(self, columns: NDArray[np.bool], diagonal: float) -> "Matrix":
        """Return a copy in which these columns are zero, but for `diagonal` on the diagonal."""

    @abstractmethod
    def require_finite(self) -> None:
        """Refuse NaN and inf among the entries, naming the first."""

    def check_layout(self) -> None:
        shape, dtype = layout = (tuple(self.entries.shape), self.values.dtype)
        if layout != self._layout:
            raise ValueError(
                f"{self.name} was changed while in use: it now has shape {shape} and dtype "
                f"{dtype}. Call solver.update(A), or for another size make a new Solver"
            )

    def at(self, place: Place, dtype: DType) -> "Matrix":
        """Return the matrix at `place`, in the precision of `dtype`, and real if it is real."""
        dtype = dtype if self.dtype.kind == "c" else arrays.real_dtype(dtype)
        given = self.values
        values = place.take(given, dtype)
        return self if values is given else self.with_values(values)

    def scaled(self, power: Power) -> "Matrix":
        return self.with_values(power.apply(self.values)) if power.exponent else self


def side_of(shape: tuple[int, ...], name: str) -> int:
    if len(shape) != 2 or shape[0] != shape[1]:
        advice = {2: LEAST_SQUARES, 3: BATCH}.get(len(shape), "") if name == "A" else ""
        raise ValueError(f"{name} must be a square matrix, but has shape {shape}{advice}")
    if shape[0] == 0:
        raise ValueError(f"{name} is empty: it has shape {shape}")
    return int(shape[0])
