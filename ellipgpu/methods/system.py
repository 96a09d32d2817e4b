"""What a method is given, and what it hands back to the driver."""

import math
from collections.abc import Generator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from ..arrays import epsilon
from ..backends.contract import Backend
from ..backends.sweep import IDENTITY, Expression, External, Identity, Linear, Stored, Vector
from ..backends.workspace import Part, Workspace
from ..scaling import Geometry, Scaling
from ..solution import Breakdown, Status
from ..space import Space


@dataclass(slots=True)
class Iteration:
    """`move` updates x and r; `measure` takes the products and the batch for the next move.

    The driver runs both as one sweep, tests the residual, and sends the batch back.
    """

    move: Part
    measure: Part
    geometry: Geometry | None = None


Recurrence: TypeAlias = Generator[Iteration, list[float], None]


class System(Workspace):
    """Ax = r, with all other vectors at zero unless `unset`, and A, M and r of moderate size.

    The driver does the shifting and scaling. Throughout, r is the residual: r = −∇f(x).
    """

    #: A pivot of no more than so many roundings has no digit left.
    ROUNDINGS = 32

    method = ""
    M: Linear = IDENTITY
    #: Set once a recurrence for Ap has drifted. Later runs for the same b do without one.
    drifted = False
    #: The vector along which the run is about to step, if it holds one.
    direction: Vector | None = None

    def __init__(
        self,
        backend: Backend,
        A: Linear,
        space: Space,
        scaling: Scaling,
        options: Mapping[str, float],
        definite: bool = True,
    ) -> None:
        super().__init__(backend, A, space)
        self.scaling, self.options = scaling, options
        #: If False, negative curvature is stepped through, as SciPy's `cg` does.
        self.definite = definite
        self.unknowns = space.total(A.rows)
        self.eps = epsilon(backend.dtype)
        self.x, self.r = self.vectors("x r", unset=True)  # each run sets or clears them

    def start_over(self, method: str, M: Linear) -> None:
        """Take this method and M. Sweeps and vectors were made for the last ones."""
        self.forget(x=self.x, r=self.r)
        self.method, self.M, self.form, A, backend = method, M, None, self.A, self.backend
        self.costly_preconditioner = self.space.any(not M.pointwise)
        self.maps = {"A": A, "M": M, "1/M": M.inverse or M}
        # Any other map expands into steps that hold numbers of its own.
        if isinstance(M, (Identity, Stored, External)) and not self.space.ranks.distributed:
            maps = (type(A), A.pointwise, type(M), M.pointwise, M.inverse is None)
            self.form = (method, type(backend), backend.dtype, A.rows, *maps)

    def preconditioned_residual(self) -> Expression:
        """Return a name for Mr, which ``s[name] = M @ r`` brings up to date.

        It has storage only if M is too costly to apply again wherever Mr is read.
        """
        if self.M.pointwise:
            return self.keep("Mr", lambda: self.M @ self.r)
        return self.vectors("Mr")[0]

    def measure(self, part: Part) -> list[float]:
        """Run a sweep that does not move x, and return its batch."""
        return self.finite(self.run(part))

    def finite(self, batch: list[float]) -> list[float]:
        if not math.isfinite(sum(batch)):
            raise Breakdown(Status.NON_FINITE)
        return batch

    def has_digits(self, pivot: float, scale: float) -> bool:
        return pivot > self.ROUNDINGS * self.eps * scale > 0

    def is_curved(self, pAp: float, scale: float = 0.0) -> bool:
        """Tell whether ⟨p, Ap⟩, which is what remains of terms of size `scale`, is positive."""
        return (pAp if self.definite else abs(pAp)) > self.eps * abs(scale)

    def check_curvature(self, pAp: float, scale: float = 0.0) -> None:
        if not self.is_curved(pAp, scale):
            self.finite([pAp])
            doubtful = pAp >= -math.sqrt(self.eps) * abs(scale)
            raise Breakdown(Status.NOT_POSITIVE_DEFINITE, doubtful=doubtful)

    def check_preconditioner(self, rMr: float) -> None:
        if (rMr <= 0 and self.definite) or rMr == 0:
            raise Breakdown(Status.INDEFINITE_PRECONDITIONER)

    def check_descent(self, rMr: float, zAz: float) -> None:
        """Stop unless both M, at the residual, and A, at z = Mr, are positive."""
        self.check_preconditioner(rMr)
        self.check_curvature(zAz)
