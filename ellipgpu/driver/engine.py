"""A and M, checked and stored for one place and precision."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .. import arrays
from ..arrays import Array, DType, Place
from ..backends.contract import Backend
from ..backends.halo import Coupled, RowBlock
from ..backends.sweep import External, Linear, Stored, Vector
from ..backends.workspace import Workspace
from ..methods.system import System
from ..operators import Matrix, Operator
from ..preconditioners import amg
from ..preconditioners.chebyshev import chebyshev
from ..preconditioners.simple import Identity, jacobi, require_positive, smallest
from ..ranks import ALONE, Ranks
from . import symmetry
from .placement import choose_backend

PRECONDITIONERS = ("jacobi", "chebyshev", "amg")


@dataclass(frozen=True)
class Problem:
    """The checked arguments that hold for every right-hand side."""

    A: Operator
    #: None, "auto", one of PRECONDITIONERS, an Operator or a PyAMG hierarchy.
    M: Any
    method: str
    options: Mapping[str, float]
    kernels: str
    #: If False, whatever SciPy's `cg` would try is tried: no refusals, and no further products.
    strict: bool = True


class Rescaled(External):
    """A caller's function. If its first result is of extreme size, all of them are scaled."""

    def __init__(self, backend: Backend, operator: Operator, n: int, ranks: Ranks) -> None:
        super().__init__(n, self._apply)
        self._backend, self._operator, self._ranks = backend, operator, ranks
        self._settled = False

    def _apply(self, out: Vector, vector: Vector) -> None:
        v = result = self._backend.read(vector)
        try:
            result = self._operator.product(v)
        except Exception as error:
            self._ranks.fail(error)
        if not self._settled and (size := arrays.peak(v, self._ranks)):
            gain = arrays.peak(result, self._ranks) / size
            self.exponent = arrays.range_exponent(gain, self._backend.dtype)
            self._settled = math.isfinite(gain)
        self._backend.write(out, arrays.ldexp(result, self.exponent))


class Engine:
    """All that a `Solver` keeps between solves."""

    def __init__(self, problem: Problem, place: Place, dtype: DType, n: int) -> None:
        self.problem, self.place, self.dtype, self.n = problem, place, dtype, n
        A, self.ranks = problem.A, problem.A.ranks
        with self.ranks.together():
            #: A as the caller gave it, but here: the true residual is computed with it.
            self.A = A.at(place, dtype) if isinstance(A, Matrix) else A
            self.backend = choose_backend(problem.kernels, place, dtype, A, n)
        self.preconditioner: str | None = None
        self._exponent = 0
        self._own: Linear | None = None
        self._diagonal: Array = None
        stored = (
            self._store(self.A)
            if isinstance(self.A, Matrix)
            else Rescaled(self.backend, A, n, self.ranks)
        )
        self.system = System(self.backend, stored, self.ranks, problem.options)
        self.system.definite = problem.strict
        self.system.M = self._precondition(problem.M)
        self.costly_preconditioner = any(self.ranks.gather(not self.system.M.pointwise))
        self._diagonal = None  # a vector's worth of memory

    def _store(self, A: Matrix) -> Linear:
        backend, ranks = self.backend, self.ranks
        with ranks.together():
            diagonal, certified = backend.survey(A)
        self._exponent = arrays.range_exponent(arrays.peak(diagonal, ranks), self.dtype)
        A, self._diagonal = A.scaled(self._exponent), arrays.ldexp(diagonal, self._exponent)
        hermitian = True
        if ranks.distributed or not certified:
            try:
                symmetry.require_hermitian(A, self._diagonal)
            except symmetry.NotHermitian:
                if self.problem.strict:
                    raise
                hermitian = False
        sole = not ranks.distributed and self.problem.M in (None, "auto", "jacobi", "chebyshev")
        with ranks.together():
            self._own = stored = backend.store(A, hermitian=hermitian, sole=sole)
        if isinstance(A, RowBlock):
            assert isinstance(stored, Stored)
            stored = Coupled(backend, A, stored)
        stored.exponent = self._exponent
        return stored

    def _precondition(self, M: Any) -> Linear:
        if M is None or (M == "auto" and self._diagonal is None):
            return Identity()
        if isinstance(M, Operator):
            self.preconditioner = "custom"
            return self._custom(M)
        linear: Linear | None
        if M == "auto":
            self.preconditioner, linear = "jacobi", self._lenient_jacobi()
        else:
            self.preconditioner = M if isinstance(M, str) else "amg"
            linear = self._named(self.preconditioner, M)
        if linear is None:
            self.preconditioner = None
            return Identity()
        if not isinstance(linear, Identity):
            linear.exponent = -self.system.A.exponent
        return linear

    def _named(self, name: str, M: Any) -> Linear:
        if self._diagonal is None:
            if name == "chebyshev":
                return chebyshev(self.system, None)
            raise ValueError(
                f"M={name!r} needs the entries of A, which is an operator here. Use "
                "M='chebyshev', or pass an approximate inverse of your own"
            )
        with self.ranks.together():
            require_positive(self._diagonal, name)
            D = jacobi(self.backend, self._diagonal)
            if name == "amg" and self.n:
                return self._multigrid(D, M)
        return chebyshev(self.system, D) if name == "chebyshev" else D

    def _lenient_jacobi(self) -> Linear | None:
        """Jacobi as "auto" wants it: left out, not refused, if the diagonal rules it out."""
        diagonal, xp = self._diagonal, self.place.xp
        least = min(self.ranks.gather(smallest(diagonal)))
        greatest = arrays.peak(diagonal, self.ranks)
        if least < 0 or greatest == 0:
            return None
        if least == greatest:
            return Identity()  # a multiple of the identity gives the same iterates
        if least == 0:  # empty rows of a singular matrix
            diagonal = xp.where(diagonal > 0, diagonal, xp.full_like(diagonal, greatest))
        return jacobi(self.backend, diagonal)

    def _multigrid(self, D: Linear, M: Any) -> Linear:
        assert isinstance(self.A, Matrix) and self._own is not None
        # Across ranks, each coarsens its own block.
        space = Workspace(self.backend, self._own, ALONE) if self.ranks.distributed else self.system
        if amg.is_hierarchy(M):
            return amg.v_cycle(space, D, M, self._exponent)
        hierarchy = amg.build_hierarchy(self.A.scaled(self._exponent).on_host())
        return amg.v_cycle(space, D, hierarchy, 0)

    def _custom(self, M: Operator) -> Linear:
        if not isinstance(M, Matrix):
            return Rescaled(self.backend, M, self.n, self.ranks)
        with self.ranks.together():
            M = M.at(self.place, self.dtype)
            diagonal, certified = self.backend.survey(M)
            if not certified:
                symmetry.require_finite(M)
        exponent = arrays.range_exponent(arrays.peak(diagonal, self.ranks), self.dtype)
        stored = self.backend.store(M.scaled(exponent), hermitian=certified)
        stored.exponent = exponent
        return stored
