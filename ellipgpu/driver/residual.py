"""The judge of an iterate: its residual, computed afresh from the caller's own A."""

import math
from typing import NamedTuple

from .. import arrays
from ..arrays import Array
from ..controls import Controls
from ..operators import ComplexProduct, Function
from .columns import Column
from .stored import StoredSystem


class Point(NamedTuple):
    """An iterate, None for zero, with its true residual."""

    x: Array
    #: b − Ax and its norm, without the rounding in rows that fix a value; and the norm with it.
    r: Array
    norm: float
    whole_norm: float


class Judge:
    """One b in double precision, and the tolerances for it."""

    def __init__(self, system: StoredSystem, column: Column, controls: Controls) -> None:
        self._system, self._controls = system, controls
        self._wide = system.place.wide(system.dtype)
        #: The precision in which the caller will get x.
        self.delivered = column.home.nearest(system.dtype)
        self.b = system.place.take(column.b, self._wide)
        self._norm_b = self._finite_norm(self.b, "b")
        #: For a point's `whole_norm`, and for its `norm`.
        self.tolerance = self.goal = controls.tolerance(self._norm_b)
        # Single precision cannot vouch for so small a residual: offer an operator a wider x.
        tight = self.tolerance < 32 * system.eps * self._norm_b
        self._widens = tight and self._wide != system.dtype and isinstance(system.given, Function)

    def start(self, guess: Array) -> Point:
        """Return the first point."""
        system, fixed = self._system, self._system.fixed
        point = Point(None, self.b, self._norm_b, self._norm_b)
        if fixed and self._norm_b:
            point = self.evaluate(system.place.zeros(system.A.rows, system.dtype))
            # This is the other rows' right-hand side, unless the values cancel their load.
            load = system.space.norm(fixed.on_free(self.b))
            reference = max(system.space.norm(fixed.on_free(point.r)), load / 1000) or point.norm
            self.goal = min(self.tolerance, self._controls.tolerance(reference))
        if guess is not None:
            guess = system.place.take(guess, system.dtype)
            if self._finite_norm(guess, "x0") and self._norm_b:
                point = self.evaluate(guess)
        return point

    def evaluate(self, x: Array) -> Point:
        system, fixed, space = self._system, self._system.fixed, self._system.space
        if fixed:
            x = fixed.imposed(x, self.b, space.peak(x))
        x = arrays.cast(arrays.cast(x, self.delivered), system.dtype)
        r = self._residual(x)
        system.products += 1
        norm = whole_norm = space.norm(r)
        if fixed and math.isfinite(norm):
            r = fixed.without_rounding(r, self.b, arrays.epsilon(self.delivered))
            norm = space.norm(r)
        return Point(x, r, norm, whole_norm)

    def accepts(self, point: Point) -> bool:
        return point.whole_norm <= self.tolerance and point.norm <= self.goal

    def figures(self, point: Point) -> str:
        whole = f"residual {point.whole_norm:.3g}, tolerance {self.tolerance:.3g}"
        others = f"; apart from the fixed values, {point.norm:.3g} and {self.goal:.3g}"
        return whole + others if self._system.fixed else whole

    def twice_decrease(self, point: Point) -> float:
        """Return 2(f(0) − f(x)), which is ⟨x, b + r⟩."""
        x = arrays.cast(point.x, self._wide)
        return self._system.space.inner(x, self.b) + self._system.space.inner(x, point.r)

    def _residual(self, x: Array) -> Array:
        backend, A = self._system.backend, self._system.given
        if self._widens:
            try:
                return backend.residual(A, arrays.cast(x, self._wide), self.b)
            except ComplexProduct:
                raise
            except (TypeError, ValueError, RuntimeError):
                self._widens = False  # the operator takes its own precision alone
        return backend.residual(A, x, self.b)

    def _finite_norm(self, v: Array, name: str) -> float:
        if not math.isfinite(norm := self._system.space.norm(v)):
            raise ValueError(
                f"{name} is too large for {self._system.dtype}: scale the problem down"
            )
        return norm
