"""One run of a method: it solves Ad = r for a correction d, from zero, on the scaled problem."""

import math

from .. import arrays
from ..arrays import Array
from ..backends.sweep import Stored, Sweep
from ..controls import Controls
from ..methods import METHODS
from ..methods.system import finite
from ..native import CompileError
from ..scaling import Geometry
from ..solution import Breakdown, Iterate, Status
from .columns import Column
from .pilot import Pilot
from .residual import Point
from .stored import StoredSystem

#: A squared residual that grows by this factor has diverged.
BLOW_UP = 1e60
#: Converting a provisional A costs as much as this many of its products lose.
REPAID = 20


def run(
    system: StoredSystem, column: Column, controls: Controls, pilot: Pilot, start: Point, aim: float
) -> Breakdown | None:
    """Iterate from `start`, and leave the iterate in `column`. Return what ended the run early."""
    cause = None
    try:
        _iterate(system, column, controls, pilot, start, aim)
    except Breakdown as breakdown:
        cause = breakdown
    except CompileError:
        column.x = _corrected(system, start)  # the portable path goes on from here
        raise
    try:
        system.space.sums([])  # no further batch will carry news from another rank's callback
    except Breakdown as breakdown:
        cause = cause or breakdown
    column.x = _corrected(system, start)
    return cause


def _iterate(
    system: StoredSystem, column: Column, controls: Controls, pilot: Pilot, start: Point, aim: float
) -> None:
    """Go on until the recurrence's residual meets `aim` or is past belief, or M is to change."""
    power, limit = system.scaling.residual, controls.limit(system.unknowns)
    power.fit(start.norm)
    system.clear(but=system.r)
    system.backend.write(system.r, power.apply(start.r))
    first_rr = last_rr = rr = power.apply(start.norm) ** 2
    target = max(power.apply(aim) ** 2, first_rr * (system.eps / 8) ** 2)

    def residual(s: Sweep) -> None:
        s.dots((system.r, system.r))

    recurrence = METHODS[system.method].recurrence(system)
    move, measure, geometry = next(recurrence)
    history, watched = column.history, controls.observer or controls.callback
    usually_apart = _looks_first(system, last=False, expected_to_end=False)
    while True:
        last, expected_to_end = len(history) + 1 == limit, rr * (rr / last_rr) <= target
        apart = usually_apart
        if last or expected_to_end:
            apart = _looks_first(system, last, expected_to_end)
        last_rr = rr
        parts = (move, (residual,)) if apart else (move, measure, (residual,))
        *batch, rr = system.run(*parts)
        if not rr <= BLOW_UP * first_rr:
            raise Breakdown(Status.DIVERGED)
        history.append(power.undo(math.sqrt(rr)))
        if watched:
            _notify(system, column, controls, start, aim, geometry)
        if rr <= target:
            return pilot.end()
        if last or (len(history) >= pilot.next_look and pilot.look()):
            return None
        if system.backend.provisional and system.products * (1 + column.after) >= REPAID:
            system.settle()
        batch = system.measure(measure) if apart else finite(batch)
        move, measure, geometry = recurrence.send(batch)


def _looks_first(system: StoredSystem, last: bool, expected_to_end: bool) -> bool:
    """Tell whether to test the residual before the products, at one more reduction."""
    if system.space.ranks.distributed:
        return system.costly_preconditioner and (last or expected_to_end)
    if not isinstance(system.A, Stored) and (last or not system.inputs.strict):
        return True
    return system.costly_preconditioner


def _corrected(system: StoredSystem, start: Point) -> Array:
    """Return the run's iterate in the caller's units, as a fresh array."""
    d = system.scaling.correction(system.backend.read(system.x))
    return arrays.copy(d) if start.x is None else start.x + d


def _notify(
    system: StoredSystem,
    column: Column,
    controls: Controls,
    start: Point,
    aim: float,
    geometry: Geometry | None,
) -> None:
    iteration, norm = len(column.history), column.history[-1]
    try:
        if controls.observer is not None:
            controls.observer(iteration, column.products + system.products, norm, aim)
        if controls.callback is not None:
            x = column.home.take(_corrected(system, start))
            step = () if geometry is None else system.scaling.geometry(geometry)
            controls.callback(Iterate(iteration, x, norm, column.index, *step))
            if system.backend.provisional:
                system.require_unchanged()  # the next product trusts the caller's own indices
    except Exception as error:
        stop = isinstance(error, StopIteration) and controls.stoppable
        system.space.ranks.fail(Breakdown(Status.STOPPED) if stop else error)
