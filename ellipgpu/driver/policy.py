"""When to change the preconditioner. It decides from counts alone, and knows of no matrix.

The rate of convergence predicts the work that remains. If another M would save more than its
set-up costs, over this column, those still to come and those before, then it is time to change.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..preconditioners import Preconditioner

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


@dataclass(eq=False)
class Offer:
    """An M, the work of building it and of an iteration, and the digits that one should gain."""

    M: Preconditioner
    set_up: float
    iteration: float
    gain: float
    #: A plateau may end at any time: a run is believed to need at most this many times its past.
    trust: float = 6
    #: If False, `set_up` is only a lower bound, since to find out has a price too.
    firm: bool = True
    #: It is not considered before a run has done this much work.
    wait: float = 0.0
    #: What it would have saved in earlier solves, and how often it has been left.
    saved: float = 0.0
    left: int = 0
    #: The work of the last run with it.
    last_work: float = 0.0

    def work(self, digits: float) -> float:
        return math.ceil(digits / self.gain) * self.iteration


class Course:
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


@dataclass
class Policy:
    current: Offer
    others: list[Offer]
    #: The iterations for a digit that the matrix itself shows the current M to need, and whether
    #: that is plain enough to act on with no trial.
    least: float = 0.0
    plain: bool = False
    #: The products that a run is expected to take.
    products: float = math.inf

    def remaining(self, course: Course) -> float:
        """Return the iterations that the run is believed to need still."""
        if course.done < TRIAL:
            certain = self.plain * self.least * (course.wanted - 2 * EASY_DIGITS + 1)
            return min(max(TRIAL, certain), course.iterations_left)
        predicted = SPEED_UP * course.wanted / max(course.rate, 1e-9)
        believed = min(predicted, self.current.trust * course.done)
        believed = max(believed, self.least * (course.wanted - EASY_DIGITS))
        return min(believed, course.iterations_left)

    def first_look(self, columns_left: int) -> float:
        """Return a number of iterations before which no offer can pay: 0, or at least `TRIAL`."""
        iteration, trust = self.current.iteration, self.current.trust
        # Each iteration that is done adds at most this many to what a change is believed to save.
        promise = trust + columns_left * (1 + trust)
        first = math.inf
        for offer in self.others:
            owed = (offer.set_up - offer.saved) / iteration
            if offer.wait > offer.saved:
                earliest = max(TRIAL, (offer.wait - offer.saved) / iteration)
            elif owed <= TRIAL * (1 + columns_left) or (self.plain and self.least):
                earliest = 0
            else:
                earliest = TRIAL if self.least else max(TRIAL, (owed + CHANGE) / promise)
            first = min(first, earliest)
        return first

    def advice(self, course: Course) -> Offer | None:
        """Return the offer to change to, if any."""
        spent = course.done * self.current.iteration
        ahead = self.remaining(course) * self.current.iteration
        wanted, whole = course.wanted, course.gained + course.wanted
        best, most = None, CHANGE * self.current.iteration if course.done else 0.0
        for offer in self.others:
            profit = offer.saved + ahead - offer.work(wanted) - offer.set_up
            profit += course.columns_left * (spent + ahead - offer.work(whole))
            if profit > most and spent + offer.saved >= offer.wait:
                best, most = offer, profit
        return best

    def record(self, course: Course) -> None:
        """Count a run that has ended. Its failure says nothing for an M that has lost before."""
        spent, gained = course.done * self.current.iteration, course.gained
        for offer in self.others:
            if offer.left and course.wanted:
                continue
            offer.saved = max(0.0, offer.saved + spent - offer.work(gained))
        if gained:
            self.current.gain, self.current.last_work = gained / course.done, spent

    def change(self, offer: Offer, course: Course) -> None:
        """Take the offer. The M that is left may have one more turn, at the rate that it showed."""
        old = replace(self.current, set_up=0.0, saved=0.0, wait=0.0, left=self.current.left + 1)
        if course.done < TRIAL or old.left > 1 or old.M.name == offer.M.name:
            old.gain = 0.0
        elif old.M.name == "jacobi":
            old.gain = course.rate / 2  # its first digits come easily
            old.wait = PATIENCE * (offer.set_up + offer.work(course.wanted))
        else:
            old.gain = course.wanted / max(self.remaining(course), 1)
        self.others = [other for other in (*self.others, old) if other is not offer and other.gain]
        for other in self.others:
            other.saved = 0.0
        self.current, self.least = offer, 0.0
