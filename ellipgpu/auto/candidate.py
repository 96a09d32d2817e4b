"""An M that "auto" may take, and what it is believed to cost."""

import math
from dataclasses import dataclass

from ..preconditioners import NONE, PRECONDITIONERS
from ..preconditioners.budget import Overrun
from ..preconditioners.contract import Features, Forecast, Preconditioner
from .progress import TRIAL, Progress

#: An M may have been left on a plateau. It is due again after this many times the work it has had:
#: a cheap one, and a costly one, which is the likelier to get over a plateau that both have met.
REVISIT, REVISIT_COSTLY = 20, 5


@dataclass(eq=False, slots=True)
class Candidate:
    """An M, with its forecast as experience has corrected it."""

    M: Preconditioner
    forecast: Forecast
    #: It is not considered before a run has done this much work.
    wait: float = 0.0
    #: What it would have saved in earlier solves.
    saved: float = 0.0
    #: Whether its M is at hand, and the work of the turns that it has had and lost.
    built: bool = False
    had: float = 0.0
    #: The work of the last run with it, and its products.
    last_work: float = 0.0
    last_products: int | None = None

    @property
    def products(self) -> float:
        """Those that a run with it is expected to take."""
        last = self.last_products
        return self.forecast.convergence.products if last is None else last

    @property
    def set_up(self) -> float:
        """The work that is still to be done before its turn."""
        return 0.0 if self.had else self.forecast.set_up

    @property
    def speculation(self) -> float:
        """The part of that which may be in vain. Once a factor has been counted, it is sure."""
        if not self.M.direct:
            return self.set_up
        return self.forecast.price if self.forecast.price < math.inf else 0.0

    @property
    def due(self) -> float:
        """The work of a run after which it is tried, whatever its forecast."""
        trial = TRIAL * self.forecast.iteration
        if self.set_up:
            return self.forecast.risk * self.set_up + trial
        return (REVISIT_COSTLY if self.M.costly else REVISIT) * max(self.had, trial)

    def work(self, digits: float) -> float:
        return math.ceil(digits / self.forecast.rate) * self.forecast.iteration

    def cost(self, run: Progress) -> float:
        """Return the work of a change to it and of all that follows, less what it has `saved`."""
        set_up, whole = self.forecast.risk * self.set_up, self.work(run.gained + run.wanted)
        return set_up - self.saved + self.work(run.wanted) + run.columns_left * whole

    def fits(self, run: Progress) -> bool:
        """Tell whether `maxiter` leaves room for a return to it."""
        turn = min(self.work(run.wanted), self.due)
        return not self.had or turn <= run.iterations_left * self.forecast.iteration

    def cap(self, ceiling: float) -> None:
        if self.speculation > ceiling:
            self._reprice(ceiling)

    def note_overrun(self, overrun: Overrun) -> None:
        """Doubling the price keeps all the attempts together within twice the last."""
        self._reprice(2 * overrun.needed)

    def _reprice(self, speculation: float) -> None:
        forecast = self.forecast
        set_up = forecast.set_up - self.speculation + speculation
        refinement = forecast.refinement
        if refinement and self.M.direct:
            refinement = refinement._replace(price=speculation)
        self.forecast = forecast._replace(set_up=set_up, refinement=refinement)


def candidate_of(M: Preconditioner, features: Features) -> Candidate | None:
    forecast = M.forecast(features) if M.forecast else None
    return Candidate(M, forecast) if forecast else None


def rivals_of(features: Features) -> list[Candidate]:
    """Return each M of the table that has a forecast for this A, and perhaps no M at all."""
    if features.stored <= features.size:
        return []  # Jacobi is exact, or the diagonal has a zero
    offered = [M for M in (*PRECONDITIONERS.values(), NONE) if features.large or not M.large_only]
    return [candidate for M in offered if (candidate := candidate_of(M, features))]


def ceiling_of(features: Features) -> float:
    """A hierarchy and an ordering take time linear in A's size, and seldom more than this."""
    return 1e8 * features.ranks.size + 150 * features.stored + 4500 * features.size
