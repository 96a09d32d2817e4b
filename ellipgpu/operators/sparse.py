"""A CSR matrix of SciPy or CuPy."""

import copy
import math
from collections.abc import Callable
from typing import cast

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array, issparse

from .. import arrays
from ..arrays import HOST, Array, DType, HostArray, Place
from ..forks import cached_property
from ..scaling import Power
from . import cupy_sparse, scipy_sparse
from .base import Matrix
from .plain import check_compressed, check_indices, check_shapes, shares_arrays
from .sample import GatheredSample, RowSample, drawn, patch_of


class Sparse(Matrix):
    """Its entries are plain, but may be unsorted, hold duplicates, and be oblong."""

    #: The caller's own matrix, if `entries` has that one's arrays.
    _source: csr_array | None = None

    def __init__(self, entries: csr_array, name: str) -> None:
        super().__init__(entries, entries.data, name)
        #: For a matrix on a GPU that came from the host: makes it there again, with no transfer.
        self._remake: Callable[[], Sparse] | None = None
        self._on_host: csr_array | None = None
        self._fetched_sample: RowSample | None = None

    @staticmethod
    def of(matrix: Array, name: str) -> "Sparse":
        """Take a caller's sparse matrix of any shape, class and format."""
        library = scipy_sparse if issparse(matrix) else cupy_sparse
        result = Sparse(library.to_csr(matrix, name), name)
        if matrix.format == "csr" and shares_arrays(result.entries, matrix):
            result._source = matrix
        return result

    @property
    def values(self) -> Array:
        return self.entries.data

    def at(self, place: Place, dtype: DType) -> "Sparse":
        """Only NumPy and CuPy have sparse matrices. For any other library it stays on the host."""
        moved = cast(Sparse, super().at(place if place.is_cupy else HOST, dtype))

        def remake() -> Sparse:
            self.check_unchanged()
            return self.at(HOST, dtype)

        if self.place.is_host and not moved.place.is_host:
            moved._remake = remake
        return moved

    def scaled(self, power: Power) -> "Sparse":
        scaled, remake = cast(Sparse, super().scaled(power)), self._remake
        if remake and scaled is not self:
            scaled._remake = lambda: remake().scaled(power)
        return scaled

    def with_values(self, values: Array) -> "Sparse":
        place = arrays.place_of(values)
        if place == self.place:
            entries = copy.copy(self.entries)
            entries.data = values
            # With values of its own it needs its own indices: the caller may sort theirs in place.
            entries.indices, entries.indptr = entries.indices.copy(), entries.indptr.copy()
            return Sparse(entries, self.name)
        A = self.entries
        if place.is_host:
            # The indices are checked once they are here, since on a GPU each test is a wait.
            entries = csr_array(A.shape, dtype=values.dtype)
            entries.data = values
            entries.indices, entries.indptr = HOST.take(A.indices), HOST.take(A.indptr)
            fetched = Sparse(entries, self.name)
            fetched.check_structure()
            entries.prune()
            return fetched
        self.check_structure()
        stored = int(A.indptr[-1])
        parts = (values[:stored], place.take(A.indices[:stored]), place.take(A.indptr))
        with place.current():
            return Sparse(cupy_sparse.from_parts(*parts, A.shape), self.name)

    @cached_property
    def canonical(self) -> csr_array:
        """The entries in a form that a product will not rearrange. They must have been checked."""
        return (
            self.entries if self.place.is_host else cupy_sparse.canonical(self.entries, self.name)
        )

    def product(self, v: Array) -> Array:
        if (home := arrays.place_of(v)) != self.place:  # a library with no sparse matrices
            return home.take(self.product(self.place.take(v)))
        return self.canonical @ v

    def adjoint_product(self, v: Array) -> Array:
        return (self.canonical.T @ v.conj()).conj()

    @property
    def takes_double_vectors(self) -> bool:
        """CuPy's product would widen a copy of the whole matrix."""
        return self.place.is_host or self.dtype == arrays.double(self.dtype)

    @cached_property
    def sample(self) -> RowSample:
        """Some rows of a matrix on the host. Its indices must have been checked."""
        return RowSample(self.entries)

    def sampled(self, diagonal: Array) -> RowSample:
        """Return the `sample` of a matrix anywhere. From a GPU, only its entries are fetched."""
        if self.place.is_host or self.space.ranks.distributed:
            return self.sample
        if self._fetched_sample is None:
            rows = np.unique(drawn(self.size))
            entries = self.host_rows(rows).tocoo()
            others = np.setdiff1d(entries.col, rows)
            i, j = np.append(rows[entries.row], others), np.append(entries.col, others)
            values = np.append(entries.data, HOST.take(diagonal[self.place.take(others)]))
            self._fetched_sample = GatheredSample(self.size, i, j, values)
        return self._fetched_sample

    def check_layout(self) -> None:
        """SciPy's changes to a matrix may overwrite some arrays and replace others, so follow."""
        source, entries = self._source, self.entries
        if source is not None and not (
            shares_arrays(entries, source) and entries.shape == source.shape
        ):
            entries.__dict__ = vars(Sparse.of(source, self.name).entries).copy()
        super().check_layout()
        check_shapes(self.entries, self.size, self.name)

    def diagonal(self) -> Array:
        if self.place.is_host:
            return scipy_sparse.diagonal(self.entries).real
        # CuPy's own search overflows from 2³⁰ entries on. The fused path has a kernel for this.
        return self.place.take(self.on_host().diagonal().real)

    def on_host(self) -> csr_array:
        """A GPU's matrix is fetched at most once, and not at all if the caller still has it."""
        if self.place.is_host:
            return Sparse(self.entries, self.name).at(HOST, self.dtype).entries
        # The caller may have changed the original in place since it was sent.
        if self._remake and (original := self._remake()).checksum() == self.checksum():
            return original.entries
        if self._on_host is None:
            self._on_host = Sparse(self.entries, self.name).at(HOST, self.dtype).entries
        return self._on_host

    def checksum(self) -> int:
        """Return the sum of the values' bits, which is the same on the host and on a GPU."""
        values = self.values[: self.entries.nnz].ravel()  # which is contiguous
        return int(values.view(np.int32).sum(dtype=np.int64))

    def host_rows(self, rows: NDArray[np.intp]) -> csr_array:
        if self.place.is_host:
            return self.entries[rows]
        if self._on_host is not None or len(rows) > self.size // 4:
            return self.on_host()[rows]
        with self.place.current():
            return cupy_sparse.host_rows(self.entries, rows)

    def patch(self) -> HostArray | None:
        return patch_of(self.entries) if self.place.is_host and self.size else None

    def row_and_column(self, i: int) -> tuple[HostArray, HostArray]:
        A = self.on_host()
        return A[[i], :].toarray().ravel(), A[:, [i]].toarray().ravel()

    def with_columns_cleared(self, columns: NDArray[np.bool], diagonal: float) -> "Sparse":
        A = self.on_host()
        stored = A.indptr[-1]
        values = np.where(columns[A.indices[:stored]], 0, A.data[:stored])
        cleared = csr_array((values, A.indices[:stored], A.indptr), shape=A.shape)
        cleared += diags_array(columns * diagonal, dtype=A.dtype, format="csr")
        return Sparse(cleared, self.name).at(self.place, self.dtype)

    def check_structure(self) -> None:
        rows, columns = self.entries.shape
        with self.place.current():
            check_compressed(self.entries, rows, columns, self.name)

    def check_indices(self) -> None:
        if self.place.is_host:
            check_indices(self.entries, self.entries.shape[1], self.name)
        else:
            self.check_structure()  # on a GPU, `to_csr` has not read the ends of indptr

    def peak(self) -> float:
        return arrays.peak(self.values[: int(self.entries.indptr[-1])])

    def total(self) -> float:
        return float(self.values[: self.entries.nnz].real.sum(dtype=arrays.DOUBLE))

    def require_finite(self) -> None:
        if math.isfinite(self.peak()):
            return
        entries = self.on_host().tocoo()
        for k in np.flatnonzero(~np.isfinite(entries.data))[:1]:
            where = f"{self.name}[{entries.row[k]}, {entries.col[k]}]"
            raise ValueError(f"{self.name} is not finite: {where} is {entries.data[k]}")
