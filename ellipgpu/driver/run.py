"""One run of a method: it solves Ad = r for a correction d, from zero, on the scaled problem."""

import math
from itertools import count

from .. import arrays
from ..arrays import Array
from ..auto import Monitor
from ..backends.sweep import Stored, Sweep
from ..controls import Controls
from ..methods import METHODS
from ..methods.system import finite
from ..native import CompileError
from ..scaling import Geometry
from ..solution import Breakdown, Iterate, Status
from .columns import Column
from .residual import Point
from .stored import StoredSystem

#: A squared residual that grows by this factor has diverged.
BLOW_UP = 1e60
#: A run must shrink the true residual by this factor to count as having helped.
PROGRESS = 0.9


class Run:
    """It goes from `start` towards a residual of `aim`, and keeps what it takes to go again."""

    def __init__(self, system: StoredSystem, start: Point, aim: float) -> None:
        self._system, self.start, self.aim = system, start, aim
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

    def _iterate(self, column: Column, controls: Controls, monitor: Monitor | None) -> None:
        """Go on until the recurrence meets the aim or is past belief, or M is to change."""
        system, start, aim = self._system, self.start, self.aim
        power, limit = system.scaling.residual, controls.limit(system.unknowns)
        power.fit(start.norm)
        system.direction = None
        recurrence = METHODS[system.method].recurrence(system)
        system.clear(but=system.r)
        system.backend.write(system.r, power.apply(start.r))
        first_rr = last_rr = rr = power.apply(start.norm) ** 2
        target = max(power.apply(aim) ** 2, first_rr * (system.eps / 8) ** 2)

        def residual(s: Sweep) -> None:
            s.dots((system.r, system.r))

        now = next(recurrence)
        history, watched = column.history, controls.observer or controls.callback
        apart_usually, apart_near_end, apart_at_limit = _looks_first(system)
        for iteration in count(len(history) + 1):
            if iteration == limit:
                apart = apart_at_limit
            else:
                apart = apart_near_end if rr * (rr / last_rr) <= target else apart_usually
            if apart:
                batch = system.run(now.move, (residual,))
            else:
                batch = system.run(now.move, now.measure, (residual,))
            last_rr, rr = rr, batch.pop()
            if not rr <= BLOW_UP * first_rr:
                raise Breakdown(Status.DIVERGED)
            history.append(power.undo(math.sqrt(rr)))
            if watched:
                self._notify(column, controls, now.geometry)
            if rr <= target or iteration == limit:
                return
            if monitor and iteration >= monitor.next_look and monitor.interrupts():
                return
            batch = system.measure(now.measure) if apart else finite(batch)
            now = recurrence.send(batch)

    def _corrected(self) -> Array:
        """Return the run's iterate in the caller's units, as a fresh array."""
        system, x = self._system, self.start.x
        d = system.scaling.correction(system.backend.read(system.x))
        return arrays.copy(d) if x is None else x + d

    def _notify(self, column: Column, controls: Controls, geometry: Geometry | None) -> None:
        system, iteration, norm = self._system, len(column.history), column.history[-1]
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


def _looks_first(system: StoredSystem) -> tuple[bool, bool, bool]:
    """Tell whether to test the residual before the products, at one more reduction.

    The answers are for most iterations, for one that is expected to end the run, and for the last.
    """
    costly = system.costly_preconditioner
    if system.space.ranks.distributed:
        return False, costly, costly
    if isinstance(system.A, Stored):
        return costly, costly, costly
    always = costly or not system.inputs.strict
    return always, always, True
