"""One run of a method: it solves Ad = r for a correction d, from zero, on the scaled problem."""

import math
from itertools import count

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
    system: StoredSystem,
    column: Column,
    controls: Controls,
    pilot: Pilot | None,
    start: Point,
    aim: float,
) -> Breakdown | None:
    """Iterate from `start`, and leave the iterate in `column`. Return what ended the run early."""
    cause, before = None, len(column.history)
    try:
        _iterate(system, column, controls, pilot, start, aim)
    except Breakdown as breakdown:
        cause = breakdown
    except CompileError:
        if len(column.history) > before:
            column.x = _corrected(system, start)  # the portable path goes on from here
        raise
    try:
        system.space.sums([])  # no further batch will carry news from another rank's callback
    except Breakdown as breakdown:
        cause = cause or breakdown
    if len(column.history) > before:
        column.x = _corrected(system, start)
    return cause


def _iterate(
    system: StoredSystem,
    column: Column,
    controls: Controls,
    pilot: Pilot | None,
    start: Point,
    aim: float,
) -> None:
    """Go on until the recurrence's residual meets `aim` or is past belief, or M is to change."""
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
    provisional = system.backend.provisional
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
            _notify(system, column, controls, start, aim, now.geometry)
        if rr <= target or iteration == limit:
            return
        if pilot and iteration >= pilot.next_look and pilot.look():
            return
        if provisional and system.products * (1 + column.after) >= REPAID:
            system.settle()
            provisional = False
        batch = system.measure(now.measure) if apart else finite(batch)
        now = recurrence.send(batch)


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
