"""The true residual, computed afresh from the caller's own A, for one column or a batch."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import arrays
from ..arrays import HOST, Array, HostArray
from ..backends.blocks import Blocks
from ..backends.contract import Residual
from ..backends.sweep import Sweep
from ..controls import Controls
from ..operators import ComplexProduct, Dense, Function, Matrix
from ..space import Space
from .decision import Point, Tolerances
from .inputs import require_finite
from .setups import Setup

#: Whether the processor has x87's 64 bits. Elsewhere a long double is a double, or is emulated.
HAS_EXTENDED = np.finfo(np.longdouble).nmant == 63


class TrueResidual:
    """One b in double precision, and its `tolerances`."""

    def __init__(self, setup: Setup, b: Array, controls: Controls) -> None:
        self._setup, self._wide = setup, setup.place.wide(setup.dtype)
        #: The precision in which the caller will get x.
        self.delivered = arrays.place_of(b).nearest(setup.dtype)
        self._b = setup.place.take_exactly(b, self._wide)
        norm_b = self._finite_norm(self._b, b, "b")
        self.tolerances = Tolerances(controls, norm_b, arrays.epsilon(self.delivered))
        self._widens = needs_wider_x(setup, self.tolerances.tolerance, norm_b)
        self._is_extended = controls.extended and HAS_EXTENDED and setup.place.is_host

    def start(self, guess: Array) -> Point:
        """Return the first point."""
        setup, fixed, norm_b = self._setup, self._setup.problem.fixed, self.tolerances.norm_b
        point = Point(None, self._b, norm_b, norm_b, error=math.nan if norm_b else 0.0)
        if fixed and norm_b:
            point = self.evaluate(setup.place.zeros(setup.system.A.rows, setup.dtype))
            load, rest = (setup.space.norm(fixed.on_free(v)) for v in (self._b, point.r))
            self.tolerances.allow_for_fixed_rows(point, load, rest)
        if guess is not None:
            there = HOST if arrays.place_of(guess) is HOST else setup.place
            x = there.take(guess, setup.dtype)
            if estimate := self._estimate(x):
                return estimate
            if self._finite_norm(x, guess, "x0") and norm_b:
                point = self.evaluate(setup.place.take(x))
        return point

    def _estimate(self, guess: Array) -> Point | None:
        """Measure a guess by the stored A, if that is quicker and it is plainly no answer."""
        setup, system, backend = self._setup, self._setup.system, self._setup.system.backend
        A, x, r = system.A, system.x, system.r
        if not A.compact or not self.tolerances.norm_b or setup.problem.fixed:
            return None
        if system.scaling.A.exponent or setup.dtype != self._wide:
            return None  # the stored A is scaled, or its products are too rough

        def subtract(s: Sweep) -> None:
            s[r] = r - A @ x
            s.dots((r, r))

        backend.write(x, guess)
        backend.write(r, self._b)
        (square,) = system.run((subtract,))
        norm = setup.space.norm(residual := backend.read(r), square)
        if not 2 * self.tolerances.goal < norm < math.inf:
            return None
        return Point(guess, residual, norm, norm, estimated=True)

    def evaluate(self, x: Array) -> Point:
        setup, fixed, space, b = self._setup, self._setup.problem.fixed, self._setup.space, self._b
        if fixed:
            x = fixed.imposed(x, b, space.peak(x))
        if self.delivered != setup.dtype:
            x = arrays.cast(arrays.cast(x, self.delivered), setup.dtype)
        found = self._residual(x)
        r, sums, whole_norm = found.r, found.sums, space.norm(found.r) if fixed else None
        if fixed and whole_norm is not None and math.isfinite(whole_norm):
            r, sums = fixed.without_rounding(r, b, arrays.epsilon(self.delivered)), None
        if sums is None:
            wide = arrays.cast(x, self._wide)
            rr, xb, xr, xx = arrays.inners((r, r), (wide, b), (wide, r), (wide, wide))
            sums = [rr, xb + xr, xx]
        rr, gain, xx = space.sums(sums)
        norm, size = space.norm(r, rr), space.norm(x, xx)
        error = math.nan if norm else self.tolerances.rounding
        return Point(x, r, norm, norm if whole_norm is None else whole_norm, gain / 2, size, error)

    def exactly(self, point: Point) -> Point:
        return self.evaluate(point.x) if point.estimated else point

    def _residual(self, x: Array) -> Residual:
        if self._is_extended:
            return self._extended_residual(x)
        if self._widens:
            try:
                return self._setup.residual(arrays.cast(x, self._wide), self._b)
            except ComplexProduct:
                raise
            except (TypeError, ValueError, RuntimeError):
                self._widens = False  # the operator takes its own precision alone
        return self._setup.residual(x, self._b)

    def _extended_residual(self, x: HostArray) -> Residual:
        """Refinement on a residual in A's own precision would stop at a direct solver's error."""
        A, x = self._setup.problem.given, x.astype(np.result_type(x.dtype, np.longdouble))
        assert isinstance(A, Matrix)
        Ax = np.einsum("ij,j", A.entries, x) if isinstance(A, Dense) else A.entries @ x
        self._setup.system.products += 1
        return Residual((self._b - Ax).astype(self._wide))

    def _finite_norm(self, v: Array, original: Array, name: str) -> float:
        space, dtype = self._setup.space, self._setup.dtype
        if not math.isfinite(norm := space.norm(v)):
            with space.ranks.together():
                require_finite(original, name)
            raise ValueError(f"{name} is too large for {dtype}: scale the problem down")
        return norm


def needs_wider_x(setup: Setup, tolerance: float, norm_b: float = 1.0) -> bool:
    """Tell whether A is an operator in single precision, too rough for so small a residual."""
    is_single = setup.place.wide(setup.dtype) != setup.dtype
    is_tight = tolerance < 32 * setup.system.eps * norm_b
    return is_single and is_tight and isinstance(setup.problem.given, Function)


class Points(NamedTuple):
    """Iterates, None for zero, and their true residuals. `each` has a column's numbers alone."""

    X: Array
    R: Array
    each: list[Point]


