"""What a few rows tell of a sparse matrix, in less time than a small product takes."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..space import LOCAL

ROWS = 100
#: With this much slack in its rows, a matrix may well be solved in a few iterations.
DAMPED = 0.1
#: The factor by which a dominant diagonal outweighs the rest of its row.
DOMINANT = 1.01


class RowSample:
    def __init__(self, A: csr_array) -> None:
        self._A, self._rows = A, _drawn(A.shape[0])
        ends = A.indptr[1:][self._rows]
        lengths = ends - A.indptr[self._rows]
        self._owner = np.arange(ROWS).repeat(lengths)
        self._places = np.arange(len(self._owner)) + (ends - lengths.cumsum())[self._owner]
        values = A.data[self._places]
        self._sizes = np.bincount(self._owner, abs(values), ROWS)
        slacks = abs(np.bincount(self._owner, values.real, ROWS)) / (self._sizes + 1e-300)
        slacks.sort()
        #: The median row's |Σaᵢⱼ| / Σ|aᵢⱼ|: large in a short time step, and zero in a Laplacian.
        self.slack: float = slacks.item(ROWS // 2)
        self.damped = self.slack >= DAMPED

    @property
    def bandwidth(self) -> int:
        distances = self._A.indices[self._places] - self._rows[self._owner]
        return int(abs(distances).max(initial=0))

    @property
    def dominant(self) -> bool:
        """Whether in most rows the diagonal outweighs the rest by a clear margin."""
        on_diagonal = self._A.indices[self._places] == self._rows[self._owner]
        diagonal = np.bincount(self._owner, self._A.data[self._places].real * on_diagonal, ROWS)
        return bool(np.median(diagonal - DOMINANT * (self._sizes - diagonal)) > 0)

    @property
    def uniform(self) -> bool:
        """Whether most rows have the same Σ|aᵢⱼ|, as with constant coefficients."""
        sizes = np.sort(self._sizes)
        return bool(sizes[ROWS // 4] == sizes[-ROWS // 4])


@lru_cache(16)
def _drawn(n: int) -> NDArray[np.intp]:
    return (LOCAL.random(ROWS).astype(float) * n).astype(np.intp)
