"""The judge of an iterate: its residual, computed afresh from the caller's own A."""

import math

from .. import arrays
from ..arrays import HOST, Array
from ..backends.contract import Residual
from ..backends.sweep import Sweep
from ..controls import Controls
from ..operators import ComplexProduct, Function
from .columns import Column, require_finite
from .stored import StoredSystem
from .tolerances import Point, Tolerances


class Judge(Tolerances):
    """One b in double precision."""

    def __init__(self, system: StoredSystem, column: Column, controls: Controls) -> None:
        self._system, self._wide = system, system.place.wide(system.dtype)
        #: The precision in which the caller will get x.
        self.delivered = column.home.nearest(system.dtype)
        self.b = system.place.take_exactly(column.b, self._wide)
        norm_b = self._finite_norm(self.b, column.b, "b")
        super().__init__(controls, norm_b, arrays.epsilon(self.delivered))
        # Single precision cannot vouch for so small a residual: offer an operator a wider x.
        tight = self.tolerance < 32 * system.eps * self.norm_b
        self._widens = tight and self._wide != system.dtype and isinstance(system.given, Function)

    def start(self, guess: Array) -> Point:
        """Return the first point."""
        system, fixed = self._system, self._system.fixed
        point = Point(None, self.b, self.norm_b, self.norm_b)
        if not self.norm_b:
            point.error = 0.0
        if fixed and self.norm_b:
            point = self.evaluate(system.place.zeros(system.A.rows, system.dtype))
            load, rest = (system.space.norm(fixed.on_free(v)) for v in (self.b, point.r))
            self.allow_for_fixed_rows(point, load, rest)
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
            rr, xb, xr, xx = arrays.inners((r, r), (wide, self.b), (wide, r), (wide, wide))
            sums = [rr, xb + xr, xx]
        rr, gain, xx = space.sums(sums)
        norm, size = space.norm(r, rr), space.norm(x, xx)
        error = math.nan if norm else self.rounding
        return Point(x, r, norm, norm if whole_norm is None else whole_norm, gain / 2, size, error)

    def exactly(self, point: Point) -> Point:
        return self.evaluate(point.x) if point.estimated else point

    def has_settled(self, start: Point, end: Point) -> bool:
        """A run that reaches its aim measures the error of the x that it started from."""
        system, share = self._system, self._controls.step_tolerance
        if not share or start.x is None:
            return False
        return system.space.norm(end.x - start.x) < share * system.space.norm(end.x)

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