class BatchedResidual:
    """Some columns of b in double precision, and each one's `tolerances`."""

    def __init__(self, setup: Setup, blocks: Blocks, b: Array, controls: Controls) -> None:
        self._setup, self._blocks, self._wide = setup, blocks, setup.place.wide(setup.dtype)
        self._delivered = arrays.place_of(b).nearest(setup.dtype)
        self._b = setup.place.take_exactly(b, self._wide)
        if setup.place.is_host:
            self._b = np.ascontiguousarray(self._b)
        eps = arrays.epsilon(self._delivered)
        self.tolerances = [Tolerances(controls, k, eps) for k in norms(setup.space, self._b)]

    def is_moderate(self, norm: float) -> bool:
        """Tell whether its square, and that of a far smaller one, is safely in range."""
        bound = 1e100 if self._wide == arrays.double(self._wide) else 1e8
        return 1 / bound < norm < bound

    def start(self, guess: Array) -> tuple[Points, int]:
        """Return the first points, and the products for each column that they took."""
        setup, fixed, b = self._setup, self._setup.problem.fixed, self._b
        points = Points(None, b, [Point(None, None, k.norm_b, k.norm_b) for k in self.tolerances])
        if fixed:
            points = self.evaluate(setup.place.zeros(tuple(b.shape), setup.dtype))
            loads, rests = (norms(setup.space, fixed.on_free(V.T).T) for V in (b, points.R))
            for j, tolerances in enumerate(self.tolerances):
                tolerances.allow_for_fixed_rows(points.each[j], loads[j], rests[j])
        if guess is not None:
            points = self.evaluate(setup.place.take(guess, setup.dtype))
        return points, bool(fixed) + (guess is not None)

    def evaluate(self, X: Array) -> Points:
        setup, fixed, space, b = self._setup, self._setup.problem.fixed, self._setup.space, self._b
        if fixed:
            X = fixed.imposed(X.T, b.T, self._peaks(X)).T
        if self._delivered != setup.dtype:
            X = arrays.cast(arrays.cast(X, self._delivered), setup.dtype)
        R = whole = self._blocks.residual(setup.problem.given, X, b).r
        if fixed:
            R = fixed.without_rounding(whole.T, b.T, arrays.epsilon(self._delivered)).T
        wide = arrays.cast(X, self._wide)
        sums = space.column_sums(arrays.column_inners((R, R), (wide, b), (wide, R), (wide, wide)))
        whole_norms = norms(space, whole) if fixed else np.sqrt(sums[0]).tolist()
        each = []
        for j, (rr, xb, xr, xx) in enumerate(sums.T.tolist()):
            error = math.nan if rr else self.tolerances[j].rounding
            norm, decrease, size = math.sqrt(rr), (xb + xr) / 2, math.sqrt(xx)
            each.append(Point(None, None, norm, whole_norms[j], decrease, size, error))
        return Points(X, R, each)

    def _peaks(self, X: Array) -> Array:
        place, space = self._setup.place, self._setup.space
        ours = np.zeros(X.shape[1])
        if X.shape[0]:
            ours = arrays.to_host(place.xp.max(place.xp.abs(X), axis=0))
        peaks = np.max(space.ranks.gather(ours), axis=0)
        return place.take(peaks[:, None], arrays.real_dtype(self._setup.dtype))


def norms(space: Space, V: Array) -> list[float]:
    """Return the norm of a vector, or of each column of a block."""
    if V.ndim == 1:
        return [space.norm(V)]
    return list(np.sqrt(space.column_sums(arrays.column_inners((V, V)))[0]).tolist())


def totals(setup: Setup, residuals: Callable[[], Array], count: int) -> list[float]:
    """Return the size of the sum of each residual's entries, if the error's estimate uses that."""
    if not setup.curvature_of_ones:
        return [0.0] * count
    if (R := residuals()).ndim == 1:
        total = complex(arrays.namespace(R).sum(R))
        return [math.hypot(*setup.space.sums([total.real, total.imag]))]
    ours = arrays.column_sums(R)
    return list(np.hypot(*setup.space.column_sums(np.array([ours.real, ours.imag]))).tolist())
