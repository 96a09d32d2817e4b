"""One run of a method on several columns at once."""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import cast

import numpy as np

from .. import arrays
from ..arrays import Array, DType
from ..auto import Monitor
from ..backends.sweep import Coefficient, Sweep
from ..scaling import RunScaling
from .batched_system import BatchedSystem
from .decision import Point
from .residual import Points
from .run import Run
from .setups import Setup
from .tracker import Listener, Tracker, Verdict


class Ending(Enum):
    #: At its aim or its limit.
    ENDED = auto()
    #: By the callback.
    STOPPED = auto()
    #: For another M.
    CUT = auto()


class BatchedRun(Run):
    def __init__(
        self,
        setup: Setup,
        system: BatchedSystem,
        start: Points,
        trackers: list[Tracker],
        listener: Listener | None,
    ) -> None:
        super().__init__(setup, system, trackers, listener)
        self._start, self._live, self._fewest = start, system.live, system.fewest
        #: The products that each column has taken part in.
        self.products = dict.fromkeys(trackers, 0)
        #: After each iteration, the factor that the slowest column had still to gain.
        self.slowest: list[float] = []

    def make(self, monitor: Monitor) -> dict[Tracker, Ending]:
        """Return how the run ended for each column, but for those that are to start again alone."""
        system, live, trackers = self._system, self._live, self._trackers
        recurrence = self._recurrence()
        self._enliven(trackers)
        x, r, (checkpoint,) = system.x, system.r, system.vectors("checkpoint")
        system.clear(but=r)
        system.backend.write(r, self._scaled(self._start.R))

        def residual(s: Sweep) -> None:
            s.dots((r, r))

        def keep_checkpoint(s: Sweep, new: Coefficient) -> None:
            s[checkpoint] = checkpoint - new * checkpoint + new * x

        if system.space.ranks.distributed:
            system.prepare((keep_checkpoint, 0))
        endings: dict[Tracker, Ending] = {}
        now, (apart_usually, apart_near_end, _) = next(recurrence), self._looks_first()
        while trackers := [k for k in trackers if live[k.j]]:
            if len(trackers) < self._fewest and not any(k.test.is_half_way for k in trackers):
                return endings  # so few are better off starting again
            is_ending = all(k.test.next <= k.test.aim for k in trackers)
            if apart := apart_near_end if is_ending else apart_usually:
                batch = system.run(now.move, (residual,))
            else:
                batch = system.run(now.move, now.measure, (residual,))
            verdicts = self._verdicts(trackers, np.sqrt(batch.pop()).tolist())
            stopped = self._stopped(list(verdicts), now.geometry) if self._listener else []
            ended, to_keep = self._ended(verdicts, stopped)
            endings |= ended
            if to_keep:
                system.run((keep_checkpoint, cast(float, np.isin(range(len(live)), to_keep))))
            if not (going := [k for k in trackers if live[k.j]]):
                break
            self.slowest.append(max(k.norms[-1] / k.foreseen for k in going))
            if monitor.observe(self.slowest, 1.0):
                return endings | dict.fromkeys(going, Ending.CUT)
            now = recurrence.send(system.measure(now.measure) if apart else system.finite(batch))
        return endings

    def _verdicts(
        self, trackers: list[Tracker], norms: list[float]
    ) -> dict[Tracker, Verdict | None]:
        """Record an iteration, and drop the columns that have diverged."""
        verdicts: dict[Tracker, Verdict | None] = {}
        for tracker in trackers:
            self.products[tracker] = self._system.products
            if (verdict := tracker.record(norms[tracker.j])) is Verdict.DIVERGED:
                self._live[tracker.j] = False
            else:
                verdicts[tracker] = verdict
        return verdicts

    def _ended(
        self, verdicts: dict[Tracker, Verdict | None], stopped: list[Tracker]
    ) -> tuple[dict[Tracker, Ending], list[int]]:
        """Drop the columns that have ended. Return them, and those that are due a checkpoint."""
        ended, to_keep = {}, []
        asked = [k for k, verdict in verdicts.items() if verdict is Verdict.AT_AIM and k.may_go_on]
        going_on = self._going_on(asked) if asked else []
        for tracker, verdict in verdicts.items():
            is_stopped = tracker in stopped
            if not is_stopped and (verdict is Verdict.CHECKPOINT or tracker in going_on):
                tracker.estimator.note_checkpoint()
                to_keep.append(tracker.j)
            elif verdict or is_stopped:
                self._live[tracker.j] = False
                ended[tracker] = Ending.STOPPED if is_stopped else Ending.ENDED
        return ended, to_keep

    def with_errors(self, trackers: list[Tracker], ends: Sequence[Point], R: Array) -> list[Point]:
        self._enliven(trackers)
        return super().with_errors(trackers, ends, R)

    def _enliven(self, trackers: list[Tracker]) -> None:
        """Make these the live columns, and no others."""
        self._live[:] = False
        self._live[[tracker.j for tracker in trackers]] = True

    def iterate(self) -> Array:
        system, X = self._system, self._start.X
        D = system.backend.read(system.x)[:, : len(self._start.each)]
        D = D * self._factors(lambda scaling: scaling.correction(1.0), self._setup.dtype)
        return D if X is None else X + D

    def _scaled(self, R: Array) -> Array:
        """The back end may have room for more columns than there are. Those get zeros."""
        place, dtype = self._setup.place, arrays.dtype_of(R)
        if any(tracker.scaling.residual.exponent for tracker in self._trackers):
            R = R * self._factors(lambda scaling: scaling.residual.apply(1.0), dtype)
        if empty := len(self._live) - R.shape[1]:
            R = place.xp.concat([R, place.zeros((R.shape[0], empty), dtype)], axis=1)
        return R

    def _factors(self, factor: Callable[[RunScaling], float], dtype: DType) -> Array:
        """Return a number for each column: zero, unless the column takes part in the run."""
        factors = np.zeros(len(self._start.each), arrays.real_dtype(dtype))
        factors[[k.j for k in self._trackers]] = [factor(k.scaling) for k in self._trackers]
        return self._setup.place.take(factors)
