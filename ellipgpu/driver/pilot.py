"""Follows the policy through one column's solve: looks at the residuals, and changes M."""

import math
from contextlib import suppress

from ..controls import Controls
from ..preconditioners import AUTOMATIC
from ..solution import Breakdown, Status
from . import offers
from .columns import Column
from .policy import CHANGE, TRIAL, Course, Offer
from .stored import StoredSystem, is_unbuildable

#: On a small sparse A, no other M is built in the time of this many iterations.
LEAST_SET_UP = 30
#: A second try may do this many times the work that has been done.
SECOND_TRY = 2


class Pilot:
    def __init__(self, system: StoredSystem, column: Column, controls: Controls) -> None:
        self._system, self._column, self._controls = system, column, controls
        #: The length of the history at which to look next.
        self.next_look = math.inf
        #: Set when a run has been cut short for another M.
        self.wanted: Offer | None = None
        #: The work of this column's set-ups, and of its runs that have ended.
        self._work = 0.0
        self._first, self._start, self._aim = 0, 1.0, 0.0
        if system.unpriced and (column.after or controls.maxiter is not None):
            system.price()
        self._policy = system.policy
        # The last column may have gone back from the policy's M.
        if self._policy and self._policy.current.M is not system.source:
            system.use(self._policy.current.M, controls.narrate)
        self._choose_method()

    def _choose_method(self, *, stick_to_cme: bool = False) -> None:
        """A caller's `maxiter` must never buy less than that many iterations of `cme`."""
        system = self._system
        if system.inputs.automatic and system.costs and system.source.ours:
            costly = system.source.name in ("amg", "cholesky")
            limited = self._controls.maxiter is not None and not (costly and self._on_trial)
            products = self._policy.products if self._policy else math.inf
            cheaper = offers.cheaper_method(system.costs, system.source, products)
            if (method := "cme" if stick_to_cme or limited else cheaper) != system.method:
                system.start_over(method)
            if self._policy and not costly:
                self._policy.current.iteration = offers.iteration(system.costs, method)

    def begin(self, norm: float, aim: float) -> None:
        """Before a run from a residual of this norm, make whatever change is due."""
        if self.wanted:
            self._change(self.wanted, self._course())
        self.wanted, self._start, self._aim = None, norm, aim
        self._first = len(self._column.history)
        if self._policy and not self._policy.first_look(self._column.after):
            course = self._course()
            self._change(self._advice(course), course)
        if self._policy or self._system.unpriced:
            self.next_look = self._first + TRIAL

    def look(self) -> bool:
        """Tell whether to cut the run short."""
        if self._system.unpriced:  # most small solves end before any offer could pay
            if self._ends_within(LEAST_SET_UP):
                self.next_look += TRIAL
                return False
            self._system.price()
            self._policy = self._system.policy
        if self._ends_within(CHANGE):
            return False  # before a change has paid
        done = len(self._column.history)
        first_look = self._policy.first_look(self._column.after) if self._policy else math.inf
        if done < self._first + first_look:
            self.next_look = self._first + first_look
            return False
        course = self._course()
        self.next_look = done + 1 + course.done // 6
        self.wanted = self._advice(course)
        return self.wanted is not None

    def _ends_within(self, iterations: int) -> bool:
        before, now = self._column.history[-2:]
        return now < before and now * (now / before) ** iterations <= self._aim

    def end(self) -> None:
        """Note a run that has ended, whether or not it has reached its aim."""
        if not self._policy:
            return
        self._work += (len(self._column.history) - self._first) * self._policy.current.iteration
        if not self.wanted and (self._column.after or self._system.inputs.lasting):
            self._policy.record(self._course())
            self._policy.products = self._system.products

    def second_try(self, cause: Breakdown, shortfall: float) -> int | None:
        """After a failure under an M that "auto" chose, take up Jacobi and return its `maxiter`.

        `shortfall` is the residual over the tolerance.
        """
        system, done = self._system, len(self._column.history)
        limit = self._controls.limit(system.unknowns)
        if not self._on_trial or cause.proven or cause.status is Status.STOPPED or done >= limit:
            return None
        if cause.status is Status.STAGNATED and shortfall > 10 and not cause.doubtful:
            return None  # the precision's limit is the same under any M
        assert system.costs is not None
        self._take_up_jacobi()
        budget = SECOND_TRY * self._work / offers.iteration(system.costs, system.method)
        return min(limit, done + TRIAL + int(budget))

    def gives_up(self) -> bool:
        """When memory has run out under an M that "auto" chose, drop that M for good."""
        if not self._on_trial:
            return False
        self._system.discard(self._system.source)
        self._system.policy = None
        self._take_up_jacobi()
        return True

    @property
    def _on_trial(self) -> bool:
        return self._system.inputs.M is AUTOMATIC and self._system.source is not AUTOMATIC

    def _take_up_jacobi(self) -> None:
        self._note(self._system.source.name, AUTOMATIC.name)
        self._policy, self.next_look, self.wanted = None, math.inf, None
        self._system.use(AUTOMATIC, self._controls.narrate)
        self._choose_method(stick_to_cme=True)

    def _course(self) -> Course:
        history = self._column.history
        left = self._controls.limit(self._system.unknowns) - len(history)
        norms = [self._start, *history[self._first :]]
        return Course(norms, self._aim, left, self._column.after)

    def _advice(self, course: Course) -> Offer | None:
        policy, system = self._policy, self._system
        assert policy is not None
        offer = policy.advice(course)
        if offer is None or offer.firm:
            return offer
        assert system.costs is not None and system.matrix is not None
        system.require_unchanged()
        policy.others.remove(offer)
        with suppress(MemoryError):
            policy.others.append(firm := offers.firm_cholesky(system.costs, system.matrix))
            firm.saved = offer.saved
        return policy.advice(course)

    def _change(self, offer: Offer | None, course: Course) -> None:
        while offer and not self._take(offer, course):
            offer = self._advice(course)

    def _take(self, offer: Offer, course: Course) -> bool:
        """Build the offer's M and take it, or strike it off."""
        policy, system = self._policy, self._system
        assert policy is not None
        before = system.source
        system.require_unchanged()
        try:
            system.use(offer.M, self._controls.narrate, afresh=offer.M.name == before.name)
        except Exception as error:
            if not is_unbuildable(error):
                raise
            policy.others.remove(offer)
            system.use(before, self._controls.narrate)
            return False
        self._work += offer.set_up
        if self._column.history:
            self._note(before.name, offer.M.name)
        policy.change(offer, course)
        self._choose_method()
        return True

    def _note(self, old: str | None, new: str | None) -> None:
        what = "Multigrid coarsened afresh" if old == new else f"M changed from {old!r} to {new!r}"
        self._column.changes.append(f"{what} after iteration {len(self._column.history):,}.")
