"""Runs a method on a general function: the stopping test, and the causes of failure."""

import math
from collections.abc import Mapping
from itertools import islice

from .. import arrays
from ..arrays import Array
from ..controls import Controls
from ..solution import Breakdown, Iterate, Solution, Status, report
from . import METHODS
from .line import Line
from .objective import Evaluation, Objective, Steps

#: An f that is given float64 may still work in float32 inside.
SINGLE_EPS = 2.0**-23

CAUSES = {
    Status.MAX_ITERATIONS: "maxiter was reached. Raise it, or try another method",
    Status.STAGNATED: (
        "no step makes progress at the limit of {dtype} precision. Loosen gtol, or check that f is "
        "smooth and convex"
    ),
    Status.UNBOUNDED: "f is unbounded below. Check its sign, or add a regularising term",
    Status.NON_FINITE: (
        "f or its gradient is non-finite (NaN or inf) however short the step. Check f's domain"
    ),
    Status.BAD_GRADIENT: (
        "the gradient disagrees with differences of f. Compare them with scipy.optimize.check_grad"
    ),
    Status.DIVERGED: "the iteration diverged. The option 'lipschitz' is too small",
    Status.STOPPED: "the callback stopped the solve",
}


def descend(
    objective: Objective, method: str, options: Mapping[str, float], controls: Controls
) -> tuple[Solution, Evaluation]:
    """Return the solution, and the point that it describes."""
    run = _Run(objective, controls)
    cause = None
    with arrays.silenced():
        try:
            run.iterate(method, options)
        except Breakdown as breakdown:
            precision = "f's own" if objective.is_noisy else objective.dtype
            cause = Breakdown(breakdown.status, CAUSES[breakdown.status].format(dtype=precision))
    point = run.point
    figures = f"gradient norm {point.norm:.3g}, tolerance {controls.atol:.3g}"
    solution = Solution(
        x=objective.shaped(point.x),
        fun=-math.inf if point.known_f is None else point.known_f,
        status=cause.status if cause else Status.CONVERGED,
        message=report(len(run.history), figures, cause),
        iterations=len(run.history),
        matvecs=0,
        residual_norm=point.norm,
        history=arrays.host_array(run.history),
        method=method,
        preconditioner=None,
        backend=f"portable ({objective.place.name})",
        nfev=objective.nfev,
        njev=objective.njev,
    )
    return solution, point


