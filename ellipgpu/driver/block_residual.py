"""The judge of several columns' iterates: one product with the caller's own A serves them all."""

import math
from typing import NamedTuple

import numpy as np

from .. import arrays
from ..arrays import Array, HostArray
from ..backends.blocks import Blocks
from ..controls import Controls
from .stored import StoredSystem
from .tolerances import Point, Tolerances


class Points(NamedTuple):
    """Iterates, None for zero, and their true residuals. `each` has a column's numbers alone."""

    X: Array
    R: Array
    each: list[Point]


class BlockJudge:
    """Some columns of b in double precision, and the tolerances for each."""

    def __init__(self, system: StoredSystem, blocks: Blocks, b: Array, controls: Controls) -> None:
        self._system, self._blocks, self._wide = system, blocks, system.place.wide(system.dtype)
        self._delivered = arrays.place_of(b).nearest(system.dtype)
        self.b = system.place.take_exactly(b, self._wide)
        if system.place.is_host:
            self.b = np.ascontiguousarray(self.b)
        eps = arrays.epsilon(self._delivered)
        self.tolerances = [Tolerances(controls, norm, eps) for norm in self.norms(self.b)]

    def is_moderate(self, norm: float) -> bool:
        """Tell whether its square, and that of a far smaller one, is safely in range."""
        bound = 1e100 if self._wide == arrays.double(self._wide) else 1e8
        return 1 / bound < norm < bound

    def norms(self, V: Array) -> list[float]:
        return list(np.sqrt(self._inners((V, V))[0]).tolist())

    def totals(self, R: Array) -> list[float]:
        """Return the size of each column's sum, if the error's estimate has a use for that."""
        system = self._system
        if not system.curvature_of_ones:
            return [0.0] * R.shape[1]
        ours = arrays.column_sums(R)
        return list(np.hypot(*system.space.column_sums(np.array([ours.real, ours.imag]))).tolist())

    def start(self, guess: Array) -> Points:
        system, fixed = self._system, self._system.fixed
        norms = [tolerances.norm_b for tolerances in self.tolerances]
        points = Points(None, self.b, [Point(None, None, norm, norm) for norm in norms])
        if fixed:
            points = self.evaluate(system.place.zeros(tuple(self.b.shape), system.dtype))
            loads, rests = (self.norms(fixed.on_free(V.T).T) for V in (self.b, points.R))
            for j, tolerances in enumerate(self.tolerances):
                tolerances.allow_for_fixed_rows(points.each[j], loads[j], rests[j])
        return points if guess is None else self.evaluate(system.place.take(guess, system.dtype))

    def evaluate(self, X: Array) -> Points:
        system, fixed, b = self._system, self._system.fixed, self.b
        if fixed:
            X = fixed.imposed(X.T, b.T, self._peaks(X)).T
        if self._delivered != system.dtype:
            X = arrays.cast(arrays.cast(X, self._delivered), system.dtype)
        R = whole = self._blocks.residual(system.given, X, b).r
        if fixed:
            R = fixed.without_rounding(whole.T, b.T, arrays.epsilon(self._delivered)).T
        wide = arrays.cast(X, self._wide)
        sums = self._inners((R, R), (wide, b), (wide, R), (wide, wide))
        norms = np.sqrt(sums[0]).tolist()
        whole_norms = self.norms(whole) if fixed else norms
        each = [
            Point(None, None, norms[j], whole_norms[j], (xb + xr) / 2, math.sqrt(xx))
            for j, (_, xb, xr, xx) in enumerate(sums.T.tolist())
        ]
        return Points(X, R, each)

    def _inners(self, *pairs: tuple[Array, Array]) -> HostArray:
        return self._system.space.column_sums(arrays.column_inners(*pairs))

    def _peaks(self, X: Array) -> Array:
        place, space = self._system.place, self._system.space
        ours = np.zeros(X.shape[1])
        if X.shape[0]:
            ours = arrays.to_host(place.xp.max(place.xp.abs(X), axis=0))
        peaks = np.max(space.ranks.gather(ours), axis=0)
        return place.take(peaks[:, None], arrays.real_dtype(self._system.dtype))
