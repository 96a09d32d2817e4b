"""One run of a method: it solves Ad = r for a correction d, from zero, on the scaled problem."""

import math
from collections.abc import Callable
from itertools import count

from .. import arrays
from ..arrays import Array
from ..auto import Monitor
from ..backends.sweep import Stored, Sweep
from ..controls import Controls
from ..methods import METHODS
from ..native import CompileError
from ..scaling import Geometry
from ..solution import Breakdown, Iterate, Status
from .columns import Column
from .error import Estimator, Step, last_step, next_step
from .stopping import WINDOW, StoppingTest, Verdict
from .stored import StoredSystem
from .tolerances import Point

#: A run must shrink the true residual by this factor to count as having helped.
PROGRESS = 0.9


class Run:
    """It goes from `start` towards a residual of `aim`, and keeps what it takes to go again."""

    def __init__(
        self, system: StoredSystem, start: Point, aim: float, estimator: Estimator | None = None
    ) -> None:
        self._system, self.start, self.aim, self._estimator = system, start, aim, estimator
        self.choice, self.drifted = system.choice, system.drifted
        #: Each iteration's residual, as the recurrence carried it.
        self.norms: list[float] = []

    def helped(self, end: Point) -> bool:
        return end.norm < PROGRESS * self.start.norm

    def make(self, column: Column, controls: Controls, monitor: Monitor | None) -> Breakdown | None:
        """Iterate, and leave the iterate in `column`. Return what ended the run early."""
        cause, before = None, len(column.history)
        try:
            self._iterate(column, controls, monitor)
        except Breakdown as breakdown:
            cause = breakdown
        except CompileError:
            if len(column.history) > before:
                column.x = self._corrected()  # the portable path goes on from here
            raise
        try:
            self._system.space.sums([])  # no further batch will carry another rank's news
        except Breakdown as breakdown:
            cause = cause or breakdown
        self.norms = column.history[before:]
        if self.norms:
            column.x = self._corrected()
        return cause

    def error(self, end: Point) -> float:
        """Estimate the error at the point that the run has reached."""
        system, estimator = self._system, self._estimator
        if not (estimator and end.size and end.norm):
            return end.error
        if len(self.norms) > 1 or not system.is_direct:
            step = self._step(*last_step(system))
            error = estimator.from_last(step, end.size, self.norms[-1], end.norm)
        elif (remembered := estimator.from_memory(end)) is not None:
            error = remembered
        else:
            step = self._step(*next_step(system, system.scaling.residual.apply(end.r)))
            error = estimator.from_next(step, end)
        return estimator.final(error, end, self._total(lambda: end.r))

    def _iterate(self, column: Column, controls: Controls, monitor: Monitor | None) -> None:
        """Go on until the recurrence meets the aim or is past belief, or M is to change."""
        system, start, estimator = self._system, self.start, self._estimator
        power, limit = system.scaling.residual, controls.limit(system.unknowns)
        history, watched = column.history, controls.observer or controls.callback
        power.fit(start.norm)
        system.direction = None
        recurrence = METHODS[system.method].recurrence(system)
        system.clear(but=system.r)
        system.backend.write(system.r, power.apply(start.r))
        first, aim = power.apply(start.norm), power.apply(self.aim)
        test = StoppingTest(first, aim, system.eps, len(history), limit)
        earlier = system.vectors("earlier")[0] if estimator else system.x

        def residual(s: Sweep) -> None:
            s.dots((system.r, system.r))

        def put_by(s: Sweep) -> None:
            s[earlier] = system.x

        if estimator and system.space.ranks.distributed:
            system.prepare((put_by,))  # or the ranks would meet once more in the loop
        now = next(recurrence)
        apart_usually, apart_near_end, apart_at_limit = looks_first(system)
        for iteration in count(len(history) + 1):
            if iteration == limit:
                apart = apart_at_limit
            else:
                apart = apart_near_end if test.next <= test.aim else apart_usually
            if apart:
                batch = system.run(now.move, (residual,))
            else:
                batch = system.run(now.move, now.measure, (residual,))
            verdict = test.after(iteration, math.sqrt(batch.pop()))
            if verdict is Verdict.DIVERGED:
                raise Breakdown(Status.DIVERGED)
            history.append(power.undo(test.norm))
            if watched:
                self._notify(column, controls, now.geometry)
            if verdict:
                if verdict is Verdict.SPENT:
                    return
                if verdict is Verdict.AT_AIM:
                    if controls.xtol is None or not self._goes_on(history[-1], monitor):
                        return
                    test.ask_for_a_digit()
                if estimator:
                    system.run((put_by,))
                    estimator.put_by(history[-1])
            if monitor and iteration >= monitor.next_look and monitor.interrupts():
                return
            batch = system.measure(now.measure) if apart else system.finite(batch)
            now = recurrence.send(batch)

    def _goes_on(self, norm: float, monitor: Monitor | None) -> bool:
        """Tell whether `xtol` calls for another digit. A restart would forget what CG has found."""
        system, estimator = self._system, self._estimator
        assert estimator and monitor
        if system.is_direct:
            return False  # it has nothing to forget
        step, size = self._step(*last_step(system)), system.space.norm(self._corrected())
        total = system.scaling.residual.undo(self._total(lambda: system.backend.read(system.r)))
        if (shortfall := estimator.shortfall(step, size, norm, total)) > 1:
            self.aim = norm / WINDOW
            monitor.expect(norm / max(shortfall, WINDOW))
        return shortfall > 1

    def _total(self, residual: Callable[[], Array]) -> float:
        """Return the size of the sum of its entries, if the estimate has a use for that."""
        system = self._system
        if not system.curvature_of_ones:
            return 0.0
        ours = complex(system.place.xp.sum(residual()))
        return math.hypot(*system.space.sums([ours.real, ours.imag]))

    def _step(self, squares: list[float], direction: Callable[[], Array]) -> Step:
        length, whole = (self._system.scaling.correction(math.sqrt(sq)) for sq in squares)
        return Step(length, whole, direction)

    def _corrected(self) -> Array:
        """Return the run's iterate in the caller's units, as a fresh array."""
        system, x = self._system, self.start.x
        d = system.scaling.correction(system.backend.read(system.x))
        return arrays.copy(d) if x is None else x + d

    def _notify(self, column: Column, controls: Controls, geometry: Geometry | None) -> None:
        system, iteration, norm = self._system, len(column.history), column.history[-1]
        if iteration <= column.heard:
            return
        try:
            if controls.observer is not None:
                controls.observer(iteration, column.products + system.products, norm, self.aim)
            if controls.callback is not None:
                x = column.home.take(self._corrected())
                step = () if geometry is None else system.scaling.geometry(geometry)
                controls.callback(Iterate(iteration, x, norm, column.index, *step))
        except Exception as error:
            stop = isinstance(error, StopIteration) and controls.stoppable
            system.space.ranks.fail(Breakdown(Status.STOPPED) if stop else error)


def looks_first(system: StoredSystem) -> tuple[bool, bool, bool]:
    """Tell whether to test the residual before the products, at one more reduction.

    The answers are for most iterations, for one that is expected to end the run, and for the last.
    """
    costly = system.costly_preconditioner
    if system.space.ranks.distributed:
        # Beside a cycle or a factor's solve, one more reduction is nothing.
        return system.choice.source.costly, costly, costly
    if isinstance(system.A, Stored):
        return costly, costly, costly
    always = costly or not system.inputs.strict
    return always, always, True
