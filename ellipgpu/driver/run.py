"""One run of a method: it solves Ad = r for a correction d, from zero, on the scaled problem."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from .. import arrays
from ..arrays import Array
from ..auto import Monitor
from ..backends.sweep import Stored, Sweep
from ..methods import METHODS
from ..methods.refinement import refinement
from ..methods.system import Recurrence, System
from ..scaling import Geometry
from ..solution import Breakdown, Status
from .decision import Point
from .error import Displacement, with_errors
from .residual import norms, totals
from .setups import Setup
from .tracker import Listener, Tracker, Verdict


class Run(ABC):
    """All that a run does alike for one column and for a batch. It has a tracker for each."""

    def __init__(
        self, setup: Setup, system: System, trackers: list[Tracker], listener: Listener | None
    ) -> None:
        self._setup, self._system, self._trackers = setup, system, trackers
        self._listener = listener

    @abstractmethod
    def iterate(self) -> Array:
        """Return the run's x in the caller's units, as a fresh array."""

    @abstractmethod
    def _scaled(self, R: Array) -> Array:
        """Return residuals as the system's r holds them."""

    def with_errors(self, trackers: list[Tracker], ends: Sequence[Point], R: Array) -> list[Point]:
        """Estimate the errors of these columns, which have ended at the true residuals `R`."""
        estimators = {tracker.j: tracker.estimator for tracker in trackers}
        next_steps = partial(self._next_steps, R)
        return with_errors(self._setup, estimators, ends, R, next_steps, self._last_steps)

    def _recurrence(self) -> Recurrence:
        system = self._system
        if self._setup.in_use.refines:
            return refinement(system)
        return METHODS[system.method].recurrence(system)

    def _going_on(self, asked: list[Tracker]) -> list[Tracker]:
        """Return those of these columns, which are at their aims, that need another digit."""
        system = self._system
        steps, sizes = self._last_steps(), norms(system.space, self.iterate())
        sums = totals(self._setup, partial(system.backend.read, system.r), len(sizes))
        return [k for k in asked if k.goes_on(steps[k.j], sizes[k.j], sums[k.j])]

    def _last_steps(self) -> dict[int, Displacement]:
        """Return each column's from its checkpoint, or else from the run's start."""
        system, read = self._system, self._system.backend.read
        x, (checkpoint,) = system.x, system.vectors("checkpoint")

        def measure(s: Sweep) -> None:
            moved = x - checkpoint
            s.dots((moved, moved), (x, x))

        return self._steps(system.run((measure,)), lambda: read(x) - read(checkpoint))

    def _next_steps(self, R: Array) -> dict[int, Displacement]:
        """Return the steps Mr for these residuals."""
        system = self._system
        M, x, r, (step,) = system.M, system.x, system.r, system.vectors("checkpoint")

        def measure(s: Sweep) -> None:
            s[step] = M @ r
            s.dots((step, step), (x, x))

        system.backend.write(r, self._scaled(R))
        return self._steps(system.run((measure,)), lambda: system.backend.read(step))

    def _steps(
        self, squares: list[float], directions: Callable[[], Array]
    ) -> dict[int, Displacement]:
        steps = {}
        for tracker in self._trackers:
            j, correction = tracker.j, tracker.scaling.correction
            length, whole = math.sqrt(_entry(squares[0], j)), math.sqrt(_entry(squares[1], j))
            direction = partial(column_of, directions, j)
            steps[j] = Displacement(correction(length), correction(whole), direction)
        return steps

    def _stopped(self, trackers: list[Tracker], geometry: Geometry | None) -> list[Tracker]:
        """Tell of an iteration, and return the columns that are asked to stop."""
        assert self._listener is not None
        stopped, X = [], cache(self.iterate)
        for tracker in trackers:
            j, products = tracker.j, self._system.products if tracker is trackers[0] else None
            step = geometry and Geometry(*(_entry(numbers, j) for numbers in geometry))
            if self._listener.tell(tracker, partial(column_of, X, j), step, products):
                stopped.append(tracker)
        return stopped

    def _looks_first(self) -> tuple[bool, bool, bool]:
        """Tell whether to test the residual before the products, at one more reduction.

        The answers are for most iterations, one that is expected to end the run, and the last.
        """
        setup, costly = self._setup, self._system.costly_preconditioner
        if setup.space.ranks.distributed:
            # Beside a cycle or a factor's solve, one more reduction is nothing.
            return setup.in_use.source.costly, costly, costly
        if isinstance(self._system.A, Stored):
            return costly, costly, costly
        always = costly or not setup.problem.inputs.strict
        return always, always, True


