"""Follows one column's residuals, and answers the driver's question: go on, or change to what?"""

import math
import warnings
from typing import NamedTuple

from ..preconditioners import AUTOMATIC
from ..preconditioners.contract import Preconditioner
from ..solution import Breakdown, Status
from . import forewarning
from .policy import CHANGE, TRIAL, Candidate, Progress
from .selector import Build, Choice, Selector

#: A second try may do this many times the work that has been done.
SECOND_TRY = 2


class Horizon(NamedTuple):
    """What may follow, and so help to repay a set-up."""

    #: The column's last iteration, and whether the caller has set that.
    limit: int
    limited: bool
    #: The columns after this one, and whether further solves may come.
    columns: int
    solves: bool


class Monitor:
    """It reads the column's `history` as that grows, and adds to `changes` a sentence for each."""

    def __init__(
        self,
        selector: Selector,
        build: Build,
        history: list[float],
        changes: list[str],
        horizon: Horizon,
    ) -> None:
        self._selector, self._build, self._horizon = selector, build, horizon
        self._history, self._changes = history, changes
        #: None once the column has gone back to the first M.
        self._policy = selector.policy
        #: The length of the history from which on `interrupts` is to be asked.
        self.next_look = math.inf
        #: Set when a run has been cut short for another M.
        self.wanted: Candidate | None = None
        self._first, self._start, self._aim = 0, 1.0, 0.0
        #: The work of this column's set-ups, and of its runs that have ended.
        self._work = 0.0

    def choose(self, norm: float, aim: float) -> Choice:
        """Return what to make a run with, from a residual of this norm."""
        selector, policy, horizon = self._selector, self._policy, self._horizon
        if policy is None:
            return selector.choice(self._build, horizon.limited, selector.requested)
        if self.wanted:
            self._change(self.wanted, self._progress())
        self.wanted, self._first, self._start, self._aim = None, len(self._history), norm, aim
        self.next_look = self._first + TRIAL
        choice = selector.choice(self._build, horizon.limited)
        may_skip_trial = horizon.solves or horizon.columns or policy.current.forecast.sure
        if may_skip_trial and not policy.first_look(horizon.columns):
            self._change(self._advice(run := self._progress()), run)
            choice = selector.choice(self._build, horizon.limited)
        return choice

    def expect(self, aim: float) -> None:
        """Note that the run has to go on, to about this residual."""
        self._aim = aim

    def interrupts(self) -> bool:
        """Tell whether to cut the run short, and choose again."""
        assert self._policy is not None
        before, now = self._history[-2:]
        if now < before and now * (now / before) ** (2 * CHANGE) <= self._aim:
            self.next_look += TRIAL  # it will end before a change and a set-up have paid
            return False
        first_look = self._policy.first_look(self._horizon.columns)
        if self._selector.may_warn:
            first_look = min(first_look, forewarning.first_look(self._policy))
        self.next_look = self._first + first_look
        if len(self._history) >= self.next_look:
            run = self._progress()
            self.next_look = len(self._history) + 1 + run.done // 6
            self.wanted = self._advice(run)
            if self._selector.may_warn and not self.wanted:
                self._warn(forewarning.forewarning(self._policy, run))
        return self.wanted is not None

    def _warn(self, message: str | None) -> None:
        if message:
            self._selector.may_warn = False
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def record(self, products: int) -> None:
        """Note the end of a run, whether or not it has reached its aim."""
        if self._policy:
            self._work += (len(self._history) - self._first) * self._policy.iteration
            if not self.wanted and (self._horizon.columns or self._horizon.solves):
                self._policy.record(self._progress(), products)

    def second_try(self, cause: Breakdown, shortfall: float) -> int | None:
        """After a failure under an M of our choosing, go back to the first, and return `maxiter`.

        `shortfall` is the residual over the tolerance.
        """
        done = len(self._history)
        if cause.proven or cause.status is Status.STOPPED or done >= self._horizon.limit:
            return None
        if cause.status is Status.STAGNATED and shortfall > 10 and not cause.doubtful:
            return None  # the precision's limit is the same under any M
        if not self._goes_back():
            return None
        assert self._selector.prices is not None
        budget = SECOND_TRY * self._work / self._selector.prices.cme
        return min(self._horizon.limit, done + TRIAL + int(budget))

    def gives_up(self) -> bool:
        """When memory has run out under an M of our choosing, drop that M for good."""
        if went_back := self._goes_back():
            self._selector.abandon()
        return went_back

    def _goes_back(self) -> bool:
        policy = self._policy
        if not policy or self._selector.requested is not AUTOMATIC or policy.current.M is AUTOMATIC:
            return False
        self._note(policy.current.M, AUTOMATIC)
        self._policy, self.wanted, self.next_look = None, None, math.inf
        self._horizon = self._horizon._replace(limited=True)
        return True

    def _progress(self) -> Progress:
        norms = [self._start, *self._history[self._first :]]
        left = self._horizon.limit - len(self._history)
        return Progress(norms, self._aim, left, self._horizon.columns)

    def _advice(self, run: Progress) -> Candidate | None:
        """Return the policy's advice, once it rests on no mere bound."""
        policy = self._policy
        assert policy is not None
        while (best := policy.advice(run)) and best.forecast.refine:
            try:
                best.forecast = best.forecast.refine()
            except MemoryError:
                policy.others.remove(best)
        return best

    def _change(self, best: Candidate | None, run: Progress) -> None:
        """Build its M and take it, or else the next best."""
        policy = self._policy
        assert policy is not None
        while best and not self._selector.builds(best, self._build):
            policy.others.remove(best)
            best = self._advice(run)
        if best:
            if self._history:
                self._note(policy.current.M, best.M)
            self._work += best.forecast.set_up
            policy.change(best, run)

    def _note(self, old: Preconditioner, new: Preconditioner) -> None:
        what = "was set up afresh" if old is new else f"changed from {old.name!r} to {new.name!r}"
        self._changes.append(f"M {what} after iteration {len(self._history):,}.")
