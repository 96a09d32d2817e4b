"""When to change the preconditioner. It decides from counts alone, and knows of no matrix.

The rate of convergence predicts the work that remains. If another M would save more than its
set-up costs, over this column, those still to come and those before, then it is time to change.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from ..preconditioners.contract import Forecast, Preconditioner

#: No rate can be told from fewer iterations than this.
TRIAL = 5
#: CG speeds up as it goes, so this much of the predicted work is expected.
SPEED_UP = 0.6
#: The first few digits may come easily, however hard the matrix is.
EASY_DIGITS = 3
#: A change of M costs this many iterations itself: a true residual, and a new start.
CHANGE = 5
#: A new M is held to this many times its forecast, before the first gets another turn.
PATIENCE = 3


@dataclass(eq=False, slots=True)
class Candidate:
    """An M, with its forecast as experience has corrected it."""

    M: Preconditioner
    forecast: Forecast
    #: It is not considered before a run has done this much work.
    wait: float = 0.0
    #: What it would have saved in earlier solves, and how often it has been left.
    saved: float = 0.0
    left: int = 0
    #: The work of the last run with it.
    last_work: float = 0.0

    def work(self, digits: float) -> float:
        return math.ceil(digits / self.forecast.rate) * self.forecast.iteration


class Progress:
    """A run so far, by its first residual norm and each iteration's, and what lies ahead."""

    def __init__(
        self, norms: Sequence[float], aim: float, iterations_left: int, columns_left: int = 0
    ) -> None:
        self.iterations_left, self.columns_left = iterations_left, columns_left
        self._norms, self._best = norms, min(norms)
        self.done = len(norms) - 1
        self.gained, self.wanted = _digits(norms[0], self._best), _digits(self._best, aim)

    @property
    def rate(self) -> float:
        """Digits an iteration, over the later half."""
        half = self.done // 2
        return _digits(min(self._norms[: half + 1]), self._best) / (self.done - half)


def _digits(before: float, after: float) -> float:
    if after >= before:
        return 0.0
    return math.log10(before / after) if after > 1e-16 * before else 16.0


class Policy:
    """The `current` M, and its `rivals`, which are priced when they are first needed."""

    def __init__(self, current: Candidate, rivals: Callable[[], list[Candidate]]) -> None:
        self.current, self._rivals = current, rivals
        #: The work of an iteration of the method that is running, over that of one of CG.
        self.pace = 1.0

    @cached_property
    def others(self) -> list[Candidate]:
        return self._rivals()

    @property
    def iteration(self) -> float:
        return self.pace * self.current.forecast.iteration

    def remaining(self, run: Progress) -> float:
        """Return the iterations that the run is believed to need still."""
        forecast = self.current.forecast
        if run.done < TRIAL:
            certain = forecast.sure * forecast.least * (run.wanted - 2 * EASY_DIGITS + 1)
            return min(max(TRIAL, certain), run.iterations_left)
        predicted = SPEED_UP * run.wanted / max(run.rate, 1e-9)
        believed = min(predicted, forecast.plateau * run.done)
        believed = max(believed, forecast.least * (run.wanted - EASY_DIGITS))
        return min(believed, run.iterations_left)

    def first_look(self, columns_left: int) -> float:
        """Return a number of iterations before which no change can pay: 0, or at least `TRIAL`."""
        forecast, first = self.current.forecast, math.inf
        # Each iteration that is done adds at most this many to what a change is believed to save.
        promise = forecast.plateau + columns_left * (1 + forecast.plateau)
        for other in self.others:
            owed = (other.forecast.set_up - other.saved) / self.iteration
            if other.wait > other.saved:
                earliest = max(TRIAL, (other.wait - other.saved) / self.iteration)
            elif owed <= TRIAL * (1 + columns_left) or forecast.sure:
                earliest = 0
            else:
                earliest = TRIAL if forecast.least else max(TRIAL, (owed + CHANGE) / promise)
            first = min(first, earliest)
        return first

    def advice(self, run: Progress) -> Candidate | None:
        """Return the candidate to change to, if any."""
        spent, ahead = run.done * self.iteration, self.remaining(run) * self.iteration
        best, most = None, CHANGE * self.iteration if run.done else 0.0
        for other in self.others:
            profit = other.saved + ahead - other.work(run.wanted) - other.forecast.set_up
            profit += run.columns_left * (spent + ahead - other.work(run.gained + run.wanted))
            if profit > most and spent + other.saved >= other.wait:
                best, most = other, profit
        return best

    def record(self, run: Progress, products: int) -> None:
        """Count a run that has ended. Its failure says nothing for an M that has lost before."""
        spent, current = run.done * self.iteration, self.current
        for other in self.others:
            if not (other.left and run.wanted):
                other.saved = max(0.0, other.saved + spent - other.work(run.gained))
        current.forecast.products = products
        if run.gained:
            current.forecast.rate, current.last_work = run.gained / (run.done * self.pace), spent

    def change(self, new: Candidate, run: Progress) -> None:
        """Take it. The M that is left may have one more turn, at the rate that it showed."""
        old = self.current
        if run.done < TRIAL or old.left or old.M is new.M:
            rate = wait = 0.0
        elif old.M.costly:
            rate, wait = run.wanted / max(self.remaining(run), 1), 0.0
        else:
            rate = run.rate / 2  # its first digits come easily
            wait = PATIENCE * (new.forecast.set_up + new.work(run.wanted))
        self.others.remove(new)
        for other in self.others:
            other.saved = 0.0
        if rate:
            shown = replace(old.forecast, set_up=0.0, rate=rate / self.pace, least=0.0, sure=False)
            self.others.append(Candidate(old.M, shown, wait, left=1))
        self.current = new
