"""Follows the runs for one b. The driver calls `start`, `observe` and `finish` for each run."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..preconditioners import AUTOMATIC
from ..preconditioners.contract import Preconditioner
from ..solution import Breakdown, Status
from .candidate import Candidate
from .policy import CHANGE, Policy
from .progress import TRIAL, Progress
from .selector import Build, Change, Choice, Dropped, Selector

#: A second try may do this many times the work that has been done.
SECOND_TRY = 2
#: To bring an x that is far off closer, a solve may take this many times its iterations so far.
#: It may also take this many in any case, or this much work if its iterations have a price.
GOING_ON, ANY_ITERATIONS, ANY_WORK = 10, 2000, 1e10
#: No warning is given before a run has done this many iterations, and this much work.
ITERATIONS, WORK = 100, 1e9
#: The run must be predicted to need this many times its past, and every other M this much work.
STALLED, SOON = 20, 1e10
#: Nor is one given while an untried M is forecast to need fewer iterations than this.
FEW = 500


class Horizon(NamedTuple):
    """What may follow, and so help to repay a set-up."""

    #: The column's last iteration, and whether the caller has set that.
    limit: int
    limited: bool
    #: The columns after this one, and whether further solves may come.
    columns: int
    solves: bool


class Monitor:
    """It is given a run's residual `norms`, one for each iteration, and the norm to `aim` at."""

    def __init__(self, selector: Selector, build: Build, horizon: Horizon) -> None:
        self._selector, self._build, self._horizon = selector, build, horizon
        #: None once the column has gone back to the first M.
        self._policy = selector.policy
        #: The run's first residual, the iterations before it, and its length at the next look.
        self._first_norm, self._done, self._next_look = 1.0, 0, math.inf
        #: The candidate that the last run was cut short for, and how far that run had come.
        self._wanted: tuple[Candidate, Progress] | None = None
        #: The work of this column's set-ups, and of its runs that have ended.
        self._work = 0.0
        self._changes: list[str] = []

    def start(self, norm: float, aim: float, done: int) -> tuple[Choice, list[str]]:
        """Return the method and M for a run, and a sentence for each change of M since the last."""
        selector, horizon = self._selector, self._horizon
        self._first_norm, self._done = norm, done
        if self._policy:
            choice = self._choose(self._policy, aim)
        else:
            choice = selector.choice(self._build, horizon.limited, selector.requested)
        changes, self._changes = self._changes, []
        return choice, changes

    def observe(self, norms: Sequence[float], aim: float) -> bool:
        """Tell whether to cut the run short for another M."""
        policy, selector, done = self._policy, self._selector, len(norms)
        if policy is None or done < self._next_look:
            return False
        before, now = norms[-2:]
        if now < before and now * (now / before) ** (2 * CHANGE) <= aim:
            self._next_look += TRIAL  # the run will end before a change could pay
            return False
        self._next_look = policy.first_look(self._horizon.columns)
        if selector.may_warn:
            self._next_look = min(self._next_look, _first_warning(policy))
        if done < self._next_look:
            return False

        self._next_look = done + 1 + done // 6
        run = self._progress(norms, aim)
        if best := policy.advice(run):
            self._wanted = best, run
        elif selector.may_warn and (message := _forewarning(policy, run)):
            selector.warn(message)
        return best is not None

    def finish(self, norms: Sequence[float], aim: float, products: int) -> None:
        """Note the end of a run, whether or not it has reached its aim."""
        if self._policy:
            self._work += len(norms) * self._policy.iteration
            if not self._wanted and (self._horizon.columns or self._horizon.solves):
                self._policy.record(self._progress(norms, aim), products)

    def second_try(self, cause: Breakdown, shortfall: float, done: int) -> int | None:
        """After a failure under an M of our choosing, go back to the first, and return `maxiter`.

        `shortfall` is the residual over the tolerance.
        """
        if cause.proven or cause.status is Status.STOPPED or done >= self._horizon.limit:
            return None
        if cause.status is Status.STAGNATED and shortfall > 10 and not cause.doubtful:
            return None  # the precision's limit is the same under any M
        if not self._goes_back(done):
            return None
        budget = SECOND_TRY * self._work / self._selector.first_iteration
        return min(self._horizon.limit, done + TRIAL + int(budget))

    def allowance(self, done: int) -> int:
        """Return the last iteration of a column that has met its tolerance, and goes on."""
        least = ANY_WORK / self._policy.iteration if self._policy else ANY_ITERATIONS
        return done + int(max(GOING_ON * done, least))

    def gives_up(self, done: int) -> bool:
        """When memory has run out under an M of our choosing, drop that M for good."""
        if went_back := self._goes_back(done):
            self._selector.abandon()
        return went_back

    def _choose(self, policy: Policy, aim: float) -> Choice:
        selector, horizon, build = self._selector, self._horizon, self._build
        if self._wanted:
            best, run = self._wanted
            self._change(policy, selector.prepare(best, run, build), run)
        elif selector.is_tiny:
            run = self._progress((), aim)
            self._change(policy, selector.exact_factor(run, build), run)
        self._wanted, self._next_look = None, TRIAL
        choice = selector.choice(build, horizon.limited)
        is_sure = policy.current.forecast.convergence.sure
        may_skip_trial = horizon.solves or horizon.columns or is_sure
        if may_skip_trial and not policy.first_look(horizon.columns):
            run = self._progress((), aim)
            self._change(policy, selector.prepare(policy.advice(run), run, build), run)
            choice = selector.choice(build, horizon.limited)
        return choice

    def _change(self, policy: Policy, change: Change, run: Progress) -> None:
        self._changes += [_drop_in_words(drop, self._done) for drop in change.dropped]
        if new := change.new:
            self._work += new.set_up
            if self._done:
                self._changes.append(_change_in_words(policy.current.M, new.M, self._done))
            policy.change(new, run)

    def _goes_back(self, done: int) -> bool:
        policy = self._policy
        if not policy or self._selector.requested is not AUTOMATIC or policy.current.M is AUTOMATIC:
            return False
        self._changes.append(_change_in_words(policy.current.M, AUTOMATIC, done))
        self._policy, self._horizon = None, self._horizon._replace(limited=True)
        return True

    def _progress(self, norms: Sequence[float], aim: float) -> Progress:
        left = self._horizon.limit - self._done - len(norms)
        return Progress([self._first_norm, *norms], aim, left, self._horizon.columns)


