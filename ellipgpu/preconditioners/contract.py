"""What a preconditioner is built from, and what it tells "auto" of itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, Protocol, TypeAlias

from ..arrays import Array, Place
from ..backends.contract import Costs, Survey
from ..backends.sweep import External, Linear
from ..backends.workspace import Workspace
from ..controls import Narrator
from ..operators import Matrix, Operator, Sparse
from ..operators.sample import RowSample
from ..ranks import Ranks
from ..scaling import Scaling
from .budget import UNLIMITED, Budget

#: Against A's diagonal, a Rayleigh quotient of at most this many roundings is zero.
NULL_ROUNDINGS = 4


@dataclass(slots=True)
class Ingredients:
    """A, scaled: as the back end holds it and, unless it is an operator, entry by entry."""

    #: For the set-up's own products with A.
    workspace: Workspace
    scaling: Scaling
    matrix: Matrix | None
    survey: Survey | None
    #: Tells the caller what a long set-up is doing.
    narrate: Narrator
    #: False on the portable path, which a failed compiler leads to as well.
    may_compile: bool = False
    #: The caller did not ask for this M, so it is better refused than built poorly.
    optional: bool = False
    #: Whether A may be updated, and the same M as it was built for a matrix of A's pattern.
    lasting: bool = False
    earlier: Linear | None = None
    #: What a set-up on speculation is charged to.
    budget: Budget = UNLIMITED


class Fidelity(Enum):
    """How near a factor is to A, and so what Mr tells of the error that has the residual r."""

    #: It is A's own, in double precision. Mr is the error.
    EXACT = auto()
    #: It is in single precision. Mr may fall short along eigenvectors that are lost in that.
    ROUGH = auto()
    #: A has null vectors, and its diagonal was shifted. Along them, Mr is no error.
    SINGULAR = auto()
    #: A's eigenvalues run down into its rounding with no gap, so no digit of x is sure.
    BLURRED = auto()


class Factor(Protocol):
    """A Cholesky factor of a matrix A."""

    def solve(self, b: Array, /) -> Array:
        """Return A⁻¹b, for a vector or a block of columns."""

    def correlate(self, Z: Array, /) -> Array:
        """Return WZ for a block of columns, where WWᴴ = A⁻¹."""

    def log_determinant(self) -> float: ...


class Inverse(External):
    """An M that solves with a `factor` of A, which takes arrays at `place`."""

    def __init__(self, M: External, factor: Factor, place: Place, fidelity: Fidelity) -> None:
        super().__init__(M.rows, M.action)
        self.on_blocks = M.on_blocks
        self.factor, self.place, self.fidelity = factor, place, fidelity


#: It returns None if there is to be no M after all, and raises ValueError if A rules it out.
Builder: TypeAlias = Callable[[Ingredients], Linear | None]


@dataclass(slots=True)
class Features:
    """What a forecast is made from. Work is in the nominal nanoseconds of `costs`.

    All ranks must choose alike, so a forecast reads nothing of `matrix` that is one rank's alone.
    """

    matrix: Matrix
    survey: Survey
    costs: Costs
    #: Whether the problem is large enough for the fused kernels, and whether loops may be run.
    large: bool
    may_compile: bool = False
    #: Of the b that is being solved for.
    columns: int = 1
    #: The rows and the entries of the whole matrix.
    size: int = field(init=False)
    stored: int = field(init=False)
    #: The work of an iteration of CG under a diagonal M.
    iteration: float = field(init=False)

    def __post_init__(self) -> None:
        A = self.matrix
        self.size, self.stored = A.space.total(A.size), A.space.total(A.stored)
        self.iteration = self.costs.iteration(products=1, vectors=5, operations=8)

    @property
    def ranks(self) -> Ranks:
        return self.matrix.space.ranks

    @property
    def sample(self) -> RowSample | None:
        """None where a look at the rows would cost too much."""
        A = self.matrix
        return A.sampled(self.survey.diagonal) if self.large and isinstance(A, Sparse) else None

    def on_host(self) -> Sparse:
        self.matrix.check_unchanged()  # a callback may have run since the indices were checked
        return Sparse(self.matrix.on_host(), "A")


class Convergence(NamedTuple):
    """How far the rate of a run predicts the rest of it."""

    #: A run is believed to need `outlook` times the iterations that its rate predicts. But a
    #: plateau may end at any time, so never more than `plateau` times its past.
    outlook: float = 1.0
    plateau: float = 6.0
    #: The products for a digit that A's entries show it to need at least, and whether that is
    #: sure enough to act on with no trial.
    least: float = 0.0
    sure: bool = False
    #: The products that a run is expected to take.
    products: float = math.inf


class Refinement(NamedTuple):
    """Finds a better forecast than a guess. The exact one costs `price`."""

    refine: "Callable[[Budget], Forecast]"
    price: float = math.inf


class Forecast(NamedTuple):
    """The work of building an M and of an iteration under it, and the digits that one gains."""

    set_up: float
    iteration: float
    rate: float
    #: A set-up that may turn out to be in vain counts this many times.
    risk: float = 1.0
    convergence: Convergence = Convergence()
    #: Set while the figures are a guess.
    refinement: Refinement | None = None
    #: If set, this builds M from what the forecast has already found.
    build: Builder | None = None

    @property
    def price(self) -> float:
        """The work of finding the exact figures."""
        return self.refinement.price if self.refinement else math.inf


@dataclass(frozen=True, eq=False)
class Preconditioner:
    name: str | None
    build: Builder
    #: With a forecast it is a candidate for "auto", unless that returns None.
    forecast: Callable[[Features], Forecast | None] | None = None
    #: Once it is built: its true forecast, if that is news, and those of stronger set-ups of it.
    review: Callable[[Features, Linear], list[Forecast]] | None = None
    #: Whether to apply it costs several products, so that no application must be spent in vain.
    costly: bool = False
    #: Whether "auto" considers it for a large problem alone, as a small one is sooner factorised.
    large_only: bool = False
    #: Whether it is built from A's entries, which an operator does not show.
    needs_entries: bool = False
    #: Whether an update builds on the `earlier` one. Unless it is direct, it may then go stale.
    reuses: bool = False
    #: Whether it is A's inverse but for rounding, so that a solve takes only a few products.
    direct: bool = False
    #: What to try if a solve under it meets `maxiter`. By default, a stronger M.
    advice: str | None = None
    #: For one of the caller's own: its rows, if it tells them, and the operator, if it is one.
    size: int | None = None
    operator: Operator | None = None

    @property
    def ours(self) -> bool:
        """Those that we build are positive definite whenever A is, and follow a renumbering."""
        return self.size is None and self.operator is None


def without_entries(name: str | None) -> ValueError:
    return ValueError(
        f"M={name!r} needs the entries of A, which is an operator here. Use M='chebyshev', or "
        "pass an approximate inverse of your own"
    )
