"""Looks among a failed run's vectors for a direction along which f is flat or concave.

If A is singular and b lies outside its range, CG's residual falls to about that part of b. Then its
steps turn towards a null vector, and x grows without bound along it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from .. import arrays
from ..arrays import Array
from ..backends.sweep import Sweep
from ..methods.system import System
from ..preconditioners.contract import NULL_ROUNDINGS
from .setups import Setup


@dataclass
class Direction:
    """A unit vector d, measured against D: A's diagonal or, for an operator, about its norm."""

    d: Array
    D: Array
    #: ⟨d, Ad⟩/⟨d, Dd⟩ in roundings, and ⟨Ad, D⁻¹Ad⟩/⟨d, Dd⟩ likewise.
    curvature: float
    image: float

    @property
    def is_null(self) -> bool:
        return abs(self.curvature) <= NULL_ROUNDINGS and self.image <= 100 * NULL_ROUNDINGS

    @property
    def is_concave(self) -> bool:
        return self.curvature < -NULL_ROUNDINGS


def flat_or_concave(setup: Setup, x: Array) -> Direction | None:
    """Try the last run's correction and direction, what would start the next, and its end `x`.

    The next would start along Mr or, since M may leave null vectors out, D⁻¹r.
    """
    system, read, D = setup.system, setup.system.backend.read, _diagonal(setup)

    def candidates() -> Iterator[Array]:
        yield read(system.x)
        if system.direction:
            yield read(system.direction)
        yield read(system.r) / D
        yield preconditioned_residual(system)
        if x is not None:
            yield setup.place.take(x)

    return next(filter(None, (_tried(setup, d, D) for d in candidates())), None)


def is_null(setup: Setup, d: Array) -> bool:
    found = _tried(setup, d, _diagonal(setup))
    return found is not None and found.is_null


def sharpened(setup: Setup, null: Direction) -> Direction:
    """Take a step of inverse iteration, if M is close enough to A's inverse for that to help."""
    system = setup.system
    system.backend.write(system.r, null.D * null.d)
    better = _tried(setup, preconditioned_residual(system), null.D)
    return better if better and better.is_null and better.image < null.image else null


def preconditioned_residual(system: System) -> Array:
    def precondition(s: Sweep) -> None:
        s[system.x] = system.M @ system.r

    system.run((precondition,))
    return system.backend.read(system.x)


def _tried(setup: Setup, d: Array, D: Array) -> Direction | None:
    space, fixed, eps = setup.space, setup.problem.fixed, setup.system.eps
    d = fixed.on_free(d) if fixed else d
    if not 0 < (length := space.norm(d)) < math.inf:
        return None
    d = d / length
    Ad, Dd = setup.product(d), D * d
    dAd, dDd, image = space.inners((d, Ad), (d, Dd), (Ad, Ad / D))
    if not dDd > 0:
        return None
    found = Direction(d, D, dAd / dDd / eps, image / dDd / eps)
    return found if found.is_null or found.is_concave else None


def _diagonal(setup: Setup) -> Array:
    """Return D, for the scaled A."""
    space, place, xp = setup.space, setup.place, setup.place.xp
    if (survey := setup.problem.survey) is None:
        v = arrays.cast(space.random(setup.problem.A.rows, place) - 0.5, setup.dtype)
        return space.norm(setup.product(v)) / space.norm(v) or 1.0
    D = xp.abs(place.take(survey.diagonal))
    return xp.where(D > 0, D, xp.full_like(D, space.peak(D) or 1.0))