class _Run:
    """`point` is always the last sound iterate."""

    def __init__(self, objective: Objective, controls: Controls) -> None:
        self.objective, self.controls, self.point = objective, controls, objective.start
        self.history: list[float] = []
        #: The non-finite values that came before the last step that made progress.
        self._non_finite_behind = 0

    def iterate(self, method: str, options: Mapping[str, float]) -> None:
        """Return if the gradient is small and can be believed, and otherwise raise why not."""
        objective, start = self.objective, self.point
        if not (math.isfinite(start.norm) and math.isfinite(start.f)):
            raise Breakdown(Status.NON_FINITE)
        objective.scale = abs(start.f)
        reach = abs(start.f) + start.norm * (1 + arrays.norm(start.x))
        objective.floor = start.f - reach / objective.eps**2
        if start.norm <= self.controls.atol:
            return
        self._check_gradient(start.g)
        try:
            self._step(method, options)
        except Breakdown as breakdown:
            if breakdown.status in (Status.STAGNATED, Status.MAX_ITERATIONS):
                self._look_deeper(breakdown.status, options)
            raise
        self._check_gradient(self.point.x - start.x)

    def _step(self, method: str, options: Mapping[str, float]) -> None:
        objective, controls, start = self.objective, self.controls, self.point
        steps = self._steps(method, options)
        least_f, least_norm = start.f, start.norm
        last_count = last_values = 0  # of the last step that made progress
        for count in range(1, controls.limit(objective.size) + 1):
            before, values, non_finite = self.point, objective.evaluations, objective.non_finite
            point, geometry = next(steps)
            if not point.is_finite:
                raise Breakdown(Status.NON_FINITE)
            if point.f > 2 * start.f - objective.floor:
                raise Breakdown(Status.DIVERGED)
            self.point = point
            objective.scale = max(objective.scale, -point.f)
            self.history.append(point.norm)
            self._notify(geometry)
            if point.norm <= controls.atol:
                return
            if objective.evaluations > values + 30:  # f and its slopes seem to disagree
                self._check_gradient(point.g)
                if abs(point.f - before.f) <= 16 * SINGLE_EPS * objective.scale:
                    objective.inner_eps = SINGLE_EPS
            margin = point.doubt if objective.inner_eps > objective.eps else point.noise
            if point.f < least_f - margin or point.norm < 0.9999 * least_norm:
                least_f, least_norm = min(point.f, least_f), min(point.norm, least_norm)
                last_count, last_values = count, objective.evaluations
                self._non_finite_behind = non_finite
            elif count > 2 * last_count + 200 or objective.evaluations > 2 * last_values + 1500:
                raise Breakdown(Status.STAGNATED)
        raise Breakdown(Status.MAX_ITERATIONS)

    def _steps(self, method: str, options: Mapping[str, float]) -> Steps:
        """Take the method's steps. If a search fails, try again with less trust in f's digits."""
        try:
            yield from METHODS[method].steps(self.objective, self.point, options)
        except Breakdown as breakdown:
            if breakdown.status is not Status.STAGNATED or self.objective.inner_eps >= SINGLE_EPS:
                raise
            self._check_gradient(self.point.g)
            self.objective.inner_eps = SINGLE_EPS
            yield from METHODS[method].steps(self.objective, self.point, options)

    def _notify(self, geometry: tuple[float, ...]) -> None:
        controls, point, count = self.controls, self.point, len(self.history)
        if controls.observer is not None:
            controls.observer(count, self.objective.njev, point.norm, controls.atol)
        if controls.callback is not None:
            x = self.objective.shaped(point.x)
            t, alpha, beta = geometry or (None, None, None)
            try:
                controls.callback(Iterate(count, x, point.norm, 0, t, alpha, beta, fun=point.f))
            except StopIteration:
                if point.norm > controls.atol:
                    raise Breakdown(Status.STOPPED) from None

    def _look_deeper(self, status: Status, options: Mapping[str, float]) -> None:
        blocked = self.objective.non_finite > self._non_finite_behind
        if blocked and status is Status.STAGNATED and not self.objective.is_noisy:
            raise Breakdown(Status.NON_FINITE)
        self._check_gradient(self.point.g)
        self._check_gradient(self.point.x - self.objective.start.x)
        if self.controls.maxiter is None and status is Status.MAX_ITERATIONS:
            # Gradient steps zigzag down an endless valley for ever; ME's ray runs along it.
            try:
                list(islice(METHODS["me"].steps(self.objective, self.point, options), 10))
            except Breakdown as breakdown:
                if breakdown.status is Status.UNBOUNDED:
                    raise

    def _check_gradient(self, d: Array) -> None:
        """Raise if the slope along d lies outside f's backward and forward differences.

        For a convex f it cannot, whatever the step. Rounding is told from a fault by longer steps,
        at which a fault is the same and rounding is not.
        """
        objective, point, length = self.objective, self.point, arrays.norm(d)
        if not length:
            return
        line = Line(point, d / length)
        slope = line.slope(0)
        slack = 0.01 * abs(slope) + self.controls.atol + 1e-6 * objective.start.norm

        def gap_at(h: float) -> float:
            low, high = sorted((line.at(t).f - point.f) / t for t in (-h, h))
            gap = slope - min(max(slope, low), high)
            certain = low and high and slack + 10 * point.noise / h < abs(gap) < math.inf
            return gap if certain else 0.0

        step = objective.eps ** (1 / 3) * (1 + arrays.peak(point.x))
        if gap := gap_at(step):
            # The longer step must also be one over which float32 would show such a gap.
            longer = max(10 * step, 8 * SINGLE_EPS * abs(point.f / gap))
            if abs(gap_at(longer) - gap) < abs(gap) / 2:
                raise Breakdown(Status.BAD_GRADIENT)
