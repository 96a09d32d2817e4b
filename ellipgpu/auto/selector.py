"""All that is remembered of one system's choice: its candidates, and each M that has been built."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

from ..arrays import is_out_of_memory
from ..backends.contract import Costs
from ..backends.sweep import Linear
from ..native import CompileError
from ..operators import Changed, Dense
from ..preconditioners import AUTOMATIC, DIRECT, build_exact
from ..preconditioners.budget import UNLIMITED, Budget, Overrun
from ..preconditioners.contract import Builder, Features, Fidelity, Inverse, Preconditioner
from .candidate import Candidate, candidate_of, ceiling_of, rivals_of
from .policy import EASY_DIGITS, Policy
from .progress import Progress

#: Runs a builder on the stored problem, with the earlier M if there is one.
Build: TypeAlias = Callable[[Builder, Linear | None], Linear | None]

#: The products that `cme` loses to its first plane, its further vectors and its last step, and the
#: sweeps that it loses to binding more programs.
OPENING, BINDING = 4, 8
#: Up to so many rows, a factor takes about a millisecond at most.
TINY_SPARSE, TINY_DENSE = 250, 500


class Choice(NamedTuple):
    """What a run is made with. `M` was built from `source`, and may be None."""

    method: str
    source: Preconditioner
    M: Linear | None


class Dropped(NamedTuple):
    """An M whose set-up came to nothing."""

    M: Preconditioner
    reason: str
    may_return: bool = False


class Change(NamedTuple):
    """The candidate that has been built and is to be taken, if any, and those that were not."""

    new: Candidate | None
    dropped: list[Dropped]


def _reason(error: Exception) -> str:
    """Word why a set-up has failed, or raise the error if that does not excuse it."""
    if is_out_of_memory(error):
        return "there was too little memory"
    if isinstance(error, CompileError):
        return "its kernels did not compile"
    if isinstance(error, ValueError) and not isinstance(error, Changed):
        return "A does not suit it"
    raise error


def _cme_iteration(costs: Costs) -> float:
    return costs.iteration(products=2, vectors=8, operations=42)


def _cheaper_method(features: Features, products: float) -> str:
    """Choose for a run of this many products under a diagonal M."""
    saving = features.iteration - _cme_iteration(features.costs) / 2
    overhead = OPENING * features.iteration + BINDING * features.costs.sweep
    return "cme" if saving * products > overhead else "cg"


class Selector:
    """With no `features` to forecast from, "auto" means `cme` under the M that was requested."""

    def __init__(self, method: str, M: Preconditioner, features: Features | None) -> None:
        self._method, self.requested, self._features = method, M, features
        self._built: dict[Preconditioner, Linear | None] = {}
        self._reviewed: dict[Preconditioner, Linear] = {}
        #: A slow solve is told of once, and only under an M of our choosing.
        self.may_warn = M is AUTOMATIC
        #: Whether the caller has asked for this matrix's `factor`.
        self._is_factor_wanted = False
        #: None if M is never changed. A named M may have a rival too: itself, set up afresh.
        self.policy: Policy | None = None
        may_change = M is AUTOMATIC or M.reuses or M.review
        if features and may_change and (first := candidate_of(M, features)):
            rivals = partial(rivals_of, features) if M is AUTOMATIC else list
            self.policy = Policy(first, rivals, ceiling_of(features))

    @property
    def is_on_trial(self) -> bool:
        """Whether M may yet change, and no run has shown how well it does."""
        return self.policy is not None and not self.policy.runs

    @property
    def is_tiny(self) -> bool:
        """Whether a factor costs next to nothing, and so is worth its accuracy in any case."""
        assert self._features is not None
        is_dense = isinstance(self._features.matrix, Dense)
        return self._features.size <= (TINY_DENSE if is_dense else TINY_SPARSE)

    @property
    def first_iteration(self) -> float:
        """The work of an iteration of `cme` under the M that "auto" begins with."""
        assert self._features is not None
        return _cme_iteration(self._features.costs)

    def expect(self, columns: int) -> None:
        """Note how many columns b has, for the forecasts that are still to be made."""
        if self._features:
            self._features.columns = columns

    def choice(
        self, build: Build, limited: bool = False, M: Preconditioner | None = None
    ) -> Choice:
        """Return a method, with the policy's M or this one. `limited` means by a `maxiter`."""
        policy, features = self.policy, self._features
        M = M or (policy.current.M if policy else self.requested)
        if M not in self._built:
            self._built[M] = build(M.build, None)
        if policy and M is policy.current.M:
            self._review(policy)
        method = self._method_for(M, limited) if self._method == "auto" else self._method
        if policy and features:
            policy.pace = 1 if method == "cg" else self.first_iteration / features.iteration
        return Choice(method, M, self._built[M])

    def prepare(self, best: Candidate | None, run: Progress, build: Build) -> Change:
        """Build the `best` candidate's M or, if that fails, the next one's."""
        policy, dropped = self.policy, []
        assert policy is not None
        while best and (drop := self._try_build(best, build, policy.budget(best, run))):
            dropped.append(drop)
            if not drop.may_return:
                policy.rule_out(best)
            best = policy.advice(run)
        return Change(best, dropped)

    def exact_factor(self, run: Progress, build: Build) -> Change:
        """Build the direct M, unless the run wants only the easy digits. Take it if it is exact.

        On a singular A it would be no more accurate than an iteration, and add null vectors to x.
        """
        assert self.policy is not None
        if round(run.wanted) <= EASY_DIGITS:
            return Change(None, [])
        untried = (other for other in self.policy.others if other.M not in self._built)
        if (factor := next((other for other in untried if other.M.direct), None)) is None:
            return Change(None, [])
        if drop := self._try_build(factor, build):
            self.policy.rule_out(factor)
            return Change(None, [drop])
        factor.built, M = True, self._built[factor.M]
        if isinstance(M, Inverse) and M.fidelity is Fidelity.EXACT:
            return Change(factor, [])
        return Change(None, [Dropped(factor.M, "it is not exact", may_return=True)])

    def factor(self, build: Build) -> Inverse:
        """Return A's own factor in double precision, which is built once, or raise ValueError."""
        self._is_factor_wanted = True
        return self._keep_factor(build, self._built.get(DIRECT))

    def _keep_factor(self, build: Build, earlier: Linear | None) -> Inverse:
        """Solves use it from now on, unless the caller has named another M, or a method."""
        M = self._built.get(DIRECT)
        if not (isinstance(M, Inverse) and M.fidelity is Fidelity.EXACT):
            M = self._built[DIRECT] = build(build_exact, earlier)
        assert isinstance(M, Inverse) and self._features
        if self.requested in (AUTOMATIC, DIRECT):
            current = candidate_of(DIRECT, self._features)
            assert current is not None
            self.policy = Policy(current, list)
        return M

    def keep_quiet(self) -> None:
        self.may_warn = False

    def warn(self, message: str) -> None:
        self.keep_quiet()
        warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _review(self, policy: Policy) -> None:
        M, built = policy.current.M, self._built[policy.current.M]
        if M.review and built and built is not self._reviewed.get(M) and self._features:
            self._reviewed[M], forecasts = built, M.review(self._features, built)
            if forecasts:
                policy.current.forecast = forecasts[0]
                policy.others += [Candidate(M, stronger) for stronger in forecasts[1:]]

    def _method_for(self, M: Preconditioner, limited: bool) -> str:
        """A `maxiter` never buys less than that many iterations of `cme` under the M requested."""
        if self._features is None or not M.ours:
            return "cme"
        if M.costly and (self.requested is AUTOMATIC or not limited):
            return "cg"  # which applies M no more often than it must
        products = self.policy.current.products if self.policy else math.inf
        return "cme" if limited else _cheaper_method(self._features, products)

    def _try_build(
        self,
        candidate: Candidate,
        build: Build,
        budget: Budget = UNLIMITED,
        earlier: Linear | None = None,
    ) -> Dropped | None:
        """Build a candidate's M, unless that has been done. Return what prevented it."""
        builder = candidate.forecast.build or candidate.M.build
        try:
            if not candidate.built:
                M = build(lambda given: builder(replace(given, budget=budget)), earlier)
                self._built[candidate.M] = M
        except Overrun as overrun:
            candidate.note_overrun(overrun)
            return Dropped(candidate.M, "it cost too much", may_return=True)
        except Exception as error:
            return Dropped(candidate.M, _reason(error))
        return None

    def abandon(self) -> None:
        """Drop the policy's M, and make no further change."""
        assert self.policy is not None
        del self._built[self.policy.current.M]
        self._reviewed.clear()
        self.policy = None

    def inherit(self, earlier: "Selector", build: Build, same_pattern: bool) -> None:
        """Start from what was learnt of the matrix that this one replaces."""
        policy, past, M = self.policy, earlier.policy, self.requested
        factor = earlier._built.get(DIRECT) if same_pattern else None
        if earlier._is_factor_wanted and factor:
            with suppress(ValueError, MemoryError):  # it is raised again if the factor is asked for
                self._keep_factor(build, factor)
            if self.policy is not policy:
                return
        if M.direct:
            self._built[M] = build(M.build, factor)
        if M.direct or not (policy and past):
            return
        if same_pattern:
            _take_counts(policy, past)
        if not past.current.M.reuses or (M is AUTOMATIC and not self._still_pays(earlier)):
            return
        policy.stake = past.stake
        if first := past.known.get(AUTOMATIC):  # so that it is returned to for what it has shown
            policy.current.forecast = policy.current.forecast._replace(rate=first.forecast.rate)
        if same_pattern:
            self._build_on(past, earlier._built[past.current.M], build)
            return
        for other in policy.others:
            if other.M is past.current.M:  # it is taken with no trial, once its forecast is sure
                other.saved = other.forecast.risk * other.set_up + past.stake

    def _still_pays(self, earlier: "Selector") -> bool:
        """Tell whether as many solves as the last matrix saw would repay its M again."""
        past, now, then = earlier.policy, self._features, earlier._features
        assert past and now and then
        if now.sample and now.sample.damped and not (then.sample and then.sample.damped):
            return False
        return past.stake * max(past.runs, 1) >= past.current.forecast.set_up / 2

    def _build_on(self, past: Policy, base: Linear | None, build: Build) -> None:
        """Update the earlier M. One that may go stale has a fresh set-up as its rival."""
        assert self.policy and self._features
        old = past.current
        untried = {M: other for M, other in past.known.items() if not other.had}
        others = [rival for rival in self.policy.others if rival.M in untried.keys() - {old.M}]
        if first := past.known.get(AUTOMATIC):
            others.append(replace(first, saved=0.0))
        if not old.M.direct:
            fresh = replace(untried[old.M]) if old.M in untried else _afresh(old, self._features)
            if fresh.saved > fresh.forecast.set_up / 2:
                base = None
            else:
                others.append(fresh)
        stale = Candidate(old.M, old.forecast._replace(build=None), last_work=old.last_work)
        if not self._try_build(stale, build, earlier=base):
            self.policy = Policy(stale, lambda: others, past.ceiling, past.stake)


def _afresh(old: Candidate, features: Features) -> Candidate:
    """A fresh set-up is expected to do as well as the last one did."""
    fresh = candidate_of(old.M, features)
    assert fresh is not None
    shown = fresh.forecast._replace(rate=old.forecast.rate, risk=1, refinement=None)
    return Candidate(old.M, shown, wait=old.last_work)


def _take_counts(policy: Policy, past: Policy) -> None:
    """A direct M's forecast follows from the pattern alone, so what it has found still holds."""
    known = past.known | {past.current.M: past.current}
    for other in policy.others if past.known else ():
        if other.M.direct and other.M in known:
            found, ours = known[other.M].forecast, other.forecast.refinement
            refinement = found.refinement and ours and ours._replace(price=found.price)
            other.forecast = found._replace(build=None, refinement=refinement)
