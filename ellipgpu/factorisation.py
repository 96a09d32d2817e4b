"""A's Cholesky factor in double precision, in the caller's units: solves, log det A and samples."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import TypeAlias

import numpy as np

from . import arrays
from .arrays import HOST, Array
from .controls import silent
from .driver.inputs import Inputs
from .driver.problem import StoredProblem, store
from .driver.setups import Setup, SetupCache
from .operators import Matrix
from .preconditioners import build_exact
from .preconditioners.contract import Inverse

#: What `numpy.random.default_rng` takes.
Seed: TypeAlias = (
    "int | Sequence[int] | np.random.SeedSequence | np.random.BitGenerator"
    " | np.random.Generator | None"
)


class Factorisation:
    """It shares no memory with A, and no solve or `update` changes it."""

    def __init__(self, problem: StoredProblem, inverse: Inverse) -> None:
        A = problem.inputs.A
        assert isinstance(A, Matrix)
        #: The factor is that of A times this power of two.
        self._power, self._factor, self._place = problem.scaling.A, inverse.factor, inverse.place
        self._size, self._dtype, self._home = A.size, A.dtype, A.origin or A.place

    @staticmethod
    def of_matrix(A: Matrix) -> "Factorisation":
        """Factorise a Hermitian matrix, and set nothing else up."""
        with arrays.silenced(), A.place.finishing():
            problem = store(Inputs(A, M="cholesky"), "auto", A.place, A.dtype, A.size, None)
            inverse, _ = problem.build(build_exact, None, silent)
        assert isinstance(inverse, Inverse)
        return Factorisation(problem, inverse)

    @staticmethod
    def kept_by(cache: SetupCache) -> "Factorisation":
        """Return the one that the cache has, or make one and leave it there."""
        if cache.inputs.ranks.distributed:
            raise ValueError(
                "a factor needs the whole of A, which no rank of a DistributedMatrix has. "
                "Gather A on one rank, and make a Solver there"
            )
        if not isinstance(cache.inputs.A, Matrix):
            raise ValueError(
                "a factor needs the entries of A, which is an operator here. "
                "Pass a sparse or dense matrix"
            )
        return cache.apply_to_latest(_kept)

    def solve(self, b: Array) -> Array:
        """Return A⁻¹b where b is, in double precision, by substitution alone."""
        home, dtype = arrays.place_of(b), arrays.dtype_of(b, "b")
        if dtype.kind == "c" and self._dtype.kind != "c":
            return self.solve(b.real) + 1j * self.solve(b.imag)
        with arrays.silenced():
            x = self._factor.solve(self._place.take(b, arrays.double(self._dtype)))
            return home.take(self._power.apply(x))

    def log_determinant(self) -> float:
        with self._place.current():
            scaled = self._factor.log_determinant()
        return scaled - self._size * self._power.exponent * math.log(2)

    def sample(self, count: int, rng: Seed) -> Array:
        """Return `count` columns from N(0, A⁻¹), with A's library, device and precision."""
        double = arrays.double(self._dtype)
        needed = 3 * self._size * count * double.itemsize
        HOST.require_memory(needed, f"sample({count:,})", "Draw fewer at a time")
        Z = np.random.default_rng(rng).standard_normal((self._size, count * double.itemsize // 8))
        if double.kind == "c":
            Z = Z.view(double) * math.sqrt(0.5)
        with self._place.finishing(), self._home.finishing():
            X = self._factor.correlate(self._place.take(Z)) if count else Z
            if exponent := self._power.exponent:
                X = X * 2.0 ** (exponent / 2)
            return self._home.take(X, self._dtype)


def _kept(setup: Setup) -> Factorisation:
    problem = setup.problem
    if problem.symmetric is not problem.given:
        raise ValueError(
            "A is not symmetric, and has no Cholesky factor: some rows are those of the "
            "identity, but their columns are not. Clear those too, or leave the unknowns out"
        )
    problem.require_unchanged()
    return Factorisation(problem, setup.factor())


def check_count(count: int) -> int:
    if not isinstance(count, Integral):
        raise TypeError(f"count must be a whole number, not {type(count).__name__}")
    if count < 0:
        raise ValueError(f"count must be at least 0, but is {count}")
    return int(count)
