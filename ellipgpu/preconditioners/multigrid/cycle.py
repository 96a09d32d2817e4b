"""The V-cycle, as steps of a sweep on any back end."""

from typing import NamedTuple, TypeAlias

from ...backends.sweep import IDENTITY, Expression, Linear, Sweep, Vector
from ...native.kernels import Integers
from ..chebyshev import Chebyshev
from ..contract import Ingredients
from .device.algebra import Compressed
from .repeated import Transfer

#: What an update needs of a step down that was taken on the host, or on the device: there, P.
Kept: TypeAlias = Transfer | Compressed


class Matrices(NamedTuple):
    """A coarse level's, as the back end stores them: with no exchange between ranks."""

    A: Linear
    R: Linear
    P: Linear


class Level(NamedTuple):
    """A smoother, which holds the level's A, and the maps from and to the level above."""

    smoother: Chebyshev
    #: Those of A, on this rank.
    entries: int
    restrict: Linear = IDENTITY
    prolong: Linear = IDENTITY
    #: What an update builds on, if one may follow.
    reusable: tuple[Matrices, Kept] | None = None


def smoother(A: Linear, D: Linear, share: float) -> Chebyshev:
    """DA has no eigenvalue above 1, so every error shrinks, and the cycle is positive definite.

    Levels with a small `share` of the finest one's rows afford more steps, which keep the
    iterations from growing with the depth.
    """
    if share == 1:
        return Chebyshev(A, D, upper=1.0, steps=2, ratio=10)
    if share > 0.1:
        return Chebyshev(A, D, upper=1.0, steps=2, ratio=7)
    return Chebyshev(A, D, upper=1.0, steps=4, ratio=20)


class VCycle(Linear):
    """One V-cycle from zero. The same polynomial smooths before and after, so it is symmetric."""

    def __init__(
        self, levels: list[Level], coarsest: Linear, scale: Linear, order: Integers | None
    ) -> None:
        self.rows, self.levels, self.coarsest = levels[0].smoother.rows, levels, coarsest
        #: S, where the coarse levels are those of SAS.
        self.scale = scale
        #: The back end's numbering, which the levels follow.
        self.order = order

    @staticmethod
    def before(given: Ingredients) -> "VCycle | None":
        """Return the cycle of an earlier matrix with the same pattern, if there is one."""
        return given.earlier if isinstance(given.earlier, VCycle) else None

    @property
    def entries(self) -> int:
        """Those of the levels' matrices that a cycle multiplies by, on this rank."""
        return sum(2 * level.smoother.steps * level.entries for level in self.levels)

    @property
    def host_steps(self) -> list[tuple[Matrices, Transfer]]:
        """The steps down that an update may repeat on the host. They follow the device's."""
        steps = (level.reusable for level in self.levels if level.reusable)
        return [(stored, kept) for stored, kept in steps if isinstance(kept, Transfer)]

    @property
    def device_steps(self) -> list[tuple[Matrices, Compressed]]:
        steps = (level.reusable for level in self.levels if level.reusable)
        return [(stored, kept) for stored, kept in steps if isinstance(kept, Compressed)]

    def trace(self, s: Sweep, out: Vector, v: Vector) -> None:
        s[out] = self._cycle(s, 0, v)

    def _cycle(self, s: Sweep, depth: int, b: Vector) -> Expression:
        if depth and not b.size:
            return b  # this rank has left the deeper levels to others
        if depth + 1 == len(self.levels):
            return self.coarsest @ b
        S = IDENTITY if depth else self.scale
        smoother, below = self.levels[depth].smoother, self.levels[depth + 1]
        x = s.let(smoother.improve(s, b, None))
        correction = self._cycle(s, depth + 1, s.let(below.restrict @ (S @ (b - smoother.A @ x))))
        return smoother.improve(s, b, s.let(x + S @ (below.prolong @ correction)))
