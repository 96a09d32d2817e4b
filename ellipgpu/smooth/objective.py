"""The caller's function: evaluated lazily, checked and counted."""

import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

from .. import arrays
from ..arrays import Array
from ..solution import Breakdown, Status

#: The caller's f or gradient.
Callee: TypeAlias = Callable[..., Array]


class Objective:
    """f and its gradient, on flat vectors."""

    def __init__(self, fun: Callee, jac: Callee | bool, x0: Array) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be a function, not {type(fun).__name__}")
        if jac is not True and not callable(jac):
            raise TypeError(f"jac must be a function, or True if fun returns both, not {jac!r}")
        self.dtype = arrays.dtype_of(x0, "x0")
        if self.dtype.kind == "c":
            raise TypeError("x0 is complex: pass the real and imaginary parts as unknowns")
        self.place, self.shape, self.size = arrays.place_of(x0), x0.shape, math.prod(x0.shape)
        if not self.size:
            raise ValueError("x0 is empty")
        x0 = arrays.cast(x0, self.dtype)
        arrays.require_finite(x0, "x0")
        self.start = Evaluation(self, self.place.xp.reshape(x0, (self.size,)))
        self._fun = arrays.as_called(fun)
        self._jac = arrays.as_called(jac) if callable(jac) else None
        #: The precision of x, and the least precision in which f is suspected to work.
        self.eps = self.inner_eps = arrays.epsilon(self.dtype)
        self.nfev = self.njev = 0
        #: The largest rounding error seen in f, and the size of its terms, which bounds it.
        self.noise, self.scale = 0.0, 0.0
        #: A value below this shows that f is unbounded.
        self.floor = -math.inf
        #: How many values and gradients were NaN or inf.
        self.non_finite = 0

    @property
    def evaluations(self) -> int:
        return self.nfev + self.njev

    @property
    def is_noisy(self) -> bool:
        """Whether f has shown rounding errors far beyond the precision of x."""
        return self.noise > 1e4 * self.eps * self.scale

    def shaped(self, x: Array) -> Array:
        """Return a copy of x for the caller."""
        return self.place.xp.reshape(arrays.copy(x), self.shape)

    def evaluate(self, point: "Evaluation", gradient: bool) -> None:
        """Fill in the point's value or its gradient; both, if they come together."""
        x = self.shaped(point.x)
        if not self._jac:
            both = self._fun(x)
            if not isinstance(both, tuple | list) or len(both) != 2:
                raise TypeError("with jac=True, fun must return the value and the gradient")
            point.known_g = self._gradient(both[1])
            point.known_f = self._value(both[0])
        elif gradient:
            point.known_g = self._gradient(self._jac(x))
        else:
            point.known_f = self._value(self._fun(x))

    def _value(self, result: Array) -> float:
        self.nfev += 1
        if isinstance(result, tuple) or math.prod(shape := getattr(result, "shape", ())) != 1:
            raise ValueError("fun must return one number (or a pair, with jac=True)")
        f = float(arrays.as_array(result, "f")[(0,) * len(shape)] if shape else result)
        if f < self.floor or f == -math.inf:
            raise Breakdown(Status.UNBOUNDED)
        self.non_finite += not math.isfinite(f)
        return f

    def _gradient(self, result: Array) -> Array:
        self.njev += 1
        g = arrays.as_array(result, "the gradient")
        if math.prod(g.shape) != self.size or arrays.working_dtype(g.dtype).kind == "c":
            raise ValueError(
                f"the gradient must be real, of x0's shape {tuple(self.shape)}, but is {g.dtype} "
                f"of shape {tuple(g.shape)}"
            )
        return self.place.xp.reshape(arrays.copy(self.place.take(g, self.dtype)), (self.size,))


class Evaluation:
    """An x, with its value `f` and its gradient `g`, each evaluated when it is first read."""

    def __init__(self, objective: Objective, x: Array) -> None:
        self.objective, self.x = objective, x
        self.known_f: float | None = None
        self.known_g: Array = None
        self._norm: float | None = None

    @property
    def f(self) -> float:
        if self.known_f is None:
            self.objective.evaluate(self, gradient=False)
        assert self.known_f is not None
        return self.known_f

    @property
    def g(self) -> Array:
        if self.known_g is None:
            self.objective.evaluate(self, gradient=True)
        return self.known_g

    @property
    def norm(self) -> float:
        """‖∇f‖₂."""
        if self._norm is None:
            self._norm = arrays.norm(self.g)
            self.objective.non_finite += not math.isfinite(self._norm)
        return self._norm

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.f) and math.isfinite(self.norm)

    @property
    def is_outside(self) -> bool:
        """Whether x is outside f's domain, where a formula for the gradient may still work.

        The value is looked at only once f has proved to have a boundary.
        """
        return bool(self.objective.non_finite) and not math.isfinite(self.f)

    @property
    def noise(self) -> float:
        """The size of f's rounding errors here."""
        return max(16 * self.objective.eps * abs(self.f), self.objective.noise)

    @property
    def doubt(self) -> float:
        """How large they may be, if f's terms cancel."""
        return max(self.noise, 16 * self.objective.inner_eps * self.objective.scale)


#: A method yields each new iterate, with ME's t, α and β if it has them.
Steps: TypeAlias = Iterator[tuple[Evaluation, tuple[float, ...]]]
