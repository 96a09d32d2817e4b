"""One level on the host: its matrix, what is null in it, and its smoother's diagonal."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from ...arrays import HostArray
from ...backends.formats.csr import Csr
from ...native import CompileError, Loop, shared_out
from ...native.kernels import Reals
from ..blas_use import calling_blas
from ..budget import Budget
from .rows import for_loops, with_values
from .spread import Block, Unknowns

#: The finest level's entries are taken to be this many roundings off.
ROUNDINGS = 8


class Price(NamedTuple):
    """The nominal nanoseconds of a step of the set-up, for each of a level's entries and rows."""

    entry: float
    row: float

    def of(self, entries: int, rows: int) -> float:
        return self.entry * entries + self.row * rows


class HostLevel:
    """`noise` bounds, as a diagonal matrix, the rounding errors that A has gathered on the way.

    A singular problem's null vectors have that much energy here, of either sign. They must be left
    out, or the cycle would magnify the residual's own rounding errors along them.
    """

    def __init__(self, block: Block, diagonal: Reals, noise: Reals, threads: int) -> None:
        self.block, self.noise, self.threads = block, noise, threads
        self.A, self.unknowns = block
        #: The noise that the next level takes over.
        self.passed_on = noise
        #: Zero in the rows that are null.
        self.diagonal = np.where(diagonal > noise, diagonal, 0)
        #: They scale A to a unit diagonal. Unlike the other vectors, they extend to the ghosts.
        self.weights = self.unknowns.extended(reciprocal(np.sqrt(self.diagonal)))
        # D = 1/Σⱼ|aᵢⱼ|√(aᵢᵢ/aⱼⱼ), so by Gershgorin DA has no eigenvalue above 1. An estimate of
        # the largest could fall short, and leave the cycle indefinite.
        sums = magnitudes_times(self.A, self.weights, threads)
        sums[sums == 0] = np.inf
        self.D = np.divide(self.weights[: len(sums)], sums, out=sums)

    @classmethod
    def finest(cls, A: Block, eps: float, threads: int) -> "HostLevel":
        diagonal = _diagonal(A.matrix, threads)
        return cls(A, diagonal, ROUNDINGS * eps * diagonal, threads)

    def charge(self, budget: Budget, price: Price) -> None:
        if budget.is_limited:  # the count takes a reduction
            budget.charge(price.of(self.unknowns.space.total(self.A.nnz), self.unknowns.total))

    def allow_for_interpolation(self, sums: Reals, eps: float) -> None:
        """Note that a scalar problem's weights are exact for constants alone.

        Any other null vector comes down slightly off, and the energy of that error is noise too.
        The rows' `sums` show where that can happen. A diffusion problem has at least their energy,
        so none of its own is taken for noise.
        """
        self.passed_on = self.noise + eps**0.25 * np.minimum(abs(sums), self.diagonal)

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


def reciprocal(v: Reals) -> Reals:
    """Return 1/v, and zero where v is zero."""
    result = np.where(v > 0, v, np.inf)
    return np.divide(1, result, out=result)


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
