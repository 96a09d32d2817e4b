"""One run of a method on a group of columns. `run.py` is the same for a single one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from .. import arrays
from ..arrays import Array, DType
from ..backends.sweep import Coefficient, Sweep
from ..controls import Controls
from ..methods import METHODS
from ..scaling import Geometry, Scaling
from ..solution import Iterate
from .block_residual import BlockJudge, Points
from .columns import Column
from .error import Estimator, Step, last_step, next_step
from .in_step import InStep
from .run import looks_first
from .stopping import WINDOW, StoppingTest, Verdict
from .stored import StoredSystem


@dataclass(eq=False, slots=True)
class Lane:
    """One column's part in a run."""

    #: Its place in the group.
    j: int
    column: Column
    scaling: Scaling
    test: StoppingTest
    estimator: Estimator
    #: The residual that it will probably need, and the iterations that it had made before.
    foreseen: float
    before: int
    #: The products that it has taken part in.
    products: int = 0
    #: Whether the run has come to an end for it; and whether that was a callback's doing.
    ended: bool = False
    stopped: bool = False

    @property
    def norms(self) -> list[float]:
        return self.column.history[self.before :]


class GroupRun:
    """A column that is neither `ended` nor live afterwards has broken down, or has been let go."""

    def __init__(
        self,
        system: StoredSystem,
        work: InStep,
        judge: BlockJudge,
        start: Points,
        lanes: list[Lane],
        controls: Controls,
    ) -> None:
        self._system, self._work, self._judge, self._start = system, work, judge, start
        self._lanes, self._controls, self._count = lanes, controls, len(start.each)

    def make(self, interrupts: Callable[[float], bool]) -> None:
        """Iterate. `interrupts` is told the factor that the slowest column has still to gain."""
        system, work, controls, lanes = self._system, self._work, self._controls, self._lanes
        recurrence, live = METHODS[work.method].recurrence(work), work.live
        self._enliven(lanes)
        x, r, (earlier,) = work.x, work.r, work.vectors("earlier")
        work.clear(but=r)
        work.backend.write(r, self._scaled(self._start.R))

        def residual(s: Sweep) -> None:
            s.dots((r, r))

        def put_by(s: Sweep, new: Coefficient) -> None:
            s[earlier] = earlier - new * earlier + new * x

        if system.space.ranks.distributed:
            work.prepare((put_by, 0))
        now, (apart_usually, apart_near_end, _) = next(recurrence), looks_first(system)
        while lanes := [lane for lane in lanes if live[lane.j]]:
            if len(lanes) < work.blocks.fewest and not any(k.test.is_half_way for k in lanes):
                live[:] = False  # so few are better off starting again, each on its own
                return
            is_ending = all(lane.test.next <= lane.test.aim for lane in lanes)
            if apart := apart_near_end if is_ending else apart_usually:
                batch = work.run(now.move, (residual,))
            else:
                batch = work.run(now.move, now.measure, (residual,))
            verdicts = self._verdicts(lanes, np.sqrt(batch.pop()).tolist())
            if controls.observer or controls.callback:
                self._notify(list(verdicts), now.geometry)
            if chosen := self._to_put_by(verdicts):
                work.run((put_by, cast(float, np.isin(range(len(live)), chosen))))
            going = [lane.column.history[-1] / lane.foreseen for lane in lanes if live[lane.j]]
            if not going or interrupts(max(going)):
                return
            now = recurrence.send(work.measure(now.measure) if apart else work.finite(batch))

    def _verdicts(self, lanes: list[Lane], norms: list[float]) -> dict[Lane, Verdict | None]:
        verdicts: dict[Lane, Verdict | None] = {}
        for lane in lanes:
            history, lane.products = lane.column.history, self._work.products
            verdict = lane.test.after(len(history) + 1, norms[lane.j])
            if verdict is Verdict.DIVERGED:
                self._drop(lane, ended=False)
            else:
                history.append(lane.scaling.residual.undo(norms[lane.j]))
                verdicts[lane] = verdict
        return verdicts

    def _to_put_by(self, verdicts: dict[Lane, Verdict | None]) -> list[int]:
        """End the columns that are done, and return those whose iterates are to be put by."""
        chosen = []
        short = self._short_of_xtol([k for k, v in verdicts.items() if v is Verdict.AT_AIM])
        for lane, verdict in verdicts.items():
            if not lane.stopped and (verdict is Verdict.PUT_BY or lane in short):
                lane.estimator.put_by(lane.column.history[-1])
                chosen.append(lane.j)
            elif verdict or lane.stopped:
                self._drop(lane, ended=True)
        return chosen

    def _enliven(self, lanes: list[Lane]) -> None:
        """Make these the live columns, and no others."""
        self._work.live[:] = False
        self._work.live[[lane.j for lane in lanes]] = True

    def _drop(self, lane: Lane, ended: bool) -> None:
        self._work.live[lane.j], lane.ended = False, ended

    def _short_of_xtol(self, lanes: list[Lane]) -> list[Lane]:
        """Return those of these that need another digit, and ask it of them."""
        work, judge, short = self._work, self._judge, []
        if not lanes or self._controls.xtol is None or self._system.is_direct:
            return []
        measured, sizes = last_step(work), judge.norms(self.corrected())
        totals = judge.totals(work.backend.read(work.r))
        for lane in lanes:
            norm, total = lane.column.history[-1], lane.scaling.residual.undo(totals[lane.j])
            shortfall = lane.estimator.shortfall(_step(lane, *measured), sizes[lane.j], norm, total)
            if shortfall > 1:
                lane.test.ask_for_a_digit()
                lane.foreseen = norm / min(max(shortfall, WINDOW), 1e16)
                short.append(lane)
        return short

    def estimate_errors(self, lanes: list[Lane], end: Points) -> None:
        work, direct, errors = self._work, self._system.is_direct, {}
        self._enliven(lanes)
        measured = last_step(work) if any(len(k.norms) > 1 or not direct for k in lanes) else None
        for lane in lanes:
            point, norms = end.each[lane.j], lane.norms
            if measured and (len(norms) > 1 or not direct):
                step = _step(lane, *measured)
                errors[lane] = lane.estimator.from_last(step, point.size, norms[-1], point.norm)
            elif (remembered := lane.estimator.from_memory(point)) is not None:
                errors[lane] = remembered
        if unknown := [lane for lane in lanes if lane not in errors]:
            measured = next_step(work, self._scaled(end.R))
            for lane in unknown:
                errors[lane] = lane.estimator.from_next(_step(lane, *measured), end.each[lane.j])
        totals = self._judge.totals(end.R)
        for lane, error in errors.items():
            end.each[lane.j].error = lane.estimator.final(error, end.each[lane.j], totals[lane.j])

    def corrected(self) -> Array:
        """Return the run's iterates in the caller's units, as a fresh array."""
        work, X = self._work, self._start.X
        D = work.backend.read(work.x)[:, : self._count]
        D = D * self._factors(lambda scaling: scaling.correction(1.0), self._system.dtype)
        return D if X is None else X + D

    def _scaled(self, R: Array) -> Array:
        """Return the residuals on the scaled problem, with zeros for the group's empty places."""
        place, dtype = self._system.place, arrays.dtype_of(R)
        if any(lane.scaling.residual.exponent for lane in self._lanes):
            R = R * self._factors(lambda scaling: scaling.residual.apply(1.0), dtype)
        if empty := len(self._work.live) - self._count:
            R = place.xp.concat([R, place.zeros((R.shape[0], empty), dtype)], axis=1)
        return R

    def _factors(self, factor: Callable[[Scaling], float], dtype: DType) -> Array:
        factors = np.zeros(self._count)
        factors[[lane.j for lane in self._lanes]] = [factor(lane.scaling) for lane in self._lanes]
        return self._system.place.take(factors.astype(arrays.real_dtype(dtype)))

    def _notify(self, lanes: list[Lane], geometry: Geometry | None) -> None:
        controls, ranks = self._controls, self._system.space.ranks
        X: Array = self.corrected() if controls.callback else None
        for lane in lanes:
            column, scaling = lane.column, lane.scaling
            iteration, norm = len(column.history), column.history[-1]
            if iteration <= column.heard:
                continue
            column.heard = iteration
            try:
                if controls.observer is not None and lane is lanes[0]:
                    products = column.products + self._work.products
                    controls.observer(iteration, products, norm, lane.foreseen)
                if controls.callback is not None:
                    x = column.home.take(arrays.copy(X[:, lane.j]))
                    own = [float(cast(Array, numbers)[lane.j]) for numbers in geometry or ()]
                    step = scaling.geometry(Geometry(*own)) if own else ()
                    controls.callback(Iterate(iteration, x, norm, column.index, *step))
            except StopIteration:
                lane.stopped = True
            except Exception as error:
                ranks.fail(error)


def _step(lane: Lane, squares: list[float], direction: Callable[[], Array]) -> Step:
    own = (float(cast(Array, square)[lane.j]) for square in squares)
    length, whole = (lane.scaling.correction(math.sqrt(square)) for square in own)
    return Step(length, whole, lambda: arrays.copy(direction()[:, lane.j]))
