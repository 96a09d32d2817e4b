"""Estimates ‖x − x*‖/‖x*‖.

Under a factor, the error is the next step, Mr. Otherwise it is extrapolated from how far x moved
while the residual gained its last digit. That misses what the iteration has not yet met, so it is
raised to what the residual could hide in A's lightest part, or along the constants.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .. import arrays
from ..arrays import Array
from ..preconditioners.contract import Fidelity
from .decision import FAR_OFF, WINDOW, Point, Tolerances
from .residual import totals
from .setups import Setup
from .singular import is_null

#: An estimate is this many times the likeliest error, so that it is seldom too small. A step that
#: is measured leaves less doubt than one that is extrapolated.
SAFETY, MEASURED_SAFETY = 4, 2
#: The error is believed to fall at most this many times less than the residual does.
LAG = 10
#: A step is not worth measuring if it is foreseen to be this share of the error that matters.
PLAINLY_SMALL = 0.01
SINGLE_EPS, DOUBLE_EPS = (float(np.finfo(char).eps) for char in "fd")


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


#: Measures a step in each column. They are listed by their places in the batch.
Steps: TypeAlias = Callable[[], Mapping[int, Displacement]]


def with_errors(
    setup: Setup,
    estimators: Mapping[int, "Estimator"],
    ends: Sequence[Point],
    R: Array,
    next_steps: Steps,
    last_steps: Steps = dict,
) -> list[Point]:
    """Return the `ends`, whose residuals are `R`, with errors where there are `estimators`."""
    columns = [(j, k, ends[j]) for j, k in estimators.items() if ends[j].norm and ends[j].size]
    if not columns:
        return list(ends)
    errors = dict.fromkeys(estimators, 0.0)
    if not setup.in_use.is_direct:
        steps = last_steps()
        errors = {j: k.from_last(steps[j], end.size, end.norm) for j, k, end in columns}
    unseen = {j: k.foreseen_step(end, errors[j]) for j, k, end in columns}
    if None in unseen.values():
        steps = next_steps()
        unseen = {j: k.from_next(steps[j], end) for j, k, end in columns}

    points, sums = list(ends), totals(setup, lambda: R, len(ends))
    for j, estimator, end in columns:
        points[j] = end.with_error(estimator.final(max(errors[j], unseen[j] or 0.0), end, sums[j]))
    return points


def with_doubt(setup: Setup, guess: Point) -> Point:
    """Give a guess that meets the tolerance an error, if heavy rows may be hiding a large one."""
    hidden = guess.norm / setup.lightest / guess.size if guess.size else 0.0
    return guess.with_error(min(hidden, 1.0)) if hidden > FAR_OFF else guess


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
        error, last_gain = self.from_last(step, size, norm), self._last_gain
        self._last_gain = error / norm
        error = max(error, last_gain * norm)  # a sudden fall counts once it has lasted a digit
        error = max(error, self._along_constants(total) / size)
        if (hidden := self._hidden(size)) > error and not self._M_sees_light_rows():
            error = hidden
        return error / max(self._bar, self._setup.system.eps)

    def from_last(self, step: Displacement, size: float, true: float) -> float:
        """Return the error after the last step, at an x of this `size` and `true` residual."""
        before, carried, reference = self._earlier_norm, self._norms[-1], self._tolerances.reference
        error = remaining(step.length / size, before / reference, carried / reference)
        # The recurrence misses the residual's rounding, which A⁻¹ magnifies as it did the rest.
        # But that error was in the start too, and the whole run has measured it.
        error += min(SAFETY * step.length * (max(true - carried, 0) / before), step.whole) / size
        return SAFETY * true / reference if self._is_along_null_vector(step, error) else error

    def foreseen_step(self, end: Point, extrapolated: float) -> float | None:
        """Return the error that the residual stands for, or None if Mr is to be measured for it."""
        in_use = self._setup.in_use
        if in_use.is_direct:
            error = self._from_length(in_use.magnification * end.norm, end)
            return error if 0 < error < PLAINLY_SMALL * self._bar else None
        hidden = self._hidden(end.size)
        if hidden <= extrapolated or not self._M_sees_light_rows():
            return hidden
        return 0.0 if hidden < self._bar / WINDOW else None

    def from_next(self, step: Displacement, end: Point) -> float:
        """Return the error that the step Mr shows."""
        error = self._from_length(step.length, end)
        if self._is_along_null_vector(step, error):
            return SAFETY * end.norm / self._tolerances.reference
        self._setup.in_use.note_magnification(step.length / end.norm)
        return error

    def final(self, error: float, end: Point, total: float) -> float:
        """Correct an estimate for the run's `end`, whose residual's entries sum to ±`total`."""
        start, fidelity = self._start, self._setup.in_use.fidelity
        if self._setup.is_blurred:
            return 1.0
        if fidelity is None and start.norm < WINDOW * end.norm and self._tolerances.xtol is None:
            error = max(error, start.error * end.norm / start.norm)  # too short a run to overrule
        error = max(error, self._along_constants(total) / end.size, self._tolerances.rounding)
        return min(error, 1.0)

    def _from_length(self, length: float, end: Point) -> float:
        """A rough factor's eigenvalues end at its rounding, though A's may go on far below that."""
        setup, error = self._setup, MEASURED_SAFETY * length / end.size
        if setup.in_use.fidelity is not Fidelity.ROUGH:
            return error
        contrast = min(setup.problem.heaviest / setup.lightest, 1 / DOUBLE_EPS)
        lost = min(SINGLE_EPS * contrast * length, end.norm / setup.lightest)
        return max(error, lost / end.size)

    def _hidden(self, size: float) -> float:
        """The true residual would not do here, as the heavy rows' rounding is always in it."""
        return self._norms[-1] / self._setup.lightest / size

    def _M_sees_light_rows(self) -> bool:
        """Multigrid does so if A is like a Laplacian, whatever its coefficients are."""
        source = self._setup.in_use.source
        return source.costly and not source.direct and self._setup.is_diffusive

    def _along_constants(self, total: float) -> float:
        """Return the norm of the best constant to add to x.

        That is the vector which A most often nearly annihilates, and so which CG meets last.
        """
        setup = self._setup
        return total and total / setup.curvature_of_ones * math.sqrt(setup.system.unknowns)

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
