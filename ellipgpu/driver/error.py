"""Estimates ‖x − x*‖/‖x*‖ from how far x moved while the residual gained its last digit.

Under a factor it is the next step, Mr. Otherwise an eigenvector that the iteration has not yet met
leaves no trace, so the estimate is at least what the residual could hide in A's lightest part.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from .. import arrays
from ..arrays import Array
from ..preconditioners.contract import Fidelity
from .decision import FAR_OFF, WINDOW, Point, Tolerances
from .residual import totals
from .setups import Setup
from .singular import is_null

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


class Displacement(NamedTuple):
    """A step of x. Its length, and that of the whole correction, are in the caller's units."""

    length: float
    whole: float
    direction: Callable[[], Array]


def with_errors(
    setup: Setup,
    estimators: Mapping[int, "Estimator"],
    ends: Sequence[Point],
    R: Array,
    measure: Callable[[], Mapping[int, Displacement]],
) -> list[Point]:
    """Return the `ends`, whose residuals are `R`, with errors where there are `estimators`.

    `measure` gives each column's last step or, under a direct M, its next. That one is not measured
    if earlier solves show it to be small in every column.
    """
    estimators = {j: k for j, k in estimators.items() if ends[j].norm and ends[j].size}
    if not estimators:
        return list(ends)
    errors = {j: estimator.from_memory(ends[j]) for j, estimator in estimators.items()}
    if not all(errors.values()):
        steps = measure()
        errors = {j: estimator.from_step(steps[j], ends[j]) for j, estimator in estimators.items()}
    points, sums = list(ends), totals(setup, lambda: R, len(ends))
    for j, error in errors.items():
        points[j] = ends[j].with_error(estimators[j].final(error, ends[j], sums[j]))
    return points


class Estimator:
    """Follows one column through one run, whose residual `norms` it reads as they come."""

    def __init__(
        self, setup: Setup, tolerances: Tolerances, start: Point, norms: Sequence[float] = ()
    ) -> None:
        self._setup, self._tolerances, self._start, self._norms = setup, tolerances, start, norms
        #: Whether there is a checkpoint; and its residual, or else the start's.
        self._has_checkpoint, self._earlier_norm = False, start.norm
        #: The last estimate on the way, over its residual.
        self._last_gain = 0.0
        self._bar = FAR_OFF if tolerances.xtol is None else tolerances.xtol

    def note_checkpoint(self) -> None:
        self._has_checkpoint, self._earlier_norm = True, self._norms[-1]

    def shortfall(self, step: Displacement, size: float, total: float) -> float:
        """Return the factor that the residual must still gain. Its entries sum to ±`total`."""
        norm = self._norms[-1]
        if not (self._has_checkpoint and size and norm):
            return WINDOW
        error, last_gain = self._from_last(step, size, norm), self._last_gain
        self._last_gain = error / norm
        error = max(error, last_gain * norm)  # a sudden fall counts once it has lasted a digit
        error = max(error, self._unseen(norm, total) / size)
        return error / max(self._bar, self._setup.system.eps)

    def from_step(self, step: Displacement, end: Point) -> float:
        if self._setup.in_use.is_direct:
            return self._from_next(step, end)
        return self._from_last(step, end.size, end.norm)

    def _from_last(self, step: Displacement, size: float, true: float) -> float:
        """Return the error after the last step, at an x of this `size` and `true` residual."""
        before, carried, reference = self._earlier_norm, self._norms[-1], self._tolerances.reference
        error = remaining(step.length / size, before / reference, carried / reference)
        # The recurrence misses the residual's rounding, which A⁻¹ magnifies as it did the rest.
        # But that error was in the start too, and the whole run has measured it.
        error += min(SAFETY * step.length * (max(true - carried, 0) / before), step.whole) / size
        return SAFETY * true / reference if self._is_along_null_vector(step, error) else error

    def _from_next(self, step: Displacement, end: Point) -> float:
        """Return the error that a direct M's next step would remove."""
        error = DIRECT_SAFETY * step.length / end.size
        if self._is_along_null_vector(step, error):
            return SAFETY * end.norm / self._tolerances.reference
        self._setup.in_use.note_magnification(step.length / end.norm)
        return error

    def from_memory(self, end: Point) -> float:
        """Return what earlier solves' next steps predict, or zero unless that is plainly small."""
        error = DIRECT_SAFETY * self._setup.in_use.magnification * end.norm / end.size
        return error if error < self._bar / 100 else 0.0

    def final(self, error: float, end: Point, total: float) -> float:
        """Correct an estimate for the run's `end`, whose residual's entries sum to ±`total`."""
        start, fidelity = self._start, self._setup.in_use.fidelity
        if fidelity is Fidelity.BLURRED:
            return 1.0
        if fidelity is not Fidelity.EXACT:
            if start.norm < WINDOW * end.norm and self._tolerances.xtol is None:
                error = max(error, start.error * end.norm / start.norm)  # too short to overrule it
            carried = self._norms[-1] if self._norms else end.norm
            error = max(error, self._unseen(carried, total) / end.size)
        return min(max(error, self._tolerances.rounding), 1.0)

    def _unseen(self, norm: float, total: float) -> float:
        """Return the error that a residual may stand for, along what the iteration meets last.

        That is A's lightest part, or the constants, which A most often nearly annihilates.
        """
        setup = self._setup
        constant = total and total / setup.curvature_of_ones * math.sqrt(setup.system.unknowns)
        return max(norm / setup.lightest, constant)

    def _is_along_null_vector(self, step: Displacement, error: float) -> bool:
        """A strong M magnifies roundings along a null vector, and such a step is no error.

        Single precision cannot tell that from a small eigenvalue, so A must be known to have one.
        """
        setup, fidelity = self._setup, self._setup.in_use.fidelity
        if fidelity is not Fidelity.SINGULAR:
            if fidelity is Fidelity.EXACT or error <= self._bar or not setup.in_use.source.costly:
                return False
            if setup.dtype != arrays.double(setup.dtype) and not setup.is_floating:
                return False
        return is_null(setup, step.direction())


def with_doubt(setup: Setup, guess: Point) -> Point:
    """Give a guess that meets the tolerance an error, if heavy rows may be hiding a large one."""
    hidden = guess.norm / setup.lightest / guess.size if guess.size else 0.0
    return guess.with_error(min(hidden, 1.0)) if hidden > FAR_OFF else guess
