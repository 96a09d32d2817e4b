"""The arguments of one solve, checked."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

from ..arrays import as_called
from ..solution import Iterate

#: Told each iteration's number, the products so far, its residual norm and the tolerance.
#: Like a callback, it may raise StopIteration; unlike one, it costs no copy of x.
Observer: TypeAlias = Callable[[int, int, float, float], None]


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}: choose from {', '.join(map(repr, choices))}")


def number(value: Any, name: str, least: float = -math.inf) -> float:
    """Return a real scalar of any library as a float."""
    if not isinstance(value, Real) and getattr(value, "shape", None) != ():
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    if not (math.isfinite(result := float(value)) and result >= least):
        bound = f" and at least {least:g}" if least > -math.inf else ""
        raise ValueError(f"{name} must be finite{bound}, but is {value}")
    return result


@dataclass(kw_only=True)
class Request:
    rtol: float = 1e-5
    atol: float = 0.0
    maxiter: int | None = None
    c: float = 0.0
    callback: Callable[[Iterate], object] | None = None
    observer: Observer | None = None
    #: Whether StopIteration from the callback ends the solve in good order.
    stoppable: bool = True

    def check(self) -> None:
        self.rtol, self.atol = number(self.rtol, "rtol", 0), number(self.atol, "atol", 0)
        self.c = number(self.c, "c")
        if self.maxiter is not None:
            if (count := number(self.maxiter, "maxiter", 0)) % 1:
                raise ValueError(f"maxiter must be a whole number, but is {self.maxiter}")
            self.maxiter = int(count)
        if self.callback is not None:
            if not callable(self.callback):
                raise TypeError(f"callback must be a function, not {type(self.callback).__name__}")
            self.callback = as_called(self.callback)

    def limit(self, n: int) -> int:
        """Return maxiter. SciPy's 10n is too few for the gradient methods when n is small."""
        return max(10 * n, 10_000) if self.maxiter is None else self.maxiter
