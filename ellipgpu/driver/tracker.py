"""One column's state in a run, alone or in a batch: when it stops, and who is told of it."""

import math
from collections.abc import Callable
from enum import Enum, auto

from ..arrays import Array, Place
from ..controls import Controls
from ..ranks import Ranks
from ..scaling import Geometry, RunScaling
from ..solution import Iterate
from .decision import WINDOW, Point, Tolerances
from .error import Displacement, Estimator
from .inputs import Column
from .setups import Setup

#: A residual that rises to this many times its aim is no longer near it.
RELAPSE = 1000
#: A residual that grows by this factor has diverged.
BLOW_UP = 1e30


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
        self._polished = math.inf

    def after(self, iteration: int, norm: float) -> Verdict | None:
        if not norm <= BLOW_UP * self._first:
            return Verdict.DIVERGED
        self.norm, self.next = norm, norm * min(1, norm / self.norm)
        if norm <= self._floor or iteration == self._limit:
            return Verdict.SPENT
        if norm <= self.aim:
            is_worth_a_step = norm > self._polished and self.next < norm / 2
            return None if is_worth_a_step else Verdict.AT_AIM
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

    def polish_to(self, norm: float) -> None:
        """Go past the aim, down to this residual, for as long as each step halves it."""
        self._polished = norm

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
        aims: tuple[float, float],
        limit: int,
        j: int = 0,
    ) -> None:
        self.column, self.start, self.limit, self.j = column, start, limit, j
        #: The residual to stop at, and the one that the column will probably need in the end.
        self.aim, self.foreseen = aims
        #: The number of the last iteration, and this run's residuals as the recurrence has them.
        self.iteration = len(column.history)
        self.norms: list[float] = []
        self.scaling = RunScaling(setup.problem.scaling, start.norm)
        first, aim = self.scaling.residual.apply(start.norm), self.scaling.residual.apply(self.aim)
        in_use, eps = setup.in_use, setup.system.eps
        last = self.iteration + 1 if in_use.refines else limit
        self.test = StoppingTest(first, aim, eps, self.iteration, last)
        if in_use.polishes and tolerances.expects_x:
            self.test.polish_to(self.scaling.residual.apply(eps * tolerances.reference))
        self.estimator = Estimator(setup, tolerances, start, self.norms)
        #: Whether `xtol` may take the run past its aim, since a restart would forget what CG has
        #: found. Under a direct M there is nothing to forget.
        self.may_go_on = tolerances.xtol is not None and not (in_use.is_direct or setup.is_blurred)

    def record(self, scaled_norm: float) -> Verdict | None:
        """Take an iteration's residual norm. One that has diverged is not counted."""
        verdict = self.test.after(self.iteration + 1, scaled_norm)
        if verdict is not Verdict.DIVERGED:
            self.iteration += 1
            self.norms.append(self.scaling.residual.undo(scaled_norm))
        return verdict

    def goes_on(self, step: Displacement, size: float, scaled_total: float) -> bool:
        """At the aim, tell whether `xtol` calls for another digit, and if so aim at that."""
        norm, total = self.norms[-1], self.scaling.residual.undo(scaled_total)
        shortfall = self.estimator.shortfall(step, size, total)
        if shortfall > 1:
            self.test.ask_for_a_digit()
            self.aim, self.foreseen = norm / WINDOW, norm / min(max(shortfall, WINDOW), 1e16)
        return shortfall > 1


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
