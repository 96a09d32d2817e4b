"""All that is remembered of one system's choice: its candidates, and each M that has been built."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

from ..arrays import is_out_of_memory
from ..backends.contract import Costs, Survey
from ..backends.sweep import Linear
from ..native import CompileError
from ..operators import Changed, Matrix
from ..preconditioners import AUTOMATIC, NONE, PRECONDITIONERS
from ..preconditioners.contract import Builder, Features, Preconditioner
from .methods import Prices
from .policy import Candidate, Policy

#: The driver's: runs a builder on the stored system, and hands it the earlier M if there is one.
Build: TypeAlias = Callable[[Builder, Linear | None], Linear | None]


class Choice(NamedTuple):
    """What a run is made with. `M` was built from `source`, and may be None."""

    method: str
    source: Preconditioner
    M: Linear | None


def _candidate(M: Preconditioner, features: Features) -> Candidate | None:
    forecast = M.forecast(features) if M.forecast else None
    return Candidate(M, forecast) if forecast else None


def _rivals(features: Features) -> list[Candidate]:
    """Return each M of the table that has a forecast for this A, and perhaps no M at all."""
    if features.stored <= features.size:
        return []  # Jacobi is exact, or the diagonal has a zero
    offered = [M for M in (*PRECONDITIONERS.values(), NONE) if features.large or not M.compiles]
    return [candidate for M in offered if (candidate := _candidate(M, features))]


class Selector:
    """Until it has been told the costs, "auto" means `cme` under the M that was requested."""

    def __init__(self, method: str, M: Preconditioner) -> None:
        self._method, self.requested = method, M
        self._built: dict[Preconditioner, Linear | None] = {}
        self._features: Features | None = None
        self._reviewed: Linear | None = None
        self.prices: Prices | None = None
        #: None if M is never changed.
        self.policy: Policy | None = None
        #: A slow solve is told of once, and only under an M of our choosing.
        self.may_warn = M is AUTOMATIC

    def price(
        self, matrix: Matrix, survey: Survey, costs: Costs, large: bool, may_compile: bool
    ) -> None:
        M, self.prices = self.requested, Prices(costs)
        features = Features(matrix, survey, costs, self.prices.cg, large, may_compile)
        self._features = features
        # A named M may come to have a rival too: itself, set up afresh.
        if (M is AUTOMATIC or M.reuses or M.review) and (first := _candidate(M, features)):
            self.policy = Policy(first, partial(_rivals, features) if M is AUTOMATIC else list)

    def expect(self, columns: int) -> None:
        if self._features:
            self._features.columns = columns

    def choice(
        self, build: Build, limited: bool = False, M: Preconditioner | None = None
    ) -> Choice:
        """Return a method, with the policy's M or this one. `limited` means by a `maxiter`."""
        policy, prices = self.policy, self.prices
        M = M or (policy.current.M if policy else self.requested)
        if M not in self._built:
            self._built[M] = build(M.build, None)
        if policy and M is policy.current.M:
            self._review(policy)
        method = self._method_for(M, limited) if self._method == "auto" else self._method
        if policy and prices:
            policy.pace = 1 if method == "cg" else prices.cme / prices.cg
        return Choice(method, M, self._built[M])

    def _review(self, policy: Policy) -> None:
        M, built = policy.current.M, self._built[policy.current.M]
        if M.review and built and built is not self._reviewed and self._features:
            self._reviewed, forecasts = built, M.review(self._features, built)
            if forecasts:
                policy.current.forecast = forecasts[0]
                policy.others += [Candidate(M, stronger) for stronger in forecasts[1:]]

    def _method_for(self, M: Preconditioner, limited: bool) -> str:
        """A `maxiter` never buys less than that many iterations of `cme` under the M requested."""
        if self.prices is None or not M.ours:
            return "cme"
        if M.costly and (self.requested is AUTOMATIC or not limited):
            return "cg"  # which applies M no more often than it must
        products = self.policy.current.forecast.products if self.policy else math.inf
        return "cme" if limited else self.prices.cheaper(products)

    def builds(self, candidate: Candidate, build: Build, earlier: Linear | None = None) -> bool:
        """Build a candidate's M, unless it is being returned to. Tell whether it is to be had."""
        M = candidate.M
        try:
            if not candidate.left:
                self._built[M] = build(candidate.forecast.build or M.build, earlier)
        except Exception as error:
            rules_out = isinstance(error, ValueError | CompileError) or is_out_of_memory(error)
            if isinstance(error, Changed) or not rules_out:
                raise
            return False
        return True

    def abandon(self) -> None:
        """Drop the policy's M, and make no further change."""
        assert self.policy is not None
        del self._built[self.policy.current.M]
        self.policy = None

    def inherit(self, earlier: "Selector", build: Build, same_pattern: bool) -> None:
        """Start from what was learnt of the matrix that this one replaces."""
        policy, past, M = self.policy, earlier.policy, self.requested
        if M.direct:
            self._built[M] = build(M.build, earlier._built.get(M) if same_pattern else None)
        if M.direct or not (policy and past):
            return
        if same_pattern:
            _take_counts(policy, past)
        if not past.current.M.reuses or (M is AUTOMATIC and not self._still_pays(earlier)):
            return
        policy.stake = past.stake
        if same_pattern:
            self._build_on(past, earlier._built[past.current.M], build)
            return
        for other in policy.others:
            if other.M is past.current.M:  # it is taken with no trial, once its forecast is sure
                other.saved = other.forecast.set_up + past.stake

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
        old, untried = past.current, past.known
        others = [rival for rival in self.policy.others if rival.M in untried.keys() - {old.M}]
        if not old.M.direct:
            fresh = replace(untried[old.M]) if old.M in untried else _afresh(old, self._features)
            if fresh.saved > fresh.forecast.set_up / 2:
                base = None
            else:
                others.append(fresh)
        stale = Candidate(old.M, replace(old.forecast, build=None), last_work=old.last_work)
        if self.builds(stale, build, base):
            self.policy = Policy(stale, lambda: others, past.stake)


def _afresh(old: Candidate, features: Features) -> Candidate:
    """A fresh set-up is expected to do as well as the last one did."""
    fresh = _candidate(old.M, features)
    assert fresh is not None
    shown = replace(fresh.forecast, rate=old.forecast.rate, risk=1, refine=None)
    return Candidate(old.M, shown, wait=old.last_work)


def _take_counts(policy: Policy, past: Policy) -> None:
    """A direct M's forecast follows from the pattern alone, so what it has found still holds."""
    known = past.known | {past.current.M: past.current}
    for other in policy.others if past.known else ():
        if other.M.direct and other.M in known:
            found = known[other.M].forecast
            refine = found.refine and other.forecast.refine
            other.forecast = replace(found, build=None, refine=refine)
