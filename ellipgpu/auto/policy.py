"""When to change the preconditioner. It decides from counts alone, and knows of no matrix.

The rate of convergence predicts the work that remains. If another M would save more than its
set-up costs, over this column, those still to come and those before, then it is time to change.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..forks import cached_property
from ..preconditioners.contract import Forecast, Preconditioner

#: No rate can be told from fewer iterations than this.
TRIAL = 5
#: The first few digits may come easily, however hard the matrix is.
EASY_DIGITS = 3
#: A change of M costs this many iterations itself: a true residual, and a new start.
CHANGE = 5
#: A guess is refined, however poor it is, once the solve is predicted to cost this many times as
#: much as refining it does.
REFINE_AT = 6


@dataclass(eq=False, slots=True)
class Candidate:
    """An M, with its forecast as experience has corrected it."""

    M: Preconditioner
    forecast: Forecast
    #: It is not considered before a run has done this much work.
    wait: float = 0.0
    #: What it would have saved in earlier solves.
    saved: float = 0.0
    #: Whether it has had a turn, or was built for one that it did not get.
    left: bool = False
    #: The work of the last run with it, and its products.
    last_work: float = 0.0
    last_products: int | None = None

    @property
    def products(self) -> float:
        """Those that a run with it is expected to take."""
        last = self.last_products
        return self.forecast.convergence.products if last is None else last

    def work(self, digits: float) -> float:
        return math.ceil(digits / self.forecast.rate) * self.forecast.iteration

    def cost(self, run: "Progress", risk: float = 1) -> float:
        """Return the work of a change to it and of all that follows, less what it has `saved`."""
        set_up, whole = risk * self.forecast.set_up, self.work(run.gained + run.wanted)
        return set_up - self.saved + self.work(run.wanted) + run.columns_left * whole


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

    @property
    def predicted(self) -> float:
        """The iterations that remain, at that rate."""
        return self.wanted / max(self.rate, 1e-9)


def _digits(before: float, after: float) -> float:
    if after >= before:
        return 0.0
    return math.log10(before / after) if after > 1e-16 * before else 16.0


class Policy:
    """The `current` M, and its `rivals`, which are priced when they are first needed."""

    def __init__(
        self, current: Candidate, rivals: Callable[[], list[Candidate]], stake: float = 0.0
    ) -> None:
        self.current, self._rivals = current, rivals
        #: The work of an iteration of the method that is running, over that of one of CG.
        self.pace = 1.0
        #: The work that a run is believed to take under the first M, and the runs so far.
        self.stake, self.runs = stake, 0

    @cached_property
    def others(self) -> list[Candidate]:
        return self._rivals()

    @property
    def known(self) -> dict[Preconditioner, Candidate]:
        """The rivals, if they have been priced."""
        return {other.M: other for other in vars(self).get("others", ())}

    @property
    def iteration(self) -> float:
        return self.pace * self.current.forecast.iteration

    def ahead(self, run: Progress) -> float:
        """Return the work that the run is believed to need still."""
        model = self.current.forecast.convergence
        if run.done < TRIAL:
            believed, hard_digits = float(TRIAL), model.sure * (run.wanted - 2 * EASY_DIGITS + 1)
        else:
            believed = min(model.outlook * run.predicted, model.plateau * run.done)
            hard_digits = run.wanted - EASY_DIGITS
        least = model.least * hard_digits / self.pace
        return min(max(believed, least), run.iterations_left) * self.iteration

    def first_look(self, columns_left: int) -> float:
        """Return a number of iterations before which no change can pay: 0, or at least `TRIAL`."""
        model, first = self.current.forecast.convergence, math.inf
        # Each iteration that is done adds at most this many to what is believed to be at stake.
        promise = (1 + model.plateau) * (1 + columns_left)
        for other in self.others:
            first_step = min(other.forecast.set_up, REFINE_AT * other.forecast.price)
            owed = (first_step - other.saved) / self.iteration
            if other.wait > other.saved:
                earliest = max(TRIAL, (other.wait - other.saved) / self.iteration)
            elif owed <= TRIAL * (1 + columns_left) or model.sure:
                earliest = 0
            else:
                earliest = TRIAL if model.least else max(TRIAL, owed / promise)
            first = min(first, earliest)
        return first

    def advice(self, run: Progress) -> Candidate | None:
        """Return the candidate to change to, if any. Guesses that matter are refined first."""
        while (best := self.favourite(run)) and best.forecast.refinement:
            try:
                best.forecast = best.forecast.refinement.refine()
            except MemoryError:
                self.rule_out(best)
        return best

    def favourite(self, run: Progress) -> Candidate | None:
        """Return the candidate whose forecast wins, or else one whose guess is worth refining."""
        spent, ahead = run.done * self.iteration, self.ahead(run)
        staying = ahead + run.columns_left * (spent + ahead)
        ready = [other for other in self.others if spent + other.saved >= other.wait]
        best = min(ready, key=lambda other: other.cost(run, other.forecast.risk), default=None)
        if best and best.cost(run) + (CHANGE * self.iteration if run.done else 0) >= staying:
            best = None
        at_stake = spent + (best.cost(run) if best else staying)
        for other in self.others:
            if REFINE_AT * other.forecast.price <= other.saved + at_stake:
                return other
        return best

    def rule_out(self, candidate: Candidate) -> None:
        self.others.remove(candidate)

    def record(self, run: Progress, products: int) -> None:
        """Count a run that has ended. Its failure says nothing for an M that has lost before."""
        spent, current = run.done * self.iteration, self.current
        self.runs += 1
        for other in self.others:
            if not (other.left and run.wanted):
                other.saved = max(0.0, other.saved + spent - other.work(run.gained))
        current.last_products = products
        if run.gained:
            current.forecast = current.forecast._replace(rate=run.gained / (run.done * self.pace))
            current.last_work = spent

    def change(self, new: Candidate, run: Progress) -> None:
        """Make `new` the current M. One that has lost to a costly one is not returned to.

        Between two cheap ones only a trial can tell, so the first may have one more turn.
        """
        old, ahead = self.current, self.ahead(run)
        if not old.M.costly:
            self.stake = max(self.stake, old.last_work or run.done * self.iteration + ahead)
        self.others.remove(new)
        for other in self.others:
            other.saved = 0.0
        if not (new.M.costly or new.left) and run.done >= TRIAL and run.rate:
            shown = Forecast(0.0, old.forecast.iteration, run.rate / (2 * self.pace))
            self.others.append(Candidate(old.M, shown, wait=ahead, left=True))
        self.current = new
