"""Runs a method on a general function: the stopping test, and the causes of failure."""

import math
from collections.abc import Mapping
from itertools import islice

import numpy as np

from .. import arrays
from ..arrays import Array
from ..smooth import METHODS
from ..smooth.line import Line
from ..smooth.objective import Objective
from ..solution import Breakdown, Iterate, Solution, Status
from .diagnosis import report
from .request import Request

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
    objective: Objective, method: str, options: Mapping[str, float], request: Request
) -> Solution:
    run = _Run(objective, request)
    cause = None
    with np.errstate(all="ignore"):
        try:
            run.iterate(method, options)
        except Breakdown as breakdown:
            cause = Breakdown(breakdown.status, CAUSES[breakdown.status].format(**vars(objective)))
    point = run.point
    return Solution(
        x=objective.shaped(point.x),
        fun=vars(point).get("f", -math.inf),
        status=cause.status if cause else Status.CONVERGED,
        message=report("gradient norm", point.norm, request.atol, len(run.history), cause),
        iterations=len(run.history),
        matvecs=0,
        residual_norm=point.norm,
        history=np.array(run.history),
        method=method,
        preconditioner=None,
        backend=f"portable ({objective.place.name})",
        nfev=objective.nfev,
        njev=objective.njev,
    )


class _Run:
    """`point` is always the last sound iterate."""

    def __init__(self, objective: Objective, request: Request) -> None:
        self.objective, self.request, self.point = objective, request, objective.start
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
        if start.norm <= self.request.atol:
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
        objective, request, start = self.objective, self.request, self.point
        steps = METHODS[method].steps(objective, start, options)
        least_f, least_norm, improved = start.f, start.norm, 0
        for count in range(1, request.limit(objective.size) + 1):
            values, non_finite = objective.nfev, objective.non_finite
            point, geometry = next(steps)
            if not point.is_finite:
                raise Breakdown(Status.NON_FINITE)
            if point.f > 2 * start.f - objective.floor:
                raise Breakdown(Status.DIVERGED)
            self.point = point
            self.history.append(point.norm)
            self._notify(geometry)
            if point.norm <= request.atol:
                return
            if objective.nfev > values + 20:  # searches are long where f and its slopes disagree
                self._check_gradient(point.g)
            if point.f < least_f - point.noise or point.norm < least_norm:
                least_f, least_norm = min(point.f, least_f), min(point.norm, least_norm)
                improved, self._non_finite_behind = count, non_finite
            elif count > 2 * improved + 200:
                raise Breakdown(Status.STAGNATED)
        raise Breakdown(Status.MAX_ITERATIONS)

    def _notify(self, geometry: tuple[float, ...]) -> None:
        request, point, count = self.request, self.point, len(self.history)
        if request.observer is not None:
            request.observer(count, self.objective.njev, point.norm, request.atol)
        if request.callback is not None:
            x, (t, alpha, beta) = self.objective.shaped(point.x), geometry or (None,) * 3
            try:
                request.callback(Iterate(count, x, point.norm, 0, t, alpha, beta, fun=point.f))
            except StopIteration:
                if point.norm > request.atol:
                    raise Breakdown(Status.STOPPED) from None

    def _look_deeper(self, status: Status, options: Mapping[str, float]) -> None:
        if self.objective.non_finite > self._non_finite_behind and status is Status.STAGNATED:
            raise Breakdown(Status.NON_FINITE)
        self._check_gradient(self.point.g)
        self._check_gradient(self.point.x - self.objective.start.x)
        if self.request.maxiter is None and status is Status.MAX_ITERATIONS:
            # Gradient steps zigzag down an endless valley for ever; ME's ray runs along it.
            try:
                list(islice(METHODS["me"].steps(self.objective, self.point, options), 10))
            except Breakdown as breakdown:
                if breakdown.status is Status.UNBOUNDED:
                    raise

    def _check_gradient(self, d: Array) -> None:
        """Raise if the slope along d lies outside f's backward and forward differences.

        For a convex f it cannot, whatever the step. Rounding is told from a fault by a second,
        longer step, at which a fault is the same and rounding is not.
        """
        point, length = self.point, arrays.norm(d)
        if not length:
            return
        line = Line(point, d / length)
        slope, gaps = line.slope(0), []
        step = self.objective.eps ** (1 / 3) * (1 + arrays.peak(point.x))
        slack = 0.01 * abs(slope) + self.request.atol + 1e-6 * self.objective.start.norm
        for h in (step, 10 * step):
            low, high = sorted((line.at(t).f - point.f) / t for t in (-h, h))
            gaps.append(slope - min(max(slope, low), high))
            if not (low and high and slack + 10 * point.noise / h < abs(gaps[-1]) < math.inf):
                return
        if abs(gaps[0] - gaps[1]) < abs(gaps[0]) / 2:
            raise Breakdown(Status.BAD_GRADIENT)
