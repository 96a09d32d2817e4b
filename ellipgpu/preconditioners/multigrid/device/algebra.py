"""Compressed rows of NumPy or CuPy, with the few operations from which a level is built."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from types import ModuleType

import numpy as np
from scipy.sparse import csr_array

from .... import arrays
from ....arrays import Array
from ....backends.cuda.csr import reduce_rows
from ....backends.formats.csr import pointers
from ....operators import cupy_sparse


@dataclass(frozen=True)
class Compressed:
    """The indices are int32. Within each row they are sorted and distinct."""

    data: Array
    indices: Array
    indptr: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: csr_array) -> "Compressed":
        indices = matrix.indices.astype(np.int32, copy=False)
        indptr = matrix.indptr.astype(np.int32, copy=False)
        return cls(matrix.data, indices, indptr, matrix.shape)

    @property
    def matrix(self) -> csr_array:
        """The same arrays as SciPy's or CuPy's own matrix."""
        parts = (self.data, self.indices, self.indptr)
        if self.xp is np:
            return csr_array(parts, self.shape)
        matrix = cupy_sparse.from_parts(*parts, self.shape)
        matrix.has_canonical_format = True  # or each product would wait for a check of it
        return matrix

    @property
    def xp(self) -> ModuleType:
        return arrays.namespace(self.indices)

    @property
    def nnz(self) -> int:
        return int(self.indices.shape[0])

    @property
    def T(self) -> "Compressed":
        return Compressed.of(self.matrix.T.tocsr())

    def __matmul__(self, other: "Compressed") -> "Compressed":
        product = self.matrix @ other.matrix
        product.sort_indices()  # as cuSPARSE has
        return Compressed.of(product)

    def lengths(self) -> Array:
        return self.indptr[1:] - self.indptr[:-1]

    def rows(self) -> Array:
        """Return each entry's row, as `indices` has its column."""
        return self.matrix.tocoo(copy=False).row

    def times(self, v: Array) -> Array:
        """Return aᵢⱼvⱼ for each entry."""
        terms = v[self.indices]
        terms *= self.data
        return terms

    def sums(self, values: Array) -> Array:
        """Add up `values`, one for each entry, along the rows."""
        return self._reduced(np.add, values)

    def maxima(self, values: Array) -> Array:
        """Return each row's greatest of `values`, or 0 if it is empty. None may be negative."""
        return self._reduced(np.maximum, values)

    def _reduced(self, join: np.ufunc, values: Array) -> Array:
        if self.xp is not np:
            return reduce_rows(join, self.indptr, values)
        result, filled = np.zeros(self.shape[0], values.dtype), self.lengths() > 0
        wide = arrays.DOUBLE if values.dtype.kind == "f" else None
        result[filled] = join.reduceat(values, self.indptr[:-1][filled], dtype=wide)
        return result

    def with_values(self, values: Array) -> "Compressed":
        return replace(self, data=values)

    def where(self, kept: Array) -> "Compressed":
        """Return the matrix of the entries that are `kept`."""
        indptr = pointers(kept, self.nnz)[self.indptr]
        return Compressed(self.data[kept], self.indices[kept], indptr, self.shape)

    def first(self, marked: Array, most: int) -> Array:
        """Return the marks, without those that follow the first so many of their row."""
        before = pointers(marked, self.nnz)
        return marked & (before[:-1] < (before[self.indptr[:-1]] + most)[self.rows()])

    def blocks(self, factor: "Compressed", terms: int) -> Iterator["Compressed"]:
        """Yield consecutive rows, whose product with `factor` has about so many `terms`."""
        xp, n = self.xp, self.shape[0]
        before = pointers(self.sums(factor.lengths()[self.indices]))
        if (total := int(before[-1])) <= terms:
            yield self
            return
        firsts = xp.searchsorted(before, xp.arange(0, total, terms))
        bounds = arrays.to_host(xp.stack([firsts, self.indptr[firsts]], axis=1)).tolist()
        for (first, begin), (last, end) in pairwise([*bounds, [n, self.nnz]]):
            if last > first:
                parts = (self.data[begin:end], self.indices[begin:end])
                indptr = self.indptr[first : last + 1] - begin
                yield Compressed(*parts, indptr, (last - first, self.shape[1]))


def stacked(blocks: list[Compressed]) -> Compressed:
    xp = blocks[0].xp
    data = xp.concat([block.data for block in blocks])
    indptr = pointers(xp.concat([block.lengths() for block in blocks]), data.shape[0])
    indices = xp.concat([block.indices for block in blocks])
    return Compressed(data, indices, indptr, (indptr.shape[0] - 1, blocks[0].shape[1]))
