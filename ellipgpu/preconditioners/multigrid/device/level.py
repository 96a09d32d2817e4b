"""A level whose arrays are on the device, and the level below it."""

from scipy.sparse import csr_array

from ....arrays import Array
from ..grid import ROUNDINGS, Grid, Price
from ..rows import TooDense
from ..search.near_null import RowSums
from ..spread import Unknowns
from .algebra import Compressed, stacked


class DeviceLevel(Grid):
    """Unlike the host's, it is in the precision of the solve."""

    #: From the counts of docs/gpu.md, at assumed rates. An entry: 2.5 kB at 500 GB/s, and 6 terms
    #: of sparse products at 0.5 ns. A level: 1,000 launches at 12 µs, and 120 waits at 25 µs.
    STEP = Price(entry=8, row=0, fixed=1.5e7)

    def __init__(self, A: Compressed, diagonal: Array, noise: Array) -> None:
        self.entries = A
        super().__init__(A.matrix, Unknowns.counted(A.shape[0]), diagonal, noise)

    @classmethod
    def finest(cls, A: csr_array, diagonal: Array, eps: float) -> "DeviceLevel":
        return cls(Compressed.of(A), diagonal, ROUNDINGS * eps * diagonal)

    def magnitudes_times(self, v: Array) -> Array:
        terms = self.entries.times(v)
        return self.entries.sums(self.xp.abs(terms, out=terms))

    def row_sums(self) -> RowSums:
        A, weights = self.entries, self.weights
        terms = A.times(weights)
        with_diagonal = weights * A.sums(self.xp.maximum(terms, 0, out=terms))
        return RowSums(self, A.sums(A.data), with_diagonal - (weights > 0))

    def coarser(self, R: Compressed, P: Compressed, terms: int, most: float) -> "DeviceLevel":
        """Return the level of RAP, or raise TooDense beyond `most` entries.

        It is formed for a block of R's rows at a time, so RA is never stored whole.
        """
        blocks, entries = [], 0
        for rows in R.blocks(self.entries, terms):
            for RA in (rows @ self.entries).blocks(P, terms):
                blocks.append(RA @ P)
                if (entries := entries + blocks[-1].nnz) > most:
                    raise TooDense
        RAP = stacked(blocks)
        del blocks
        diagonal = RAP.sums(RAP.data * (RAP.rows() == RAP.indices))
        return DeviceLevel(RAP, diagonal, R.sums(R.times(self.passed_on)))
