"""A stored system's M, for other solvers."""

from copy import copy

from .. import arrays
from ..arrays import Array
from ..backends.blocks import NARROW, maps_of
from ..backends.contract import Hints
from ..backends.sweep import IDENTITY, Combine, Linear, Sweep, Vector
from ..controls import Controls
from ..forks import Turns
from ..methods.system import System
from ..preconditioners import AUTOMATIC
from .block_choice import blocks_for
from .columns import Column
from .in_step import InStep
from .restarts import solve_column
from .singular import preconditioned_residual
from .stored import StoredSystem

#: `auto` is told to expect this many solves, and has a trial of at most so many iterations.
SOLVES, TRIAL = 100, 300


def settle_M(system: StoredSystem) -> None:
    """Let `auto` choose as it would for many solves. The trial's b is in A's range."""
    if system.inputs.M is AUTOMATIC and system.selector.policy:
        v = arrays.cast(system.space.random(system.A.rows, system.place) - 0.5, system.dtype)
        trial = Column(0, system.scaled_product(v), None, after=SOLVES)
        solve_column(system, trial, Controls(rtol=max(1e-8, 100 * system.eps), maxiter=TRIAL))


class _Substituted(Linear):
    """M, with a `new` matrix wherever it multiplies by the `old` one. One back end stores both."""

    def __init__(self, M: Linear, old: Linear, new: Linear) -> None:
        self.rows, self._M, self._old, self._new = M.rows, M, old, new

    def trace(self, s: Sweep, out: Vector, v: Vector) -> None:
        self._M.trace(s, out, v)
        for k, step in enumerate(s.steps):
            if not isinstance(step, Combine) and step.linear is self._old:
                s.steps[k] = step._replace(linear=self._new)  # type: ignore[arg-type]


def _apart_from_A(system: StoredSystem) -> Linear:
    """Chebyshev and multigrid multiply by A, whose arrays the caller may change later."""
    A, M, matrix = system.A, system.M, system.matrix
    if matrix is None or not A.shares_arrays or A not in maps_of(M):
        return M
    system.require_unchanged()
    own = matrix.with_values(arrays.copy(matrix.values))
    return _Substituted(M, A, system.backend.store(own, Hints()))


class LentM:
    """It has vectors of its own, so it stays as it is whatever becomes of the system."""

    def __init__(self, system: StoredSystem, turns: Turns) -> None:
        self._turns, self._place, self.dtype = turns, system.place, system.dtype
        self.size, self._power, self._factor = system.A.rows, system.scaling.M, 1.0
        self._power = self._power if system.inputs.M.operator else copy(self._power)
        if system.choice.M is IDENTITY and system.survey and system.survey.least > 0:
            self._factor = 1 / system.scaling.A.undo(system.survey.least)  # Jacobi, left out
        self._single = System(system.backend, system.A, system.space, system.scaling, {})
        self._single.start_over("lent", M := _apart_from_A(system))
        self._blocks = blocks_for(system, maps_of(M), NARROW)
        self._several: InStep | None = None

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
            self._several = self._several or InStep(self._single, blocks)
            width = min(blocks.columns, count - first)
            empty = self._place.zeros((self.size, blocks.columns - width), self.dtype)
            whole = xp.concat([V[:, first : first + width], empty], axis=1)
            parts.append(self._apply(self._several, whole)[:, :width])
            first += width
        parts += [self._apply(self._single, V[:, j])[:, None] for j in range(first, count)]
        return xp.concat(parts, axis=1)

    def _apply(self, work: System, v: Array) -> Array:
        work.backend.write(work.r, v)
        return arrays.copy(preconditioned_residual(work))
