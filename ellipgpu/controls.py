"""When a run of `solve` or `minimize` stops, and who hears of its iterations."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from numbers import Real
from typing import SupportsFloat, TypeAlias

from .arrays import as_called
from .solution import Iterate

#: Told each iteration's number, the products so far, its residual norm and the tolerance.
#: Like a callback, it may raise StopIteration; unlike one, it costs no copy of x.
Observer: TypeAlias = Callable[[int, int, float, float], None]
#: Told, in a few words, what a solve or its set-up has come to.
Narrator: TypeAlias = Callable[[str], None]


def silent(words: str) -> None:
    """A narrator that no one hears."""


def check_choice(value: object, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}: choose from {', '.join(map(repr, choices))}")


def number(value: SupportsFloat, name: str) -> float:
    """Return a real scalar of any library as a float."""
    if not isinstance(value, (float, int, Real)) and getattr(value, "shape", None) != ():
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    return float(value)


def non_negative(value: SupportsFloat, name: str) -> float:
    if not (result := number(value, name)) >= 0:
        raise ValueError(f"{name} must be at least 0, but is {value}")
    return result


@dataclass(kw_only=True)
class Controls:
    rtol: float = 1e-5
    atol: float = 0.0
    xtol: float | None = None
    maxiter: int | None = None
    c: float = 0.0
    callback: Callable[[Iterate], object] | None = None
    observer: Observer | None = None
    narrate: Narrator = silent
    #: Whether StopIteration from the callback ends the solve in good order.
    stoppable: bool = True
    #: A solve that stagnates has converged all the same if a whole further run has moved x by
    #: less than this share of its norm.
    step_tolerance: float = 0.0
    #: Whether true residuals are to have more than double precision, where that is to be had.
    extended: bool = False

    def check(self) -> None:
        self.rtol, self.atol = non_negative(self.rtol, "rtol"), non_negative(self.atol, "atol")
        if self.xtol is not None:
            self.xtol = non_negative(self.xtol, "xtol")
        self.c = number(self.c, "c")
        if not math.isfinite(self.c):
            raise ValueError(f"c must be finite, but is {self.c}")
        if self.maxiter is not None:
            if non_negative(self.maxiter, "maxiter") % 1:
                raise ValueError(f"maxiter must be a whole number, but is {self.maxiter}")
            self.maxiter = int(self.maxiter)
        if self.callback is not None:
            if not callable(self.callback):
                raise TypeError(f"callback must be a function, not {type(self.callback).__name__}")
            self.callback = as_called(self.callback)

    def tolerance(self, norm: float) -> float:
        """Return the residual to stop at, for a right-hand side of this norm."""
        return max(self.atol, self.rtol * norm) if norm else self.atol

    def limit(self, n: int) -> int:
        """Return maxiter. SciPy's 10n is too few for the gradient methods when n is small."""
        return max(10 * n, 10_000) if self.maxiter is None else self.maxiter
