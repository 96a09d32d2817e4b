"""Estimates ‖x − x*‖/‖x*‖ from how far x moved while the residual gained its last digit.

It is no bound: an error along an eigenvector that the iteration has not yet met leaves no trace.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

from ..arrays import Array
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


class Steps(Protocol):
    """Measures a step in each column. They are listed by their places in the batch."""

    def last_steps(self) -> Mapping[int, Displacement]:
        """Those from the checkpoint, or else from the run's start."""

    def next_steps(self, R: Array) -> Mapping[int, Displacement]:
        """Those that a direct M would take from these residuals."""


def with_errors(
    setup: Setup,
    estimators: Mapping[int, "Estimator"],
    ends: Sequence[Point],
    R: Array,
    measured: Steps,
) -> list[Point]:
    """Return the `ends`, whose residuals are `R`, with errors where there are `estimators`.

    An error is extrapolated from the last step, or else is the step that a direct M would take
    next. That is not measured if earlier solves show it to be small in every column.
    """
    errors: dict[int, float | None] = {}
    steps: Mapping[int, Displacement] = {}
    for j, estimator in estimators.items():
        if not (ends[j].norm and ends[j].size):
            continue
        if estimator.has_a_rate:
            steps = steps or measured.last_steps()
            errors[j] = estimator.from_last(steps[j], ends[j].size, ends[j].norm)
        else:
            errors[j] = estimator.from_memory(ends[j])
    if None in errors.values():
        steps = measured.next_steps(R)
        for j in errors:
            if not estimators[j].has_a_rate:
                errors[j] = estimators[j].from_next(steps[j], ends[j])
    points, sums = list(ends), totals(setup, lambda: R, len(ends)) if errors else []
    for j, error in errors.items():
        points[j] = ends[j].with_error(estimators[j].final(error or 0.0, ends[j], sums[j]))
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

    @property
    def has_a_rate(self) -> bool:
        """One step under a direct M says nothing of the next."""
        return len(self._norms) > 1 or not self._setup.in_use.is_direct

    def note_checkpoint(self) -> None:
        self._has_checkpoint, self._earlier_norm = True, self._norms[-1]

    def shortfall(self, step: Displacement, size: float, total: float) -> float:
        """Return the factor that the residual must still gain. Its entries sum to ±`total`."""
        problem, norm = self._setup.problem, self._norms[-1]
        if not (self._has_checkpoint and size and norm):
            return WINDOW
        error, last_gain = self.from_last(step, size, norm), self._last_gain
        self._last_gain = error / norm
        error = max(error, last_gain * norm)  # a sudden fall counts once it has lasted a digit
        error = max(error, self._along_constants(total) / size)
        # A has an eigenvalue below its least diagonal entry, and heavier rows may hide it in r.
        least = problem.scaling.A.undo(problem.survey.least) if problem.survey else 0.0
        hidden = norm / least / size if least > 0 else 0.0
        return max(error / max(self._bar, self._setup.system.eps), hidden / FAR_OFF)

    def from_last(self, step: Displacement, size: float, true: float) -> float:
        """Return the error after the last step, at an x of this `size` and `true` residual."""
        before, carried, reference = self._earlier_norm, self._norms[-1], self._tolerances.reference
        error = remaining(step.length / size, before / reference, carried / reference)
        # The recurrence misses the residual's rounding, which A⁻¹ magnifies as it did the rest.
        # But that error was in the start too, and the whole run has measured it.
        error += min(SAFETY * step.length * (max(true - carried, 0) / before), step.whole) / size
        return SAFETY * true / reference if self._is_along_null_vector(step, error) else error

    def from_next(self, step: Displacement, end: Point) -> float:
        """Return the error that a direct M's next step would remove."""
        error = DIRECT_SAFETY * step.length / end.size
        if self._is_along_null_vector(step, error):
            return SAFETY * end.norm / self._tolerances.reference
        self._setup.in_use.note_magnification(step.length / end.norm)
        return error

    def from_memory(self, end: Point) -> float | None:
        """Return what earlier solves' next steps predict, if that is plainly small."""
        error = DIRECT_SAFETY * self._setup.in_use.magnification * end.norm / end.size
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
        setup = self._setup
        return total and total / setup.curvature_of_ones * math.sqrt(setup.system.unknowns)

    def _is_along_null_vector(self, step: Displacement, error: float) -> bool:
        """A strong M magnifies roundings along a null vector, and such a step is no error."""
        is_suspect = error > self._bar and self._setup.in_use.source.costly
        return is_suspect and is_null(self._setup, step.direction())
