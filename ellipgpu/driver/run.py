"""Solves for one right-hand side: runs a recurrence, then holds it to the true residual.

Each *run* solves Ad = r for a correction d, from zero, with r scaled by a power of two. When the
recurrence claims to be done, the residual of x + d is computed afresh with the caller's own A, in
double precision. If that falls short, the next run starts from it, for as long as that helps.
"""

import math
from typing import NamedTuple

import numpy as np

from .. import arrays
from ..arrays import Array, Place, ldexp
from ..backends.sweep import Stored, Sweep
from ..methods import METHODS
from ..methods.system import Geometry, finite
from ..operators import ComplexProduct, Function
from ..solution import Breakdown, Iterate, Solution, Status
from .diagnosis import diagnose, report
from .engine import Engine
from .request import Request

#: A further run must shrink the true residual by this factor to count as having helped.
PROGRESS = 0.9
#: A squared residual that grows by this factor has diverged.
BLOW_UP = 1e60


class Point(NamedTuple):
    """An iterate, None for zero, with its true residual and that residual's norm."""

    x: Array | None
    r: Array
    norm: float


class Column:
    """The solve for one right-hand side. `home` is where the caller wants x."""

    def __init__(self, engine: Engine, request: Request, b: Array, index: int, home: Place) -> None:
        self.engine, self.request, self.index, self.home = engine, request, index, home
        self._wide = engine.place.wide(engine.dtype)
        self.b = engine.place.take(b, self._wide)
        self.norm_b = self._finite_norm(self.b, "b")
        self.tolerance = max(request.atol, request.rtol * self.norm_b)
        self.limit = request.limit(engine.system.unknowns)
        self.history: list[float] = []
        # Single precision cannot vouch for so small a residual: offer an operator a wider x.
        tight = self.tolerance < 32 * engine.system.eps * self.norm_b
        self._widens = tight and self._wide != engine.dtype and isinstance(engine.A, Function)

    def solve(self, x0: Array | None) -> Solution:
        engine = self.engine
        engine.system.drifted = False
        point = Point(None, self.b, self.norm_b)
        if x0 is not None:
            x0 = engine.place.take(x0, engine.dtype)
            if self._finite_norm(x0, "x0") and self.norm_b:
                point = self._evaluate(x0)
        cause, aim = None, self.tolerance
        while not point.norm <= self.tolerance and cause is None:
            if not math.isfinite(point.norm):
                cause = Breakdown(Status.NON_FINITE)
            elif len(self.history) >= self.limit:
                cause = Breakdown(Status.MAX_ITERATIONS)
            else:
                point, cause = self._improve(point, aim)
                aim = self.tolerance / 2  # or rounding would leave it just short again
        if x0 is not None and point.x is x0:
            point = point._replace(x=arrays.copy(x0))
        return self._solution(point, cause)

    def _finite_norm(self, v: Array, name: str) -> float:
        if not math.isfinite(norm := arrays.norm(v, self.engine.ranks)):
            raise ValueError(f"{name} is too large for {self.engine.dtype}: scale the problem down")
        return norm

    def _evaluate(self, x: Array) -> Point:
        engine = self.engine
        r = None
        if self._widens:
            try:
                r = engine.backend.residual(engine.A, arrays.cast(x, self._wide), self.b)
            except ComplexProduct:
                raise
            except (TypeError, ValueError, RuntimeError):
                self._widens = False  # the operator takes its own precision alone
        if r is None:
            r = engine.backend.residual(engine.A, x, self.b)
        engine.system.products += 1
        return Point(x, r, arrays.norm(r, engine.ranks))

    def _improve(self, start: Point, aim: float) -> tuple[Point, Breakdown | None]:
        """Make one run. Return the better point, and a cause unless another run may help."""
        engine, before = self.engine, len(self.history)
        exponent = arrays.range_exponent(start.norm, np.dtype(np.float32))
        cause = None
        try:
            self._run(start, aim, exponent)
        except Breakdown as breakdown:
            cause = breakdown
        try:
            engine.ranks.gather(None)  # no further batch will carry news from another's callback
        except Breakdown as breakdown:
            cause = cause or breakdown
        if len(self.history) == before or (cause and cause.status is Status.DIVERGED):
            return start, cause
        x = self._corrected(start, exponent)
        end = self._evaluate(x)
        if not math.isfinite(end.norm):
            if math.isfinite(arrays.peak(x, engine.ranks)):
                return end, Breakdown(Status.NON_FINITE)
            overflow = f"the solution overflows {engine.dtype}. Scale b down or A up"
            return start, Breakdown(Status.NON_FINITE, overflow)
        self.history[-1] = end.norm
        if cause and not cause.doubtful:
            return end, cause
        if end.norm < PROGRESS * start.norm or len(self.history) >= self.limit:
            return end, None
        return min(start, end, key=lambda p: p.norm), cause or Breakdown(Status.STAGNATED)

    def _corrected(self, start: Point, exponent: int) -> Array:
        """Return the run's iterate in the caller's units, as a fresh array."""
        system = self.engine.system
        d = ldexp(system.backend.read(system.x), system.A.exponent - exponent)
        return arrays.copy(d) if start.x is None else start.x + d

    def _run(self, start: Point, aim: float, exponent: int) -> None:
        """Iterate until the recurrence's residual meets `aim`, or can no longer be believed."""
        engine, system = self.engine, self.engine.system
        system.clear()
        system.backend.write(system.r, ldexp(start.r, exponent))
        size = ldexp(start.norm, exponent)
        target = max(ldexp(aim, exponent), size * system.eps / 8) ** 2
        rr = last_rr = size * size

        def residual(s: Sweep) -> None:
            s.dots((system.r, system.r))

        recurrence = METHODS[engine.problem.method].recurrence(system)
        move, measure, geometry = next(recurrence)
        while True:
            last = len(self.history) + 1 == self.limit
            batch = None
            if self._looks_first(last, expected=rr * (rr / last_rr) <= target):
                last_rr, (rr,) = rr, system.run(move, (residual,))
            else:
                last_rr, (*batch, rr) = rr, system.run(move, measure, (residual,))
            if not rr <= BLOW_UP * size * size:
                raise Breakdown(Status.DIVERGED)
            self.history.append(ldexp(math.sqrt(rr), -exponent))
            self._notify(start, exponent, geometry)
            if rr <= target or last:
                return
            batch = system.measure(measure) if batch is None else finite(batch)
            move, measure, geometry = recurrence.send(batch)

    def _looks_first(self, last: bool, expected: bool) -> bool:
        """Tell whether to test the residual before the products, at one more reduction."""
        engine, system = self.engine, self.engine.system
        if engine.ranks.distributed:
            return engine.costly_preconditioner and (last or expected)
        if not isinstance(system.A, Stored) and (last or not engine.problem.strict):
            return True
        return engine.costly_preconditioner

    def _notify(self, start: Point, exponent: int, geometry: Geometry | None) -> None:
        request, system = self.request, self.engine.system
        count, norm = len(self.history), self.history[-1]
        try:
            if request.observer is not None:
                request.observer(count, system.products, norm, self.tolerance)
            if request.callback is not None:
                x = self.home.take(self._corrected(start, exponent))
                steps = () if geometry is None else self._unscaled(geometry, exponent)
                request.callback(Iterate(count, x, norm, self.index, *steps))
        except Exception as error:
            stop = isinstance(error, StopIteration) and request.stoppable
            system.ranks.fail(Breakdown(Status.STOPPED) if stop else error)

    def _unscaled(self, geometry: Geometry, exponent: int) -> Geometry:
        a, m = self.engine.system.A.exponent, self.engine.system.M.exponent
        t, alpha, beta = (ldexp(step, a + m) for step in geometry[:3])
        return Geometry(t, alpha, beta, ldexp(geometry.delta, -2 * a - 4 * (m + exponent)))

    def _solution(self, point: Point, cause: Breakdown | None) -> Solution:
        engine, system = self.engine, self.engine.system
        x, fun = point.x, self.request.c
        if x is None:
            x = engine.place.zeros(engine.n, engine.dtype)
        else:  # f(x) = c − ½⟨x, b + r⟩
            wide = arrays.cast(x, self._wide)
            fun -= sum(arrays.inner(wide, v, engine.ranks) for v in (self.b, point.r)) / 2
        cause = None if point.norm <= self.tolerance else cause
        cause = cause and diagnose(engine, cause, x, point.r, point.norm)
        products, system.products = system.products, 0
        return Solution(
            x=self.home.take(x),
            fun=fun,
            status=cause.status if cause else Status.CONVERGED,
            message=report("residual", point.norm, self.tolerance, len(self.history), cause),
            iterations=len(self.history),
            matvecs=products,
            residual_norm=point.norm,
            history=np.array(self.history),
            method=engine.problem.method,
            preconditioner=engine.preconditioner,
            backend=engine.backend.name,
        )
