"""An iterate with its true residual, and what is asked of it."""

import math
from dataclasses import dataclass

from ..arrays import Array
from ..controls import Controls
from .stopping import WINDOW

#: An error above this is worth a warning, if the tolerance was at most the second share of ‖b‖.
FAR_OFF, TIGHT = 0.01, 1e-4
#: Under `xtol`, a run gains at least this factor. Its first digits say little of the error.
TELLING = 1000


@dataclass(slots=True)
class Point:
    """An iterate, None for zero, with its true residual."""

    x: Array
    #: b − Ax and its norm, without the rounding in rows that fix a value; and the norm with it.
    r: Array
    norm: float
    whole_norm: float
    #: f(0) − f(x), which is ½⟨x, b + r⟩.
    decrease: float = 0.0
    #: ‖x‖, and the estimate of its relative error.
    size: float = 0.0
    error: float = math.nan
    #: If True, the residual is only the stored A's, and lasts only until a run begins.
    estimated: bool = False
    #: If True, x has met the `step_tolerance`.
    settled: bool = False

    def or_better(self, other: "Point") -> "Point":
        return other if other.norm < self.norm else self


class Tolerances:
    """Those of one b, whose x will be delivered in a precision of `eps`."""

    def __init__(self, controls: Controls, norm_b: float, eps: float) -> None:
        self._controls, self._has_fixed_rows = controls, False
        #: The second is the `norm` at zero, which the goal is relative to.
        self.norm_b = self.reference = norm_b
        #: For a point's `whole_norm`, and for its `norm`.
        self.tolerance = self.goal = controls.tolerance(norm_b)
        #: For a point's `error`, which is never less than x's own `rounding`.
        self.xtol, self.rounding = controls.xtol, eps / 2

    def allow_for_fixed_rows(self, first: Point, load: float, rest: float) -> None:
        """Take the other rows' norms: of b, and of the residual once the values are put in."""
        # The second is their right-hand side, unless the values cancel their load.
        reference = max(rest, load / 1000) or first.norm
        self.goal = min(self.tolerance, self._controls.tolerance(reference))
        self.reference, self._has_fixed_rows = reference or self.norm_b, True

    def aims(self, start: Point, first: bool) -> tuple[float, float]:
        """Return the residual that a run is to aim at, and the one that it will probably need."""
        aim = self.goal if first else self.goal / 2  # or rounding leaves it just short again
        if self.xtol is None:
            return aim, aim
        aim = min(aim, start.norm / TELLING)
        return aim, min(aim, self.xtol * self.reference / WINDOW)

    def is_close(self, point: Point) -> bool:
        return self.xtol is None or point.error <= self.xtol

    def is_done(self, point: Point) -> bool:
        """Tell whether no further run is called for."""
        return point.norm <= self.goal and self.is_close(point)

    def accepts(self, point: Point) -> bool:
        return point.settled or (point.whole_norm <= self.tolerance and self.is_done(point))

    def misleads(self, point: Point) -> bool:
        """Tell whether x is far off, though the caller had cause to expect that it is right."""
        return point.error > FAR_OFF and self.xtol is None and self.tolerance <= TIGHT * self.norm_b

    def figures(self, point: Point) -> str:
        words = f"residual {point.whole_norm:.3g}, tolerance {self.tolerance:.3g}"
        if self._has_fixed_rows:
            words += f"; apart from the fixed values, {point.norm:.3g} and {self.goal:.3g}"
        if not math.isnan(point.error):
            words += f"; estimated error in x {point.error:.2g}"
            words += "" if self.xtol is None else f", xtol {self.xtol:.3g}"
        return words
