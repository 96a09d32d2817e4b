"""A and M in the forms that callers give them, behind one interface."""

import copy as shallow
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import array_api_compat as compat
import numpy as np
import scipy.sparse

from . import arrays
from .arrays import HOST, Array, DType, Place
from .csr import canonical, check_compressed, to_csr
from .ranks import ALONE, Ranks


class ComplexProduct(TypeError):
    """An operator answered a real vector with a complex one."""


class Operator(ABC):
    """A linear map. Of a bare function, neither `size`, `dtype` nor `place` is known."""

    name: str
    size: int | None
    dtype: DType | None
    place: Place | None
    ranks: Ranks = ALONE

    @abstractmethod
    def product(self, v: Array) -> Array:
        """Apply the map, by the caller's own library or code."""

    def check_structure(self) -> None:  # noqa: B027
        """Refuse indices that point outside the matrix."""


class Function(Operator):
    """An operator whose entries cannot be read."""

    def __init__(self, source: Any, name: str) -> None:
        self.name = name
        self._apply: Callable[[Array], Array] = source
        if hasattr(source, "matvec"):
            self._apply = source.matvec
        elif hasattr(source, "__matmul__"):
            self._apply = lambda v: source @ v
        shape, dtype = getattr(source, "shape", None), getattr(source, "dtype", None)
        self.size = None if shape is None else _side(tuple(shape), name)
        self.dtype = None
        if dtype is not None:
            self.dtype = arrays.working_dtype(
                np.dtype(dtype) if isinstance(dtype, type | str) else dtype, name
            )
        linalg = sys.modules.get("scipy.sparse.linalg")
        self.place = HOST if linalg and isinstance(source, linalg.LinearOperator) else None
        self._apply = arrays.as_called(self._apply)

    def product(self, v: Array) -> Array:
        result = arrays.as_array(self._apply(v), f"the result of {self.name}")
        n, shape = v.shape[0], tuple(result.shape)
        if shape not in ((n,), (n, 1), (1, n)):
            raise ValueError(f"{self.name} returned shape {shape} for a vector of shape ({n},)")
        dtype = arrays.working_dtype(v.dtype)
        found = arrays.working_dtype(result.dtype, f"the result of {self.name}")
        if found.kind == "c" and dtype.kind != "c":
            raise ComplexProduct(f"{self.name} returned complex values for a real vector")
        place = arrays.place_of(v)
        return place.xp.reshape(place.take(result, np.promote_types(dtype, found)), (n,))


class Matrix(Operator):
    """An operator whose entries can be read. `entries` is never written to."""

    size: int
    dtype: DType
    place: Place
    #: It is 2**exponent times the caller's matrix.
    exponent = 0

    def __init__(self, entries: Any, values: Array, name: str) -> None:
        self.entries, self.name = entries, name
        self.size = int(entries.shape[0])
        self.dtype = arrays.working_dtype(values.dtype, name)
        self.place = arrays.place_of(values)

    def product(self, v: Array) -> Array:
        return self._times(self.entries, v)

    def adjoint_product(self, v: Array) -> Array:
        if self.dtype.kind != "c":
            return self._times(self.entries.T, v)
        conj = self.place.xp.conj
        return conj(self._times(self.entries.T, conj(v)))

    def _times(self, entries: Any, v: Array) -> Array:
        return entries @ v

    @property
    @abstractmethod
    def values(self) -> Array:
        """The stored entries."""

    @abstractmethod
    def with_values(self, values: Array) -> "Matrix":
        """Return a matrix of the same pattern, at the place of `values`."""

    @abstractmethod
    def diagonal(self) -> Array:
        """Return the real part of the diagonal."""

    @abstractmethod
    def on_host(self) -> Any:
        """Return the entries as SciPy's CSR."""

    @abstractmethod
    def row_and_column(self, i: int) -> tuple[Array, Array]:
        """Return row i and column i, on the host."""

    def at(self, place: Place, dtype: DType) -> "Matrix":
        """Return the matrix at `place`, in the precision of `dtype`, and real if it is real."""
        dtype = dtype if self.dtype.kind == "c" else arrays.real_dtype(dtype)
        values = place.take(self.values, dtype)
        return self if values is self.values else self.with_values(values)

    def scaled(self, exponent: int) -> "Matrix":
        """Return the matrix times 2**exponent."""
        if not exponent:
            return self
        matrix = self.with_values(arrays.ldexp(self.values, exponent))
        matrix.exponent = exponent
        return matrix


