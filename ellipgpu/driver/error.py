"""Estimates ‖x − x*‖/‖x*‖ from how far x moved while the residual gained its last digit.

It is no bound: an error along an eigenvector that the iteration has not yet met leaves no trace.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..arrays import Array
from ..backends.sweep import Sweep
from ..methods.system import System
from .singular import is_null
from .stopping import WINDOW
from .stored import StoredSystem
from .tolerances import FAR_OFF, Point, Tolerances

#: An estimate is this many times the likeliest error, so that it is seldom too small. A direct
#: M leaves less doubt.
SAFETY, DIRECT_SAFETY = 4, 2
#: The error is believed to fall at most this many times less than the residual does.
LAG = 10


def remaining(step: float, before: float, after: float) -> float:
    """Return the error left by a `step`, in which the residual went from `before` to `after`.

    All are relative, to ‖x‖ or ‖b‖. From zero, the error fell to about `step` while the residual
    fell to `before`. If it keeps that pace, the steps to come are a geometric series.
    """
    fall = ratio = after / before
    if step > 0 and fall > 0 and 0 < before < 1:
        ratio = min(step, 1) ** (math.log(min(fall, 1)) / math.log(before))
    ratio = min(max(ratio, fall), LAG * fall, 0.9)
    return SAFETY * step * ratio / (1 - ratio)


class Step(NamedTuple):
    """A change of x. Its length, and that of the whole correction, are in the caller's units."""

    length: float
    whole: float
    direction: Callable[[], Array]


def last_step(work: System) -> tuple[list[float], Callable[[], Array]]:
    """Measure the step from the iterate that was put by, or else from the run's start."""
    x, (earlier,), read = work.x, work.vectors("earlier"), work.backend.read

    def measure(s: Sweep) -> None:
        moved = x - earlier
        s.dots((moved, moved), (x, x))

    return work.run((measure,)), lambda: read(x) - read(earlier)


def next_step(work: System, residual: Array) -> tuple[list[float], Callable[[], Array]]:
    """Measure the step that a direct M would take from this scaled residual."""
    M, x, r, (step,) = work.M, work.x, work.r, work.vectors("earlier")

    def measure(s: Sweep) -> None:
        s[step] = M @ r
        s.dots((step, step), (x, x))

    work.backend.write(r, residual)
    return work.run((measure,)), lambda: work.backend.read(step)


class Estimator:
    """Follows one column through one run."""

    def __init__(self, system: StoredSystem, tolerances: Tolerances, start: Point) -> None:
        self._system, self._tolerances, self._start = system, tolerances, start
        #: Whether an iterate has been put by; and its residual, or else the start's.
        self.has_earlier, self._earlier_norm = False, start.norm
        #: The last estimate on the way, over its residual.
        self._last_gain = 0.0
        self._bar = FAR_OFF if tolerances.xtol is None else tolerances.xtol

    def put_by(self, norm: float) -> None:
        self.has_earlier, self._earlier_norm = True, norm

    def shortfall(self, step: Step, size: float, norm: float, total: float) -> float:
        """Return the factor that a residual must still gain. Its entries sum to ±`total`."""
        system = self._system
        if not (self.has_earlier and size and norm):
            return WINDOW
        error, last_gain = self.from_last(step, size, norm, norm), self._last_gain
        self._last_gain = error / norm
        error = max(error, last_gain * norm)  # a sudden fall is believed once it has lasted a digit
        error = max(error, self._along_constants(total) / size)
        # A has an eigenvalue below its least diagonal entry, and heavier rows may hide it in r.
        least = system.scaling.A.undo(system.survey.least) if system.survey else 0.0
        hidden = norm / least / size if least > 0 else 0.0
        return max(error / max(self._bar, system.eps), hidden / FAR_OFF)

    def from_last(self, step: Step, size: float, carried: float, true: float) -> float:
        """Return the error after the last step, given the recurrence's residual and the true."""
        before, reference = self._earlier_norm, self._tolerances.reference
        error = remaining(step.length / size, before / reference, carried / reference)
        # The recurrence misses the residual's rounding, which A⁻¹ magnifies as it did the rest.
        # But that error was in the start too, and the whole run has measured it.
        error += min(SAFETY * step.length * (max(true - carried, 0) / before), step.whole) / size
        return SAFETY * true / reference if self._is_idle(step, error) else error

    def from_next(self, step: Step, end: Point) -> float:
        """Return the error that a direct M's next step would remove."""
        system, error = self._system, DIRECT_SAFETY * step.length / end.size
        if self._is_idle(step, error):
            return SAFETY * end.norm / self._tolerances.reference
        system.magnification = max(system.magnification, step.length / end.norm)
        return error

    def from_memory(self, end: Point) -> float | None:
        """Return what earlier solves' next steps predict, if that is plainly small."""
        error = DIRECT_SAFETY * self._system.magnification * end.norm / end.size
        return error if 0 < error < self._bar / 100 else None

    def final(self, error: float, end: Point, total: float) -> float:
        """Correct an estimate for the run's `end`, whose residual's entries sum to ±`total`."""
        start = self._start
        if start.norm < WINDOW * end.norm and self._tolerances.xtol is None:
            error = max(error, start.error * end.norm / start.norm)  # too short a run to overrule
        error = max(error, self._along_constants(total) / end.size, self._tolerances.rounding)
        return min(error, 1.0)

    def _along_constants(self, total: float) -> float:
        """Return the norm of the best constant to add to x.

        That is the vector which A most often nearly annihilates, and so which CG meets last.
        """
        system = self._system
        return total and total / system.curvature_of_ones * math.sqrt(system.unknowns)

    def _is_idle(self, step: Step, error: float) -> bool:
        """A strong M magnifies roundings along a null vector, and such a step is no error."""
        system = self._system
        is_suspect = error > self._bar and system.choice.source.costly
        return is_suspect and is_null(system, step.direction())
