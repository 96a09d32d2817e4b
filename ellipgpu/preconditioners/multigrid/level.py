"""One level on the host: its matrix, what is null in it, and its smoother's diagonal."""

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from ...arrays import HostArray
from ...native.kernels import Reals

#: The finest level's entries are taken to be this many roundings off.
ROUNDINGS = 8
#: Entries whose magnitudes are taken at a time, so that they stay in cache.
CHUNK = 2**16


class HostLevel:
    """`noise` bounds, as a diagonal matrix, the rounding errors that A has gathered on the way.

    A singular problem's null vectors have that much energy here, of either sign. They must be left
    out, or the cycle would magnify the residual's own rounding errors along them.
    """

    def __init__(self, A: csr_array, diagonal: Reals, noise: Reals) -> None:
        self.A, self.noise = A, noise
        #: Zero in the rows that are null.
        self.diagonal = np.where(diagonal > noise, diagonal, 0)
        # D = 1/Σⱼ|aᵢⱼ|√(aᵢᵢ/aⱼⱼ), so by Gershgorin DA has no eigenvalue above 1. An estimate of
        # the largest could fall short, and leave the cycle indefinite.
        weights = reciprocal(np.sqrt(self.diagonal))
        self.D = weights * reciprocal(magnitudes_times(A, weights))

    @classmethod
    def finest(cls, A: csr_array, eps: float) -> "HostLevel":
        diagonal = _diagonal(A)
        return cls(A, diagonal, ROUNDINGS * eps * diagonal)

    def coarser(self, RAP: csr_array, R: csr_array, power: int) -> "HostLevel":
        """Noise is summed with R's entries to this `power`: that which makes P's rows sum to 1."""
        return HostLevel(RAP, _diagonal(RAP), magnitudes_times(R, self.noise, power))

    def pseudo_inverse(self) -> HostArray:
        weights = reciprocal(np.sqrt(self.noise)) * (self.diagonal > 0)
        energies, vectors = scipy.linalg.eigh(self.A.toarray() * weights * weights[:, None])
        kept = energies > 1
        factor = weights[:, None] * vectors[:, kept] / np.sqrt(energies[kept])
        return factor @ factor.conj().T


def magnitudes_times(A: csr_array, v: Reals, power: int = 1) -> Reals:
    """Return Σⱼ|aᵢⱼ|ᵖvⱼ. SciPy's own `abs` would copy the whole matrix, and sort the caller's."""
    rows, result = A.shape[0], np.empty(A.shape[0])
    height = max(1, rows * CHUNK // max(A.nnz, 1))
    for first in range(0, rows, height):
        starts = A.indptr[first : first + height + 1]
        entries = slice(starts[0], starts[-1])
        parts = (np.abs(A.data[entries]) ** power, A.indices[entries], starts - starts[0])
        result[first : first + height] = csr_array(parts, (len(starts) - 1, A.shape[1])) @ v
    return result


def reciprocal(v: Reals) -> Reals:
    """Return 1/v, and zero where v is zero."""
    return np.divide(1, v, out=np.zeros(len(v)), where=v > 0)


def _diagonal(A: csr_array) -> Reals:
    return A.diagonal().real.astype(float, copy=False)
