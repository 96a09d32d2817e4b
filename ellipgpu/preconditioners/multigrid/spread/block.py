"""A rank's rows of a sparse matrix, and the passing of rows between ranks."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from ....arrays import HostArray
from ....backends.formats.csr import pointers
from ....native.kernels import Reals
from ....operators import Matrix, RowBlock
from ....ranks import Lengths
from ..rows import for_loops, real_parts, rescaled, with_values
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

    def ghost_rows(self, rows: Unknowns) -> "Block":
        """Fetch the rows of the ghosts of `rows`. Their columns are ours, and further ghosts."""
        if rows.alone:
            return Block(csr_array((0, self.columns.width)), self.columns)
        return Block(self.matrix[rows.shared], self.columns)._swapped(rows, backwards=False)

    def with_ghost_rows(self, rows: Unknowns) -> "Block":
        if rows.alone:
            return self
        A, (theirs, columns) = self.matrix, self.ghost_rows(rows)
        ours = csr_array((A.data, A.indices, A.indptr), (rows.own, columns.width))
        return Block(for_loops(vstack([ours, theirs], format="csr")), columns)

    def sent_to_owners(self, rows: Unknowns) -> "Block":
        """Send off these rows, one for each ghost of `rows`, and return what arrives for our own.

        A row has the entries from each neighbour in turn, so a column may come more than once.
        """
        if rows.alone:
            return Block(csr_array((rows.own, self.columns.width)), self.columns)
        (theirs, columns), targets = self._swapped(rows, backwards=True), rows.shared
        lengths = np.zeros(rows.own, np.int64)
        np.add.at(lengths, targets, np.diff(theirs.indptr))
        theirs = theirs[np.argsort(targets, kind="stable")]
        parts = (theirs.data, theirs.indices, pointers(lengths, theirs.nnz))
        return Block(csr_array(parts, (rows.own, columns.width)), columns)

    def _swapped(self, rows: Unknowns, backwards: bool) -> "Block":
        """Send these rows to the neighbours, and return those that arrive."""
        sent = self.matrix
        ours = np.diff(sent.indptr).astype(np.int64)
        theirs = rows.swap(ours, backwards=backwards)
        numbers, values = (
            rows.swap(entries, backwards=backwards, lengths=Lengths(ours, theirs))
            for entries in (self.columns.numbers(sent.indices), sent.data)
        )
        columns = self.columns.reaching(numbers)
        parts = (values, columns.local(numbers), pointers(theirs, len(values)))
        return Block(csr_array(parts, (len(theirs), columns.width)), columns)
