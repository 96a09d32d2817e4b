"""What a few rows tell of a sparse matrix, in less time than a small product takes."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..arrays import HostArray
from ..forks import cached_property
from ..space import LOCAL

ROWS = 100
#: The fewest and the most rows in a patch.
PATCH = (24, 96)
#: With this much slack in its rows, a matrix may well be solved in a few iterations.
DAMPED = 0.1
#: The factor by which a dominant diagonal outweighs the rest of its row.
DOMINANT = 1.01
#: This share of positive couplings, by weight, is a departure of 1. So is this defect in the
#: row sums, over Σ|aᵢⱼ|. Either about halves multigrid's rate.
POSITIVE, DEFECT = 0.17, 0.007


class RowSample:
    def __init__(self, A: csr_array, rows: NDArray[np.intp] | None = None) -> None:
        self._A, self._rows = A, drawn(A.shape[0]) if rows is None else rows
        self._owner, self._places = _entries_of(A, self._rows)
        self._values = values = A.data[self._places]
        self._sizes = np.bincount(self._owner, abs(values), ROWS)
        self._sums = np.bincount(self._owner, values.real, ROWS) / (self._sizes + 1e-300)
        slacks = abs(self._sums)
        slacks.sort()
        #: The median row's |Σaᵢⱼ| / Σ|aᵢⱼ|: large in a short time step, and zero in a Laplacian.
        self.slack: float = slacks.item(ROWS // 2)
        self.damped = self.slack >= DAMPED

    @property
    def bandwidth(self) -> int:
        distances = self._A.indices[self._places] - self._rows[self._owner]
        return int(abs(distances).max(initial=0))

    @cached_property
    def _diagonal(self) -> NDArray[np.number]:
        on_diagonal = self._A.indices[self._places] == self._rows[self._owner]
        return np.bincount(self._owner, self._values.real * on_diagonal, ROWS)

    @property
    def dominant(self) -> bool:
        """Whether in most rows the diagonal outweighs the rest by a clear margin."""
        return bool(np.median(self._diagonal - DOMINANT * (self._sizes - self._diagonal)) > 0)

    @cached_property
    def departure(self) -> float:
        """How far A is from a Laplacian plus a diagonal. From 1 on, it no longer acts like one.

        Positive couplings count, and so do row sums that a dominant diagonal does not explain.
        But a Laplacian whose unknowns have been scaled, or have changed their signs, is still one.
        """
        if self.rescaled:
            return 0.0
        return (self._positive_share / POSITIVE) ** 2 + (self._defect / DEFECT) ** 2

    @cached_property
    def rescaled(self) -> bool:
        """Whether A is like a Laplacian only after a change of its unknowns' sizes or signs."""
        if self._defect < DEFECT / 3:
            return False
        if self._positive_share < POSITIVE / 10:
            return True
        if np.count_nonzero(self._sizes > (1 + DOMINANT) * self._diagonal) <= ROWS // 20:
            return True
        # With a unit diagonal, a Laplacian's Σ|aᵢⱼ| is about 2, and seldom more.
        columns = self._A.indices[self._places]
        products = abs(self._A[columns, columns] * self._diagonal[self._owner])
        sizes = np.bincount(self._owner, abs(self._values) / np.sqrt(products + 1e-300), ROWS)
        return bool(sizes.mean() < 2.02 and np.sort(sizes)[-ROWS // 10] < 2.3)

    @cached_property
    def _positive_share(self) -> float:
        couplings = self._sizes - self._diagonal
        positive = self._sizes * (1 + self._sums) / 2 - self._diagonal
        return float((positive / (couplings + 1e-9 * self._sizes + 1e-300)).sum()) / ROWS

    @cached_property
    def _defect(self) -> float:
        surplus = np.maximum(2 * self._diagonal - self._sizes, 0) / (self._sizes + 1e-300)
        # Quantiles leave out a boundary's rows, whose sums are mostly positive.
        unexplained = np.sort(abs(self._sums) - surplus)[ROWS // 2]
        return float(max(unexplained, -np.sort(self._sums)[ROWS // 4]))

    @property
    def twins(self) -> float:
        """The share of rows that seem to have the next row's pattern, as a node's unknowns do."""
        indptr, indices = self._A.indptr, self._A.indices
        rows = self._rows[self._rows < self._A.shape[0] - 1]
        first, second, end = (indptr[rows + k] for k in range(3))
        alike = (second - first == end - second) & (first < second)
        return np.count_nonzero(indices[first[alike]] == indices[second[alike]]) / ROWS

    @property
    def contrast(self) -> float:
        """The standard deviation of ln Σ|aᵢⱼ|, among rows that are coupled to others."""
        sizes = self._sizes[self._sizes > np.abs(self._diagonal)]
        return float(np.log(sizes).std()) if len(sizes) else 0.0

    @property
    def uniform(self) -> bool:
        """Whether most rows have the same Σ|aᵢⱼ|, as with constant coefficients."""
        sizes = np.sort(self._sizes)
        return bool(sizes[ROWS // 4] == sizes[-ROWS // 4])


class GatheredSample(RowSample):
    """The same sample, of a matrix with n rows that no one process holds.

    It is made from the `drawn` rows' entries, and the diagonal entries of their columns.
    """

    def __init__(self, n: int, i: HostArray, j: HostArray, values: HostArray) -> None:
        known = np.unique(np.concatenate([drawn(n), i, j]))
        places = (np.searchsorted(known, i), np.searchsorted(known, j))
        A = csr_array((values, places), shape=(len(known), len(known)))
        super().__init__(A, np.searchsorted(known, drawn(n)))
        self._bandwidth = int(abs(i - j).max(initial=0))

    @property
    def bandwidth(self) -> int:
        return self._bandwidth


def patch_of(A: csr_array) -> HostArray | None:
    """Return A's block on the unknowns nearest to one, unless that one's diagonal is dominant."""
    indptr, indices, seed = A.indptr, A.indices, drawn(A.shape[0]).item(0)

    def row(i: int) -> slice:
        return slice(indptr.item(i), indptr.item(i + 1))

    entries = zip(indices[row(seed)].tolist(), A.data[row(seed)].tolist(), strict=True)
    if sum(entry.real if j == seed else -DOMINANT * abs(entry) for j, entry in entries) >= 0:
        return None
    count = min(max(round(A.nnz ** (1 / 3)), PATCH[0]), PATCH[1])
    found, seen = [seed], {seed}
    for i in found:
        found += sorted(new := set(indices[row(i)][:count].tolist()) - seen)
        seen |= new
        if len(found) >= count:
            break
    rows = np.array(sorted(found[:count]))
    owner, places = _entries_of(A, rows)
    columns = indices[places]
    nearest = rows[:-1].searchsorted(columns)
    block = np.zeros((len(rows), len(rows)), A.dtype)
    np.add.at(block, (owner, nearest), A.data[places] * (rows[nearest] == columns))
    return block


def _entries_of(A: csr_array, rows: NDArray[np.intp]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return for each entry of these rows the row's place in the list, and its own in A."""
    ends = A.indptr[1:][rows]
    lengths = ends - A.indptr[rows]
    owner = np.arange(len(rows)).repeat(lengths)
    return owner, np.arange(len(owner)) + (ends - lengths.cumsum())[owner]


@lru_cache(16)
def drawn(n: int) -> NDArray[np.intp]:
    """Return the rows that make the sample of a matrix with n of them."""
    return (LOCAL.random(ROWS).astype(float) * n).astype(np.intp)
