"""The judge of an iterate: its residual, computed afresh from the caller's own A."""

import math
from dataclasses import dataclass

from .. import arrays
from ..arrays import HOST, Array
from ..backends.contract import Residual
from ..backends.sweep import Sweep
from ..controls import Controls
from ..operators import ComplexProduct, Function
from .columns import Column, require_finite
from .stored import StoredSystem


@dataclass(slots=True)
class Point:
    """An iterate, None for zero, with its true residual."""

    x: Array
    #: b − Ax and its norm, without the rounding in rows that fix a value; and the norm with it.
    r: Array
    norm: float
    whole_norm: float
    #: f(0) − f(x), which is ½⟨x, b + r⟩.
    decrease: float = 0.0
    #: If True, the residual is only the stored A's, and lasts only until a run begins.
    estimated: bool = False
    #: If True, x has met the `step_tolerance`.
    settled: bool = False

    def or_better(self, other: "Point") -> "Point":
        return other if other.norm < self.norm else self


class Judge:
    """One b in double precision, and the tolerances for it."""

    def __init__(self, system: StoredSystem, column: Column, controls: Controls) -> None:
        self._system, self._controls = system, controls
        self._wide = system.place.wide(system.dtype)
        #: The precision in which the caller will get x.
        self.delivered = column.home.nearest(system.dtype)
        self.b = system.place.take_exactly(column.b, self._wide)
        self.norm_b = self._finite_norm(self.b, column.b, "b")
        #: For a point's `whole_norm`, and for its `norm`.
        self.tolerance = self.goal = controls.tolerance(self.norm_b)
        # Single precision cannot vouch for so small a residual: offer an operator a wider x.
        tight = self.tolerance < 32 * system.eps * self.norm_b
        self._widens = tight and self._wide != system.dtype and isinstance(system.given, Function)

    def start(self, guess: Array) -> Point:
        """Return the first point."""
        system, fixed = self._system, self._system.fixed
        point = Point(None, self.b, self.norm_b, self.norm_b)
        if fixed and self.norm_b:
            point = self.evaluate(system.place.zeros(system.A.rows, system.dtype))
            # This is the other rows' right-hand side, unless the values cancel their load.
            load = system.space.norm(fixed.on_free(self.b))
            reference = max(system.space.norm(fixed.on_free(point.r)), load / 1000) or point.norm
            self.goal = min(self.tolerance, self._controls.tolerance(reference))
        if guess is not None:
            there = HOST if arrays.place_of(guess) is HOST else system.place
            x = there.take(guess, system.dtype)
            if estimate := self._estimate(x):
                return estimate
            if self._finite_norm(x, guess, "x0") and self.norm_b:
                point = self.evaluate(system.place.take(x))
        return point

    def _estimate(self, guess: Array) -> Point | None:
        """Measure a guess by the stored A, if that is quicker and it is plainly no answer."""
        system, backend = self._system, self._system.backend
        A, x, r = system.A, system.x, system.r
        if not A.compact or not self.norm_b or system.fixed:
            return None
        if system.scaling.A.exponent or system.dtype != self._wide:
            return None  # the stored A is scaled, or its products are too rough

        def subtract(s: Sweep) -> None:
            s[r] = r - A @ x
            s.dots((r, r))

        backend.write(x, guess)
        backend.write(r, self.b)
        (square,) = system.run((subtract,))
        norm = system.space.norm(residual := backend.read(r), square)
        if not 2 * self.goal < norm < math.inf:
            return None
        return Point(guess, residual, norm, norm, estimated=True)

    def evaluate(self, x: Array) -> Point:
        system, fixed, space = self._system, self._system.fixed, self._system.space
        if fixed:
            x = fixed.imposed(x, self.b, space.peak(x))
        if self.delivered != system.dtype:
            x = arrays.cast(arrays.cast(x, self.delivered), system.dtype)
        found = self._residual(x)
        system.products += 1
        r, sums, whole_norm = found.r, found.sums, space.norm(found.r) if fixed else None
        if fixed and whole_norm is not None and math.isfinite(whole_norm):
            r, sums = fixed.without_rounding(r, self.b, arrays.epsilon(self.delivered)), None
        if sums is None:
            wide = arrays.cast(x, self._wide)
            square, xb, xr = arrays.inners((r, r), (wide, self.b), (wide, r))
            sums = [square, xb + xr]
        square, gain = space.sums(sums)
        norm = space.norm(r, square)
        return Point(x, r, norm, norm if whole_norm is None else whole_norm, gain / 2)

    def exactly(self, point: Point) -> Point:
        return self.evaluate(point.x) if point.estimated else point

    def has_settled(self, start: Point, end: Point) -> bool:
        """A run that reaches its aim measures the error of the x that it started from."""
        system, share = self._system, self._controls.step_tolerance
        if not share or start.x is None:
            return False
        return system.space.norm(end.x - start.x) < share * system.space.norm(end.x)

    def accepts(self, point: Point) -> bool:
        return point.settled or (point.whole_norm <= self.tolerance and point.norm <= self.goal)

    def figures(self, point: Point) -> str:
        words = f"residual {point.whole_norm:.3g}, tolerance {self.tolerance:.3g}"
        if self._system.fixed:
            words += f"; apart from the fixed values, {point.norm:.3g} and {self.goal:.3g}"
        return words

    def _residual(self, x: Array) -> Residual:
        backend, A = self._system.backend, self._system.given
        if self._widens:
            try:
                return backend.residual(A, arrays.cast(x, self._wide), self.b)
            except ComplexProduct:
                raise
            except (TypeError, ValueError, RuntimeError):
                self._widens = False  # the operator takes its own precision alone
        return backend.residual(A, x, self.b)

    def _finite_norm(self, v: Array, original: Array, name: str) -> float:
        if not math.isfinite(norm := self._system.space.norm(v)):
            with self._system.space.ranks.together():
                require_finite(original, name)
            raise ValueError(
                f"{name} is too large for {self._system.dtype}: scale the problem down"
            )
        return norm
