"""When to change the preconditioner. It decides from counts alone, and knows of no matrix.

The rate of convergence predicts the work that remains. If another M would save more than its
set-up costs, over this column, those still to come and those before, then it is time to change.

Forecasts may be far off, so three rules bound the loss, as in the ski-rental problem:

- An M that has had a turn is judged by the rate that it showed, and may be returned to. Each of its
  turns is as long as all its earlier ones together, so the changes cannot cycle.
- Work on speculation is held to a share of the best known way to finish.
- Once a run has cost as much as trying another M would, and is not about to end, that M is tried.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from ..forks import cached_property
from ..preconditioners.budget import Budget, Overrun
from ..preconditioners.contract import Preconditioner
from .candidate import Candidate
from .progress import TRIAL, Progress

#: The first few digits may come easily, however hard the matrix is.
EASY_DIGITS = 3
#: A change of M costs this many iterations itself: a true residual, and a new start.
CHANGE = 5
#: A guess is refined, however poor it is, once the solve is predicted to cost this many times as
#: much as refining it does.
REFINE_AT = 5
#: Speculation is begun if it is forecast to take at most this share of the best known way.
SHARE = 2 / 3
#: It is abandoned if it would take more than this many times that share.
GRACE = 1.3


class Policy:
    """The `current` M, and its `rivals`, which are priced when they are first needed."""

    def __init__(
        self,
        current: Candidate,
        rivals: Callable[[], list[Candidate]],
        ceiling: float = math.inf,
        stake: float = 0.0,
    ) -> None:
        self.current, self._rivals = current, rivals
        #: No step on speculation is believed to cost more than this, until it has overrun.
        self.ceiling = ceiling
        #: The work of an iteration of the method that is running, over that of one of CG.
        self.pace = 1.0
        #: The work that a run is believed to take under the first M, and the runs so far.
        self.stake, self.runs = stake, 0

    @cached_property
    def others(self) -> list[Candidate]:
        rivals = self._rivals()
        for rival in rivals:
            rival.cap(self.ceiling)
        return rivals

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
        believed = float(TRIAL)
        if run.done >= TRIAL:
            believed = min(model.outlook * run.predicted, model.plateau * run.done)
        return min(max(believed, self._fewest(run)), run.iterations_left) * self.iteration

    def _fewest(self, run: Progress) -> float:
        """Return the iterations that A's entries show the run to need still."""
        model, hard_digits = self.current.forecast.convergence, run.wanted - EASY_DIGITS
        if run.done < TRIAL:
            hard_digits = model.sure * (hard_digits - EASY_DIGITS + 1)
        return model.least * hard_digits / self.pace

    def _staying(self, run: Progress) -> float:
        """Return the work of finishing this column and the later ones under the current M."""
        ahead = self.ahead(run)
        return ahead + run.columns_left * (run.done * self.iteration + ahead)

    def _allowance(self, candidate: Candidate, run: Progress) -> float:
        """Return the work that may be spent on speculation for this candidate."""
        factors = (other for other in self.others if other.M.direct)
        counted = [other.cost(run) for other in factors if not other.forecast.refinement]
        best_known = min([self._staying(run), *counted])
        return candidate.saved + SHARE * (run.done * self.iteration + max(best_known, 0.0))

    def budget(self, candidate: Candidate, run: Progress) -> Budget:
        return Budget(GRACE * self._allowance(candidate, run))

    def first_look(self, columns_left: int) -> float:
        """Return a number of iterations before which no change can pay: 0, or at least `TRIAL`."""
        model, first = self.current.forecast.convergence, math.inf
        # Each iteration that is done adds at most this many to what is believed to be at stake.
        promise = (1 + model.plateau) * (1 + columns_left)
        for other in self.others:
            first_step = min(other.set_up, REFINE_AT * other.forecast.price)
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
                best.forecast = best.forecast.refinement.refine(self.budget(best, run))
                best.cap(self.ceiling)
            except Overrun as overrun:
                best.note_overrun(overrun)
            except MemoryError:
                self.rule_out(best)
        return best

    def favourite(self, run: Progress) -> Candidate | None:
        """Return the candidate that wins or is due, unless another's guess is worth refining."""
        spent, staying = run.done * self.iteration, self._staying(run)
        ready = [other for other in self.others if self._is_ready(other, run)]
        change = CHANGE * self.iteration if run.done else 0
        winners = [other for other in ready if other.cost(run) + change < staying]
        due = [other for other in ready if other.due <= min(spent, self.ahead(run))]
        best = min(winners or due, key=lambda other: other.cost(run), default=None)
        at_stake = spent + min(best.cost(run) if best else math.inf, staying)
        for other in self.others:
            if REFINE_AT * other.forecast.price <= other.saved + at_stake:
                return other
        return best

    def _is_ready(self, candidate: Candidate, run: Progress) -> bool:
        has_waited = run.done * self.iteration + candidate.saved >= candidate.wait
        is_affordable = candidate.speculation <= self._allowance(candidate, run)
        return has_waited and is_affordable and candidate.fits(run)

    def rule_out(self, candidate: Candidate) -> None:
        self.others.remove(candidate)

    def record(self, run: Progress, products: int) -> None:
        """Count a run that has ended. Its failure says nothing for an M that has lost before."""
        spent, current = run.done * self.iteration, self.current
        self.runs += 1
        for other in self.others:
            if not (other.built and run.wanted):
                other.saved = max(0.0, other.saved + spent - other.work(run.gained))
        current.last_products = products
        if run.gained:
            current.forecast = current.forecast._replace(rate=run.gained / (run.done * self.pace))
            current.last_work = spent

    def change(self, new: Candidate, run: Progress) -> None:
        """Make `new` the current M. The old one stays a rival, unless `new` replaces it."""
        old, spent = self.current, run.done * self.iteration
        if not old.M.costly:
            self.stake = max(self.stake, old.last_work or spent + self.ahead(run))
        self.others = [k for k in self.others if k is not new and not (k.had and k.M is new.M)]
        if old.M is not new.M:
            had = old.had + max(spent, TRIAL * self.iteration)
            shown = old.forecast._replace(rate=self._shown_rate(run))
            self.others.append(replace(old, forecast=shown, built=True, had=had))
        for other in self.others:
            other.saved = 0.0
            if other.had:
                other.wait = max(new.had, TRIAL * new.forecast.iteration)
        self.current = new

    def _shown_rate(self, run: Progress) -> float:
        """Return the digits for each iteration of CG that a return to the current M would gain."""
        forecast = self.current.forecast
        rate = forecast.rate
        if run.done >= TRIAL:
            rate = run.rate / (forecast.convergence.outlook * self.pace)
        return max(1e-9, min(rate, 1 / (forecast.convergence.least or 1e-9)))