def _change_in_words(old: Preconditioner, new: Preconditioner, done: int) -> str:
    what = "was set up afresh" if old is new else f"changed from {old.name!r} to {new.name!r}"
    return f"M {what} after iteration {done:,}."


def _drop_in_words(dropped: Dropped, done: int) -> str:
    when = f" after iteration {done:,}" if done else ""
    return f"A set-up of M={dropped.M.name!r} was dropped{when}, since {dropped.reason}."


def _first_warning(policy: Policy) -> float:
    """Return the iterations of a run before which no warning is given."""
    return max(ITERATIONS, WORK / policy.iteration)


def _forewarning(policy: Policy, run: Progress) -> str | None:
    """Word the warning that a run makes no progress, and that no other M is in reach."""
    ahead, long = min(run.predicted, run.iterations_left), SOON / policy.iteration
    if run.done < _first_warning(policy) or ahead < max(STALLED * run.done, long):
        return None
    rivals = [other for other in policy.others if other.M is not policy.current.M and not other.had]
    for other in rivals:
        needs_few = run.wanted < FEW * other.forecast.rate and not other.M.direct
        if needs_few or other.cost(run) < SOON:
            return None

    M = policy.current.M
    if run.predicted < run.iterations_left:
        needed = f"about {_rounded(run.predicted)} more iterations"
    else:
        needed = f"more than the {run.iterations_left:,} iterations that maxiter leaves"
    costs = [
        f"M={other.M.name!r} would take as long as {_rounded(other.cost(run) / policy.iteration)}"
        for other in rivals
    ]
    remedies = [M.advice, "a preconditioner made for this problem as M", "a looser tolerance"]
    return (
        f"This solve will be slow. After {run.done:,} iterations under M={M.name!r}, its rate "
        f"predicts {needed}, and {' and '.join(costs) or 'no other M can be built'}. It goes "
        f"on. What may help: {'; '.join(filter(None, remedies))}"
    )


def _rounded(count: float) -> str:
    return f"{float(f'{count:.2g}'):,.0f}"
