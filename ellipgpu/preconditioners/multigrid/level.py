"""A level on the host, whose rows are walked by compiled loops."""

from contextlib import suppress

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from ...arrays import HostArray
from ...backends.formats.csr import Csr
from ...native import CompileError, Loop, shared_out
from ...native.kernels import Reals
from ..blas_use import calling_blas
from .grid import ROUNDINGS, Grid, Price, reciprocal
from .rows import for_loops, with_values
from .spread import Block, Unknowns


class HostLevel(Grid):
    STEP = Price(entry=28, row=120)

    def __init__(self, block: Block, diagonal: Reals, noise: Reals, threads: int) -> None:
        self.block, self.threads = block, threads
        super().__init__(block.matrix, block.columns, diagonal, noise)

    @classmethod
    def finest(cls, A: Block, eps: float, threads: int) -> "HostLevel":
        diagonal = _diagonal(A.matrix, threads)
        return cls(A, diagonal, ROUNDINGS * eps * diagonal, threads)

    def magnitudes_times(self, v: Reals) -> Reals:
        return magnitudes_times(self.A, v, self.threads)

    def coarser(self, RAP: Block, R: csr_array, rows: Unknowns, power: int) -> "HostLevel":
        """Noise is summed with R's entries to this `power`: that which makes P's rows sum to 1.

        `rows` are R's. From a level that is all on one rank, that rank goes on alone.
        """
        noise = rows.collected(magnitudes_times(R, self.passed_on, self.threads, power))
        RAP = Block.whole(RAP.matrix) if rows.on_one_rank else RAP
        return HostLevel(RAP, _diagonal(RAP.matrix, self.threads), noise, self.threads)

    def pseudo_inverse(self) -> HostArray:
        weights = reciprocal(np.sqrt(self.noise)) * (self.diagonal > 0)
        scaled = self.A.toarray() * weights * weights[:, None]
        with calling_blas(buffers=2):
            energies, vectors = scipy.linalg.eigh(scaled)
            # The eigenvalues have rounding errors of their own.
            noise = ROUNDINGS * np.finfo(float).eps * len(energies) ** 0.5 * energies[-1]
            kept = energies > 1 + noise
            factor = weights[:, None] * vectors[:, kept] / np.sqrt(energies[kept])
            return factor @ factor.conj().T


def magnitudes_times(A: csr_array, v: Reals, threads: int, power: int = 1) -> Reals:
    """Return Σⱼ|aᵢⱼ|ᵖvⱼ, for p = 1 or 2. SciPy serves a complex A, and where nothing compiles."""
    result = np.empty(A.shape[0])
    if A.dtype.kind != "c":
        with suppress(CompileError):
            shared_out(threads, len(result), _magnitudes, Csr.of(for_loops(A)), power, v, result)
            return result
    return with_values(A, abs(A.data) ** power) @ v


def _diagonal(A: csr_array, threads: int) -> Reals:
    result = np.empty(A.shape[0])
    if A.dtype.kind != "c":
        with suppress(CompileError):
            shared_out(threads, len(result), _on_diagonal, Csr.of(for_loops(A)), result)
            return result
    return A.diagonal().real.astype(float)


@Loop
def _magnitudes(A: Csr, power: int, v: Reals, result: Reals, first: int, end: int) -> int:
    for i in range(first, end):
        total = 0.0
        for k in range(A.indptr[i], A.indptr[i + 1]):
            total += (abs(A.data[k]) if power == 1 else A.data[k] * A.data[k]) * v[A.indices[k]]
        result[i] = total
    return 0


@Loop
def _on_diagonal(A: Csr, result: Reals, first: int, end: int) -> int:
    for i in range(first, end):
        total = 0.0
        for k in range(A.indptr[i], A.indptr[i + 1]):
            total += A.data[k] * (A.indices[k] == i)
        result[i] = total
    return 0
