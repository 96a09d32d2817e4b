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
    if features.matrix.stored <= features.matrix.size:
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

    def price(
        self, matrix: Matrix, survey: Survey, costs: Costs, large: bool, may_compile: bool
    ) -> None:
        M, self.prices = self.requested, Prices(costs)
        features = Features(matrix, survey, costs, self.prices.cg, large, may_compile)
        self._features = features
        # A named M may come to have a rival too: itself, set up afresh.
        if (M is AUTOMATIC or M.reuses or M.review) and (first := _candidate(M, features)):
            self.policy = Policy(first, partial(_rivals, features) if M is AUTOMATIC else list)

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

    def inherit(self, earlier: "Selector", build: Build) -> None:
        """Build on the M of a matrix with the same pattern, with a fresh one as its rival."""
        policy, features, M = self.policy, self._features, self.requested
        if M.reuses and M.direct:
            self._built[M] = build(M.build, earlier._built.get(M))
            return
        if not (policy and features and earlier.policy and earlier.policy.current.M.reuses):
            return
        old = earlier.policy.current
        fresh = next((replace(c) for c in earlier.policy.others if c.M is old.M), None)
        if fresh is None and (fresh := _candidate(old.M, features)):
            fresh.forecast.rate, fresh.wait = old.forecast.rate, old.last_work
        if fresh is None:
            return
        overdue = not old.M.direct and fresh.saved > fresh.forecast.set_up / 2
        stale = Candidate(old.M, replace(old.forecast, build=None), last_work=old.last_work)
        if self.builds(stale, build, None if overdue else earlier._built[old.M]):
            others = [other for other in policy.others if other.M is not old.M]
            self.policy = Policy(
                stale, lambda: others if overdue or old.M.direct else [*others, fresh]
            )