def _entry(numbers: float, j: int) -> float:
    """In a batch, a method's number is an array with an entry for each column."""
    return float(numbers[j]) if isinstance(numbers, np.ndarray) else numbers


def column_of(vectors: Callable[[], Array], j: int) -> Array:
    return V if (V := vectors()).ndim == 1 else arrays.copy(V[:, j])


class SingleRun(Run):
    """Unless it `estimates` the error, it keeps no checkpoint and ends at its aim."""

    def __init__(
        self, setup: Setup, tracker: Tracker, listener: Listener | None, estimates: bool
    ) -> None:
        super().__init__(setup, setup.system, [tracker], listener)
        self.tracker, self.estimates = tracker, estimates
        #: What it takes to make the run again.
        self.choice, self.drifted = setup.in_use.choice, setup.system.drifted

    def make(self, monitor: Monitor | None) -> tuple[Breakdown | None, bool]:
        """Return the breakdown that ended the run, and whether it was cut short for another M."""
        cause, cut = None, False
        try:
            cut = self._loop(monitor)
        except Breakdown as breakdown:
            cause = breakdown
        try:
            self._system.space.sums([])  # no further batch will carry another rank's failure
        except Breakdown as breakdown:
            cause = cause or breakdown
        return cause, cut

    def _loop(self, monitor: Monitor | None) -> bool:
        system, tracker, test = self._system, self.tracker, self.tracker.test
        system.direction = None
        recurrence = self._recurrence()
        system.clear(but=system.r)
        system.backend.write(system.r, self._scaled(tracker.start.r))
        checkpoint = system.vectors("checkpoint")[0] if self.estimates else system.x

        def residual(s: Sweep) -> None:
            s.dots((system.r, system.r))

        def keep_checkpoint(s: Sweep) -> None:
            s[checkpoint] = system.x

        if self.estimates and system.space.ranks.distributed:
            system.prepare((keep_checkpoint,))  # or the ranks would meet once more in the loop
        now = next(recurrence)
        apart_usually, apart_near_end, apart_at_limit = self._looks_first()
        while True:
            if tracker.iteration + 1 == tracker.limit:
                apart = apart_at_limit
            else:
                apart = apart_near_end if test.next <= test.aim else apart_usually
            if apart:
                batch = system.run(now.move, (residual,))
            else:
                batch = system.run(now.move, now.measure, (residual,))
            verdict = tracker.record(math.sqrt(batch.pop()))
            if verdict is Verdict.DIVERGED:
                raise Breakdown(Status.DIVERGED)
            if self._listener and self._stopped([tracker], now.geometry):
                system.space.ranks.fail(Breakdown(Status.STOPPED))
            if verdict:
                if verdict is Verdict.SPENT:
                    return False
                may_go_on = self.estimates and tracker.may_go_on
                if verdict is Verdict.AT_AIM and not (may_go_on and self._going_on([tracker])):
                    return False
                if self.estimates:
                    system.run((keep_checkpoint,))
                    tracker.estimator.note_checkpoint()
            if monitor and monitor.observe(tracker.norms, tracker.foreseen):
                return True
            now = recurrence.send(system.measure(now.measure) if apart else system.finite(batch))

    def iterate(self) -> Array:
        system, x = self._system, self.tracker.start.x
        d = self.tracker.scaling.correction(system.backend.read(system.x))
        return arrays.copy(d) if x is None else x + d

    def _scaled(self, R: Array) -> Array:
        return self.tracker.scaling.residual.apply(R)
