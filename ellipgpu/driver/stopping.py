"""When a run ends for one column, and when its iterate is put by for the error's estimate."""

from enum import Enum, auto

#: An iterate is put by when the residual is about to come within this factor of its aim.
WINDOW = 10
#: A residual that rises to this many times its aim is no longer near it.
RELAPSE = 1000
#: A residual that grows by this factor has diverged.
BLOW_UP = 1e30


class Verdict(Enum):
    PUT_BY = auto()
    AT_AIM = auto()
    #: At the limit, or at a residual so small that the recurrence is past belief.
    SPENT = auto()
    DIVERGED = auto()


class StoppingTest:
    """It is given the recurrence's residual norms, on the scaled problem."""

    def __init__(self, first: float, aim: float, eps: float, done: int, limit: int) -> None:
        self._first, self._eps, self._past_belief = first, eps, first * eps / 8
        self._limit, self._half_way = limit, (done + limit) // 2
        self.aim, self._is_far = max(aim, self._past_belief), first > WINDOW * aim
        #: The last residual, and the next at that rate.
        self.norm = self.next = first

    def after(self, iteration: int, norm: float) -> Verdict | None:
        if not norm <= BLOW_UP * self._first:
            return Verdict.DIVERGED
        self.norm, self.next = norm, norm * min(1, norm / self.norm)
        if norm <= self._past_belief or iteration == self._limit:
            return Verdict.SPENT
        if norm <= self.aim:
            return Verdict.AT_AIM
        if not self._is_far:
            self._is_far = norm > RELAPSE * self.aim
        elif self.next <= WINDOW * self.aim:
            self._is_far = False
            return Verdict.PUT_BY
        elif iteration == self._half_way:  # the limit may come first
            return Verdict.PUT_BY
        return None

    @property
    def is_half_way(self) -> bool:
        return self.norm / self.aim <= self._first / self.norm

    def ask_for_a_digit(self) -> None:
        """If A is singular, the rounding of b may lie outside its range, and must be left."""
        self._past_belief = self._first * self._eps
        self.aim, self._is_far = max(self.norm / WINDOW, self._past_belief), False