class Dense(Matrix):
    """A two-dimensional array."""

    def __init__(self, entries: Array, name: str) -> None:
        if isinstance(entries, np.ndarray) and not entries.flags.forc:
            entries = np.ascontiguousarray(entries)  # or every product would miss BLAS
        super().__init__(entries, entries, name)

    @property
    def values(self) -> Array:
        return self.entries

    def with_values(self, values: Array) -> "Dense":
        return Dense(values, self.name)

    def _times(self, entries: Array, v: Array) -> Array:
        if entries.dtype == v.dtype:
            return entries @ v
        xp, dtype = self.place.xp, arrays.working_dtype(v.dtype)
        if dtype.kind != self.dtype.kind:
            real, imaginary = (self._times(entries, part(v)) for part in (xp.real, xp.imag))
            return arrays.cast(real, dtype) + 1j * arrays.cast(imaginary, dtype)
        # A band of rows at a time, so that the matrix is never copied whole.
        n, band = self.size, max(1, 2**18 // self.size)
        bands = (entries[i : min(i + band, n), :] for i in range(0, n, band))
        return xp.concat([arrays.cast(rows, dtype) @ v for rows in bands])

    def diagonal(self) -> Array:
        xp = self.place.xp
        diagonal = xp.linalg.diagonal(self.entries)
        return xp.real(diagonal) if self.dtype.kind == "c" else diagonal

    def on_host(self) -> Any:
        return scipy.sparse.csr_array(arrays.to_host(self.entries))

    def row_and_column(self, i: int) -> tuple[Array, Array]:
        return arrays.to_host(self.entries[i, :]), arrays.to_host(self.entries[:, i])


class Sparse(Matrix):
    """A CSR matrix of SciPy or CuPy. It may be unsorted, hold duplicates, and be oblong."""

    def __init__(self, entries: Any, name: str) -> None:
        super().__init__(entries, entries.data, name)

    @property
    def values(self) -> Array:
        return self.entries.data

    def at(self, place: Place, dtype: DType) -> Matrix:
        """Only NumPy and CuPy have sparse matrices. For any other library it stays on the host."""
        return super().at(place if place.is_cupy else HOST, dtype)

    def with_values(self, values: Array) -> "Sparse":
        place = arrays.place_of(values)
        if place == self.place:
            entries = shallow.copy(self.entries)
            entries.data = values
            return Sparse(entries, self.name)
        self.check_structure()
        A, stored = self.entries, int(self.entries.indptr[-1])
        parts = (values[:stored], place.take(A.indices[:stored]), place.take(A.indptr))
        if place.is_host:
            return Sparse(scipy.sparse.csr_array(parts, shape=A.shape), self.name)
        import cupyx.scipy.sparse

        return Sparse(canonical(cupyx.scipy.sparse.csr_matrix(parts, shape=A.shape)), self.name)

    def diagonal(self) -> Array:
        return self.entries.diagonal().real

    def on_host(self) -> Any:
        return Sparse(self.entries, self.name).at(HOST, self.dtype).entries

    def row_and_column(self, i: int) -> tuple[Array, Array]:
        A = self.on_host()
        return A[[i], :].toarray().ravel(), A[:, [i]].toarray().ravel()

    def check_structure(self) -> None:
        rows, columns = self.entries.shape
        with self.place.current():
            check_compressed(self.entries, rows, columns, self.name)


def _side(shape: tuple[int, ...], name: str) -> int:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{name} must be a square matrix, but has shape {shape}")
    if shape[0] == 0:
        raise ValueError(f"{name} is empty: it has shape {shape}")
    return int(shape[0])


def as_operator(source: Any, name: str) -> Operator:
    """Recognise the form in which a caller gave A or M."""
    if isinstance(source, Operator):
        return source
    if arrays.is_sparse(source):
        _side(source.shape, name)
        return Sparse(to_csr(source, name), name)
    if compat.is_torch_array(source) and str(source.layout) != "torch.strided":
        return Function(source, name)
    if compat.is_array_api_obj(source) or isinstance(source, np.ndarray | list | tuple):
        entries = arrays.as_array(source, name)
        _side(tuple(entries.shape), name)
        return Dense(entries, name)
    if callable(source) or hasattr(source, "matvec") or hasattr(source, "__matmul__"):
        return Function(source, name)
    raise TypeError(
        f"{name} must be an array, a sparse matrix, an operator with `@` or a function, "
        f"not {type(source).__name__}"
    )
