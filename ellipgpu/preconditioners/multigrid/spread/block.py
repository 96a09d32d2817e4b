"""A rank's rows of a sparse matrix, and the passing of rows between ranks."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ....arrays import HostArray
from ....backends.formats.csr import Csr
from ....backends.halo import RowBlock
from ....native import Loop
from ....native.kernels import Integers, Reals
from ....operators import Matrix
from ....ranks import Lengths
from ..rows import (
    Accumulator,
    Rows,
    add,
    append,
    build_rows,
    for_loops,
    joined,
    pointers,
    real_parts,
    rescaled,
    with_values,
)
from .unknowns import Unknowns


class Block(NamedTuple):
    matrix: csr_array
    columns: Unknowns

    @classmethod
    def whole(cls, matrix: csr_array) -> "Block":
        return cls(matrix, Unknowns.counted(matrix.shape[1]))

    @classmethod
    def of(cls, A: Matrix) -> "Block":
        """Return the system's matrix, as the loops take it."""
        if not isinstance(A, RowBlock):
            return cls.whole(for_loops(A.on_host()))
        columns = Unknowns(A.space, A.halo.starts, A.halo.ghosts)
        columns.halo = A.halo
        return cls(for_loops(A.with_coupling()), columns)

    def with_values(self, values: HostArray) -> "Block":
        return Block(with_values(self.matrix, values), self.columns)

    def real(self) -> "Block":
        return Block(real_parts(self.matrix)[0], self.columns)

    def rescaled(self, scale: Reals, threads: int) -> "Block":
        """Return SAS, where S has the diagonal `scale` in this rank's rows."""
        return Block(rescaled(self.matrix, self.columns.extended(scale), threads), self.columns)

    def over(self, columns: Unknowns) -> "Block":
        """Renumber the columns, in place, for these unknowns and any further ghosts it needs."""
        A, old = self
        if old.alone:
            return self
        moved = np.flatnonzero(A.indices >= min(old.own, columns.own))
        numbers = old.numbers(A.indices[moved])
        columns = columns.reaching(numbers)
        A.indices[moved] = columns.local(numbers)
        return Block(csr_array((A.data, A.indices, A.indptr), (A.shape[0], columns.width)), columns)

    def with_ghost_rows(self, rows: Unknowns) -> "Block":
        """Append the rows that belong to the ghosts of `rows`. Their columns may be new ghosts."""
        if rows.alone:
            return self
        A = self.matrix
        theirs, columns = self._swap(A[rows.halo.shared], rows, backwards=False)
        values = np.concatenate([A.data, theirs.data])
        indices = np.concatenate([A.indices, theirs.indices])
        _renumber(indices[: A.nnz], self.columns, columns)
        indptr = pointers(np.concatenate([np.diff(A.indptr), np.diff(theirs.indptr)]), len(values))
        return Block(csr_array((values, indices, indptr), (rows.width, columns.width)), columns)

    def assembled(self, rows: Unknowns, threads: int) -> "Block":
        """Add the rows that belong to the ghosts of `rows` to their owners', and keep our own.

        The pattern depends on the ranks' patterns alone. This block is used up.
        """
        if rows.alone:
            return self
        A = self.matrix
        theirs, columns = self._swap(A[rows.own :], rows, backwards=True)
        _renumber(A.indices, self.columns, columns)
        additions = _stacked(theirs, rows.halo.shared, rows.own)
        shape = (rows.own, columns.width)
        parts = zip(real_parts(A), real_parts(additions), strict=True)
        total = joined(*(_sum(ours, added, shape, threads) for ours, added in parts))
        return Block(total, columns).over(columns.without_ghosts())

    def _swap(self, sent: csr_array, rows: Unknowns, backwards: bool) -> "Block":
        """Send some of our rows, and return those that arrive."""
        ours = np.diff(sent.indptr).astype(np.int64)
        theirs = rows.swap(ours, backwards=backwards)
        numbers, values = (
            rows.swap(entries, backwards=backwards, lengths=Lengths(ours, theirs))
            for entries in (self.columns.numbers(sent.indices), sent.data)
        )
        columns = self.columns.reaching(numbers)
        parts = (values, columns.local(numbers), pointers(theirs, len(values)))
        return Block(csr_array(parts, (len(theirs), columns.width)), columns)


def _renumber(indices: Integers, old: Unknowns, wider: Unknowns) -> None:
    ghosts = np.flatnonzero(indices >= old.own)
    indices[ghosts] = wider.local(old.numbers(indices[ghosts]))


def _stacked(A: csr_array, targets: Integers, rows: int) -> csr_array:
    """Return a matrix whose row i has, one after the other, the rows of A whose target is i."""
    lengths = np.zeros(rows, np.int64)
    np.add.at(lengths, targets, np.diff(A.indptr))
    A = A[np.argsort(targets, kind="stable")]
    return csr_array((A.data, A.indices, pointers(lengths, A.nnz)), (rows, A.shape[1]))


def _sum(A: csr_array, B: csr_array, shape: tuple[int, int], threads: int) -> csr_array:
    """SciPy's sum would drop the entries that cancel."""
    given = (Csr.of(A), Csr.of(B))
    return build_rows(_add_rows, lambda: (*given, Accumulator.of(shape[1])), shape, threads)


@Loop
def _add_rows(A: Csr, B: Csr, row: Accumulator, rows: Rows) -> int:
    used = 0
    for turn in range(rows.first, rows.end):
        i, count = turn * rows.step, 0
        for k in range(A.indptr[i], A.indptr[i + 1]):
            count = add(row, count, A.indices[k], A.data[k])
        for k in range(B.indptr[i], B.indptr[i + 1]):
            count = add(row, count, B.indices[k], B.data[k])
        used = append(rows, used, i, row, count)
    return used
