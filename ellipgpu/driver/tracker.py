"""One column's state in a run, alone or in a batch: when it stops, its error, and who is told."""

from collections.abc import Callable, Mapping, Sequence
from enum import Enum, auto
from typing import TypeAlias

from ..arrays import Array, Place
from ..controls import Controls
from ..ranks import Ranks
from ..scaling import Geometry, RunScaling
from ..solution import Iterate
from .decision import WINDOW, Aims, Point, Tolerances
from .error import Displacement, Estimator
from .inputs import Column
from .setups import Setup

#: A residual that rises to this many times its aim is no longer near it.
RELAPSE = 1000
#: A residual that grows by this factor has diverged.
BLOW_UP = 1e30

#: Measures a step in each column. They are listed by their places in the batch.
Steps: TypeAlias = Callable[[], Mapping[int, Displacement]]


class Verdict(Enum):
    #: The iterate is to be kept, for the error's estimate.
    CHECKPOINT = auto()
    AT_AIM = auto()
    #: At the limit, or at a residual that is below the recurrence's own rounding.
    SPENT = auto()
    DIVERGED = auto()


class StoppingTest:
    """Judges the recurrence's residual norms, on the scaled problem."""

    def __init__(self, first: float, aim: float, eps: float, done: int, limit: int) -> None:
        self._first, self._eps, self._floor = first, eps, first * eps / 8
        self._limit, self._half_way = limit, (done + limit) // 2
        self.aim, self._is_far = max(aim, self._floor), first > WINDOW * aim
        #: The last residual, and the next at that rate.
        self.norm = self.next = first

    def after(self, iteration: int, norm: float) -> Verdict | None:
        if not norm <= BLOW_UP * self._first:
            return Verdict.DIVERGED
        self.norm, self.next = norm, norm * min(1, norm / self.norm)
        if norm <= self._floor or iteration == self._limit:
            return Verdict.SPENT
        if norm <= self.aim:
            return Verdict.AT_AIM
        if not self._is_far:
            self._is_far = norm > RELAPSE * self.aim
        elif self.next <= WINDOW * self.aim:
            self._is_far = False
            return Verdict.CHECKPOINT
        elif iteration == self._half_way:  # the limit may come first
            return Verdict.CHECKPOINT
        return None

    @property
    def is_half_way(self) -> bool:
        return self.norm / self.aim <= self._first / self.norm

    def ask_for_a_digit(self) -> None:
        """If A is singular, the rounding of b may lie outside its range, and must be left."""
        self._floor = self._first * self._eps
        self.aim, self._is_far = max(self.norm / WINDOW, self._floor), False


class Tracker:
    """Follows a `column` from `start`, up to iteration `limit`. `j` is its place in a batch."""

    def __init__(
        self,
        setup: Setup,
        column: Column,
        tolerances: Tolerances,
        start: Point,
        aims: Aims,
        limit: int,
        j: int = 0,
    ) -> None:
        self.column, self.start, self.limit, self.j = column, start, limit, j
        self.aim, self.foreseen = aims
        #: The number of the last iteration, and this run's residuals as the recurrence has them.
        self.iteration = len(column.history)
        self.norms: list[float] = []
        self.scaling = RunScaling(setup.problem.scaling, start.norm)
        first, aim = map(self.scaling.residual.apply, (start.norm, self.aim))
        self.test = StoppingTest(first, aim, setup.system.eps, self.iteration, limit)
        self.estimator = Estimator(setup, tolerances, start)
        self._is_direct = setup.in_use.is_direct
        #: Whether `xtol` may take the run past its aim, since a restart would forget what CG has
        #: found. Under a direct M there is nothing to forget.
        self.may_go_on = tolerances.xtol is not None and not self._is_direct

    def record(self, scaled_norm: float) -> Verdict | None:
        """Take an iteration's residual norm. One that has diverged is not counted."""
        verdict = self.test.after(self.iteration + 1, scaled_norm)
        if verdict is not Verdict.DIVERGED:
            self.iteration += 1
            self.norms.append(self.scaling.residual.undo(scaled_norm))
        return verdict

    def note_checkpoint(self) -> None:
        self.estimator.note_checkpoint(self.norms[-1])

    def goes_on(self, step: Displacement, size: float, scaled_total: float) -> bool:
        """At the aim, tell whether `xtol` calls for another digit, and if so aim at that."""
        norm, total = self.norms[-1], self.scaling.residual.undo(scaled_total)
        shortfall = self.estimator.shortfall(step, size, norm, total)
        if shortfall > 1:
            self.test.ask_for_a_digit()
            self.aim, self.foreseen = norm / WINDOW, norm / min(max(shortfall, WINDOW), 1e16)
        return shortfall > 1

    @property
    def shows_a_rate(self) -> bool:
        """One step under a direct M says nothing of the next."""
        return len(self.norms) > 1 or not self._is_direct


def with_errors(
    trackers: Sequence[Tracker],
    ends: Sequence[Point],
    last_steps: Steps,
    next_steps: Steps,
    totals: Callable[[], list[float]],
) -> list[Point]:
    """Return the `ends`, those of the `trackers` with their estimated errors.

    An error is extrapolated from the last step, or else is the step that a direct M would take
    next. That is not measured if earlier solves show it to be small in every column.
    """
    points = list(ends)
    if not (trackers := [k for k in trackers if ends[k.j].norm and ends[k.j].size]):
        return points
    errors: dict[Tracker, float | None] = {}
    if iterated := [k for k in trackers if k.shows_a_rate]:
        steps = last_steps()
        for k in iterated:
            end = ends[k.j]
            errors[k] = k.estimator.from_last(steps[k.j], end.size, k.norms[-1], end.norm)
    direct = [k for k in trackers if not k.shows_a_rate]
    errors |= {k: k.estimator.from_memory(ends[k.j]) for k in direct}
    if None in errors.values():
        steps = next_steps()
        errors |= {k: k.estimator.from_next(steps[k.j], ends[k.j]) for k in direct}
    sums = totals()
    for k, error in errors.items():
        final = k.estimator.final(error or 0.0, ends[k.j], sums[k.j])
        points[k.j] = ends[k.j]._replace(error=final)
    return points


class Listener:
    """Tells the observer and the callback of each iteration once, even if it is made twice."""

    def __init__(self, controls: Controls, home: Place, ranks: Ranks) -> None:
        self._controls, self._home, self._ranks = controls, home, ranks
        #: By its number, the last iteration of each column that they have heard of.
        self._heard: dict[int, int] = {}

    def tell(
        self,
        tracker: Tracker,
        x: Callable[[], Array],
        step: Geometry | None,
        products: int | None,
    ) -> bool:
        """Return True if they ask to stop. With no `products`, the observer is left out."""
        controls, column, iteration = self._controls, tracker.column, tracker.iteration
        if iteration <= self._heard.get(column.number, 0):
            return False
        self._heard[column.number], norm = iteration, tracker.norms[-1]
        try:
            if controls.observer is not None and products is not None:
                controls.observer(iteration, column.products + products, norm, tracker.foreseen)
            if controls.callback is not None:
                shown = () if step is None else tracker.scaling.geometry(step)
                iterate = Iterate(iteration, self._home.take(x()), norm, column.number, *shown)
                controls.callback(iterate)
        except Exception as error:
            if isinstance(error, StopIteration) and controls.stoppable:
                return True
            self._ranks.fail(error)
        return False
