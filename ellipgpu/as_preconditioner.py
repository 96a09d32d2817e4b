"""A `Solver`'s M as a fixed linear operator, for other solvers."""

import math
from copy import copy
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING

from . import arrays
from .arrays import Array
from .backends.blocks import NARROW, maps_of
from .backends.contract import Hints
from .backends.sweep import IDENTITY, Combine, Linear, Sweep, Vector
from .controls import Controls
from .driver.batched_system import BatchedSystem
from .driver.inputs import Column
from .driver.setups import Setup, SetupCache
from .driver.singular import preconditioned_residual
from .driver.solve import ColumnSolve
from .forks import UNFORKED, Turns
from .methods.system import System
from .preconditioners import AUTOMATIC

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

#: `auto` is told to expect this many solves, and has a trial of at most so many iterations.
SOLVES, TRIAL = 100, 300


def as_preconditioner(cache: SetupCache) -> "LinearOperator":
    """Return the M of the last solve, or else that of the system which A itself suggests."""
    A = cache.inputs.A
    if cache.inputs.ranks.distributed:
        raise ValueError("aspreconditioner needs whole vectors, which no rank has")
    M = cache.apply_to_latest(partial(_settled_M, cache.turns))
    with UNFORKED:
        library = "cupyx.scipy" if A.needs_gpu or (A.place and A.place.is_cupy) else "scipy"
        linalg = import_module(f"{library}.sparse.linalg")
    products = {"matvec": M.matvec, "matmat": M.matmat, "rmatvec": M.matvec, "rmatmat": M.matmat}
    return linalg.LinearOperator((M.size, M.size), dtype=M.dtype, **products)


def _settled_M(turns: Turns, setup: Setup) -> "_FixedM":
    """Let `auto` choose as it would for many solves. The trial's b is in A's range."""
    if setup.problem.inputs.M is AUTOMATIC and setup.selector.policy:
        v = arrays.cast(setup.space.random(setup.system.A.rows, setup.place) - 0.5, setup.dtype)
        trial = Column(0, setup.product(v), None, after=SOLVES)
        controls = Controls(rtol=max(1e-8, 100 * setup.system.eps), xtol=math.inf, maxiter=TRIAL)
        ColumnSolve(setup, trial, controls).result()
    return _FixedM(setup, turns)


class _Substituted(Linear):
    """M, with a `new` matrix wherever it multiplies by the `old` one. One back end stores both."""

    def __init__(self, M: Linear, old: Linear, new: Linear) -> None:
        self.rows, self._M, self._old, self._new = M.rows, M, old, new

    def trace(self, s: Sweep, out: Vector, v: Vector) -> None:
        self._M.trace(s, out, v)
        for k, step in enumerate(s.steps):
            if not isinstance(step, Combine) and step.linear is self._old:
                s.steps[k] = step._replace(linear=self._new)  # type: ignore[arg-type]


def _apart_from_A(setup: Setup) -> Linear:
    """Chebyshev and multigrid multiply by A, whose arrays the caller may change later."""
    problem, M = setup.problem, setup.system.M
    A, matrix = problem.A, problem.matrix
    if matrix is None or not A.shares_arrays or A not in maps_of(M):
        return M
    problem.require_unchanged()
    own = matrix.with_values(arrays.copy(matrix.values))
    return _Substituted(M, A, problem.backend.store(own, Hints()))


class _FixedM:
    """It has vectors of its own, so it stays as it is whatever becomes of the set-up."""

    def __init__(self, setup: Setup, turns: Turns) -> None:
        problem, scaling, survey = setup.problem, setup.problem.scaling, setup.problem.survey
        self._turns, self._place, self.dtype = turns, setup.place, setup.dtype
        self.size, self._factor = problem.A.rows, 1.0
        self._power = scaling.M if problem.inputs.M.operator else copy(scaling.M)
        if setup.in_use.choice.M is IDENTITY and survey and survey.least > 0:
            self._factor = 1 / scaling.A.undo(survey.least)  # Jacobi, left out
        self._single = System(problem.backend, problem.A, problem.space, scaling, {})
        self._single.start_over("M alone", M := _apart_from_A(setup))
        self._blocks = setup.blocks(maps_of(M), NARROW)
        self._several: BatchedSystem | None = None

    def matvec(self, v: Array) -> Array:
        """Take a vector, a column or, from SciPy 1.18, a batch of shape (..., n)."""
        return self._along(v, -2 if v.shape == (self.size, 1) else -1)

    def matmat(self, V: Array) -> Array:
        """Take columns or, from SciPy 1.18, a batch of shape (..., n, k)."""
        return self._along(V, -2)

    def _along(self, V: Array, axis: int) -> Array:
        V = arrays.as_array(V, "the operand of M")
        home = arrays.place_of(V)
        with home.finishing():
            if V.ndim == 1:
                return self._times(V)
            columns = home.xp.moveaxis(V, axis, 0)
            W = self._times(columns.reshape(self.size, -1))
            return home.xp.moveaxis(W.reshape(columns.shape), 0, axis)

    def _times(self, V: Array) -> Array:
        """Return MV for an array of shape (n,) or (n, k), where V is."""
        home, dtype = arrays.place_of(V), arrays.dtype_of(V, "the operand of M")
        if dtype.kind == "c" and self.dtype.kind != "c":
            return self._times(home.xp.real(V)) + 1j * self._times(home.xp.imag(V))
        with self._turns.lock, arrays.silenced(), self._place.finishing():
            V = self._place.take(V, self.dtype)
            W = self._apply(self._single, V) if V.ndim == 1 else self._to_columns(V)
            return home.take(self._power.undo(W) * self._factor)

    def _to_columns(self, V: Array) -> Array:
        xp, blocks, count = self._place.xp, self._blocks, V.shape[1]
        parts, first = [V[:, :0]], 0
        while blocks and count - first >= max(blocks.fewest, 2):
            self._several = self._several or BatchedSystem(self._single, blocks)
            width = min(blocks.columns, count - first)
            empty = self._place.zeros((self.size, blocks.columns - width), self.dtype)
            whole = xp.concat([V[:, first : first + width], empty], axis=1)
            parts.append(self._apply(self._several, whole)[:, :width])
            first += width
        parts += [self._apply(self._single, V[:, j])[:, None] for j in range(first, count)]
        return xp.concat(parts, axis=1)

    def _apply(self, system: System, v: Array) -> Array:
        system.backend.write(system.r, v)
        return arrays.copy(preconditioned_residual(system))
