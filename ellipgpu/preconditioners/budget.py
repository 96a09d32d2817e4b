"""Limits the work of a set-up that may turn out to be in vain."""

import math


class Overrun(Exception):
    """A set-up was abandoned. It `needed` at least this much work."""

    def __init__(self, needed: float) -> None:
        super().__init__(needed)
        self.needed = needed


class Budget:
    """Work is in nominal nanoseconds. A step is priced from its counts, before it is taken."""

    def __init__(self, limit: float) -> None:
        self.limit, self._spent = limit, 0.0

    @property
    def is_limited(self) -> bool:
        return self.limit < math.inf

    def charge(self, work: float) -> None:
        if self._spent + work > self.limit:
            raise Overrun(self._spent + work)
        if self.is_limited:
            self._spent += work


UNLIMITED = Budget(math.inf)
