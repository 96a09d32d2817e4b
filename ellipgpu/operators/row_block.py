"""One rank's rows of a matrix that is spread over MPI ranks."""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, hstack

from .. import arrays
from ..arrays import Array, DType, HostArray, Place
from ..forks import cached_property
from ..ranks import Halo
from ..scaling import Power
from ..space import Space
from .sample import GatheredSample, RowSample, drawn
from .sparse import Sparse


class RowBlock(Sparse):
    """Rows split in two: `entries`, in this rank's own columns, and the `coupling` to ghosts.

    `coupling` is SciPy CSR, and holds only the rows listed in `boundary`.
    """

    def __init__(
        self,
        entries: csr_array,
        coupling: csr_array,
        boundary: NDArray[np.intp],
        halo: Halo,
        space: Space,
    ) -> None:
        super().__init__(entries, "A")
        self.coupling, self.boundary, self.halo, self.space = coupling, boundary, halo, space
        self.stored += coupling.nnz
        self.first_row = int(halo.starts[space.ranks.rank])
        self._own, self._index = Sparse(entries, "A"), (halo.shared, boundary)

    def at(self, place: Place, dtype: DType) -> Self:
        block = self._with(self._own.at(place, dtype), self.coupling)
        block._index = (place.take(self.halo.shared), place.take(self.boundary))
        return block

    def scaled(self, power: Power) -> Self:
        if not power.exponent:
            return self
        return self._with(self._own.scaled(power), power.apply(self.coupling))

    def host_rows(self, rows: NDArray[np.intp]) -> csr_array:
        """The ghosts' columns come after this rank's own."""
        return hstack([self._own.host_rows(rows), self._in_all_rows()[rows]], format="csr")

    def _in_all_rows(self) -> csr_array:
        """Return the coupling, with an empty row for each that is not on the boundary."""
        coupling = self.coupling
        indptr = np.zeros(self.size + 1, coupling.indptr.dtype)
        indptr[self.boundary + 1] = np.diff(coupling.indptr)
        parts = (coupling.data, coupling.indices, np.cumsum(indptr, out=indptr))
        return csr_array(parts, (self.size, coupling.shape[1]))

    @cached_property
    def sample(self) -> RowSample:
        """That of the whole matrix, and so the same on every rank. Taking it is collective."""
        ranks, halo = self.space.ranks, self.halo
        n, first = int(halo.starts[-1]), self.first_row

        def ours(numbers: NDArray[np.intp]) -> NDArray[np.intp]:
            return np.unique(numbers[(numbers >= first) & (numbers < first + self.size)]) - first

        def gathered(*parts: HostArray) -> list[HostArray]:
            return [*map(np.concatenate, zip(*ranks.gather(parts), strict=True))]

        rows = ours(drawn(n))
        entries = self.host_rows(rows).tocoo()
        numbers = entries.col + first
        foreign = entries.col >= self.size
        numbers[foreign] = halo.ghosts[entries.col[foreign] - self.size]
        i, j, values = gathered(first + rows[entries.row], numbers, entries.data)
        others = ours(np.setdiff1d(j, drawn(n)))
        entries = self._own.host_rows(others).tocoo()
        on_diagonal = entries.col == others[entries.row]
        k, diagonal = gathered(first + entries.col[on_diagonal], entries.data[on_diagonal])
        return GatheredSample(n, np.append(i, k), np.append(j, k), np.append(values, diagonal))

    def with_columns_cleared(self, columns: NDArray[np.bool], diagonal: float) -> Self:
        ghosts = self.halo.start(columns[self.halo.shared].astype(np.uint8))()
        own = self._own.with_columns_cleared(columns, diagonal)
        return self._with(own, self.coupling.multiply(ghosts == 0).tocsr())

    def has_hermitian_coupling(self) -> bool:
        """Tell whether, to the last bit, each entry across a border has its mirror image.

        The two then have the same hash, and so all ranks' hashes cancel.
        """
        entries, ranks = self.coupling.tocoo(), self.space.ranks
        i = self.first_row + self.boundary[entries.row]
        j, values = self.halo.ghosts[entries.col], entries.data.astype(complex)
        upper = np.where(i < j, values, values.conj()) + 0.0  # which leaves no −0
        hashes = np.zeros(len(values), np.uint64)
        for word in (np.minimum(i, j), np.maximum(i, j), upper.real, upper.imag):
            hashes = (hashes ^ word.view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
            hashes ^= hashes >> np.uint64(29)
        return not np.bitwise_xor.reduce(ranks.gather(np.bitwise_xor.reduce(hashes)))

    def total(self) -> float:
        return super().total() + Sparse(self.coupling, self.name).total()

    def row_of_peak(self, v: HostArray) -> int:
        """Return the global number of the row in which a whole vector is largest."""
        row = self.first_row + (int(v.argmax()) if len(v) else 0)
        peaks, rows = zip(*self.space.ranks.gather((v.max(initial=0), row)), strict=True)
        return int(rows[np.argmax(peaks)])

    def on_host(self) -> csr_array:
        return self._own.on_host()

    def with_coupling(self) -> csr_array:
        """Return the whole rows on the host. The ghosts' columns come after this rank's own."""
        own, coupling = self.on_host(), self.coupling
        if not coupling.shape[1]:
            return own
        places = np.repeat(own.indptr[self.boundary + 1], np.diff(coupling.indptr))
        values = np.insert(own.data, places, coupling.data)
        indices = np.insert(own.indices, places, self.size + coupling.indices)
        index = np.int32 if len(values) < 2**31 else np.int64
        indptr = np.add(own.indptr, self._in_all_rows().indptr, dtype=index)
        return csr_array((values, indices, indptr), (self.size, self.size + coupling.shape[1]))

    def _with(self, own: Sparse, coupling: csr_array) -> Self:
        block = copy.copy(self)
        for cached in ("canonical", "sample"):
            vars(block).pop(cached, None)
        Sparse.__init__(block, own.entries, self.name)
        block.stored += coupling.nnz
        block._own, block.coupling = own, coupling
        return block

    def exchange(self, v: Array) -> Callable[[], tuple[Array, Array]]:
        """Begin a product. The result waits, and returns the boundary rows and the ghosts' part."""
        shared, boundary = self._index
        ghosts = self.halo.start(arrays.to_host(v[shared]))
        dtype = arrays.working_dtype(v.dtype)
        return lambda: (boundary, self.place.take(self.coupling @ ghosts(), dtype))

    def product(self, v: Array) -> Array:
        wait = self.exchange(v)
        result = super().product(v)
        rows, foreign = wait()
        result[rows] += foreign
        return result

    def adjoint_product(self, v: Array) -> Array:
        sent = self.coupling.T.conj() @ arrays.to_host(v[self._index[1]])
        received = self.halo.start(sent, backwards=True)()
        foreign = np.zeros(self.size, received.dtype)
        np.add.at(foreign, self.halo.shared, received)
        return super().adjoint_product(v) + self.place.take(foreign)
