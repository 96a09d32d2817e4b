"""Finds out why a solve fell short, and says what to try."""

import math
from collections.abc import Sequence
from enum import Enum, auto

from .. import arrays
from ..arrays import Array
from ..operators import Function, Matrix, Sparse
from ..solution import Breakdown, Status
from .decision import Point, Tolerances
from .residual import TrueResidual
from .setups import Setup

STOPPED = "the callback stopped the solve"


def diagnose(
    setup: Setup, residual: TrueResidual, point: Point, cause: Breakdown, history: Sequence[float]
) -> Breakdown:
    """Return the deepest cause that a look at A can find, in words."""
    status = cause.status
    if cause.cause or not setup.problem.inputs.strict:
        return cause
    if status is Status.NON_FINITE:
        return Breakdown(status, _non_finite_source(setup, point.r, point.norm))
    if status is Status.STOPPED:
        return Breakdown(status, STOPPED)
    if residual.tolerances.is_done(point):
        rounding = "only the rounding in rows that fix a value is left. Use rtol, with atol = 0"
        return Breakdown(Status.STAGNATED, rounding)
    if point.norm <= residual.tolerances.goal:
        return _short_of_xtol(setup, residual, status, history)
    if status is Status.INDEFINITE_PRECONDITIONER and setup.in_use.source.ours:
        status = Status.NOT_POSITIVE_DEFINITE
    found = _from_diagonal(setup, point.r)
    v = arrays.cast(arrays.ldexp(point.r, -math.frexp(point.norm)[1]), setup.dtype)
    found = found or _from_probe(setup, v, status)
    return found or Breakdown(status, _advice(setup, residual, status, history))


def _short_of_xtol(
    setup: Setup, residual: TrueResidual, status: Status, history: Sequence[float]
) -> Breakdown:
    """The residual is met, so whatever broke down did so on little more than its rounding."""
    if status is Status.MAX_ITERATIONS:
        return Breakdown(status, _advice(setup, residual, status, history))
    double = ", or use double precision" * (residual.tolerances.rounding > 1e-10)
    words = (
        "the residual meets its tolerance, but the error in x cannot be shown to meet xtol at the "
        f"limit of {residual.delivered} precision for this problem. Loosen xtol{double}"
    )
    return Breakdown(Status.STAGNATED, words)


class Obstacle(Enum):
    """What has kept `auto` from bringing an x that is far off any closer."""

    PRECISION = auto()
    MAXITER = auto()
    LENGTH = auto()
    CALLBACK = auto()

    @classmethod
    def of(cls, cause: Breakdown | None, is_limit_ours: bool) -> "Obstacle":
        if cause and cause.status is Status.MAX_ITERATIONS:
            return cls.LENGTH if is_limit_ours else cls.MAXITER
        return cls.CALLBACK if cause and cause.status is Status.STOPPED else cls.PRECISION


def remedy_for(setup: Setup, tolerances: Tolerances, obstacle: Obstacle | None) -> str:
    """Say what to do about an x that is far off. With no `obstacle`, nothing has been tried."""
    may_factorise = isinstance(setup.problem.symmetric, Matrix) and not setup.in_use.source.direct
    factor = ". If A can be factorised, M='cholesky' gets there in a few iterations" * may_factorise
    match obstacle:
        case Obstacle.PRECISION if tolerances.rounding > 1e-10:
            return "Single precision allows it to come no closer. Use double precision"
        case Obstacle.PRECISION:
            return "Double precision allows it to come no closer. Make A less ill-conditioned"
        case Obstacle.MAXITER:
            return f"It had come no closer at maxiter. Raise that{factor}"
        case Obstacle.LENGTH:
            return f"The way closer is long. Pass xtol=1e-4, say, to go on all the same{factor}"
        case Obstacle.CALLBACK:
            return "The callback stopped the solve before it had come closer"
    return f"Pass xtol=1e-4, say, to go on until x is that close{factor}"


def _non_finite_source(setup: Setup, r: Array, norm: float) -> str:
    problem = setup.problem
    operators = problem.inputs.operators[::-1] if math.isfinite(norm) else [problem.given]
    suspects = [op for op in operators if isinstance(op, Function)]
    if not suspects:
        return f"a product overflowed {setup.dtype}. Scale the rows and columns of A"
    if len(suspects) > 1:
        (M, A), v = suspects, arrays.cast(r / norm, setup.dtype)
        peaks = {M: arrays.peak(M.product(v)), A: arrays.peak(setup.product(v))}
        suspects = [op for op in suspects if not math.isfinite(peaks[op])] or suspects
    return f"{' or '.join(op.name for op in suspects)} returned NaN or inf. Check that operator"


def _from_diagonal(setup: Setup, r: Array) -> Breakdown | None:
    if (survey := setup.problem.survey) is None:
        return None
    space, xp, diagonal = setup.space, setup.place.xp, setup.place.take(survey.diagonal)
    negative = space.least(diagonal) < 0
    if negative and space.least(-diagonal) >= 0:  # an empty row has no sign
        cause = "its diagonal is negative. If it is negative definite, negate A and b"
    elif negative:
        cause = "its diagonal has a negative entry. Use a solver for indefinite systems, as MINRES"
    elif space.any(xp.any((diagonal == 0) & (r != 0))):
        cause = (
            "its diagonal has a zero, so it is singular or indefinite. If it is singular, b must "
            "lie in its range"
        )
    else:
        return None
    message = f"A is not positive definite, and f has non-positive curvature: {cause}"
    return Breakdown(Status.NOT_POSITIVE_DEFINITE, message)


def _from_probe(setup: Setup, v: Array, status: Status) -> Breakdown | None:
    """Look at A on the plane of v and Av, where it is the 2 × 2 matrix [[a, c], [b, d]]."""
    A, space, eps = setup.problem.symmetric, setup.space, setup.system.eps
    unseen = status in (Status.MAX_ITERATIONS, Status.DIVERGED) and not setup.in_use.choice.M
    if isinstance(A, Matrix) and not unseen:
        return None

    product = setup.product
    v = v / space.norm(v)
    Av = product(v)
    a = space.inner(v, Av)
    w = Av - a * v
    if not (b := space.norm(w)) > 0.01 * math.sqrt(eps) * abs(a):
        return None if a else Breakdown(Status.NOT_POSITIVE_DEFINITE, _flat(setup))
    w = w / b
    Aw = product(w)
    b, c, d = (space.inner(*pair) for pair in ((w, Av), (v, Aw), (w, Aw)))
    scale = max(space.norm(Av), space.norm(Aw))
    if abs(b - c) > math.sqrt(eps) * scale and isinstance(A, Function):
        cause = (
            f"A is not symmetric (Hermitian): for two unit vectors, ⟨w, Av⟩ and ⟨Aw, v⟩ differ by "
            f"{abs(b - c) / scale:.1e} of ‖A‖. Use a solver for unsymmetric systems, as GMRES"
        )
        return Breakdown(Status.NOT_SYMMETRIC, cause)
    if unseen and min(a, d, (a * d - b * c) / scale) <= 2 * eps * scale:
        return Breakdown(Status.NOT_POSITIVE_DEFINITE, _flat(setup))
    return None


def outside_range(setup: Setup, share: float) -> str:
    single = "; if A is only ill-conditioned, use double precision" * (setup.system.eps > 1e-10)
    return (
        f"b seems to lie outside the range of A, by {share:.1e} of its norm or more: A is singular "
        f"in {setup.dtype}, so not positive definite, and f falls without end along a direction "
        "of non-positive curvature. Take A's null vectors out of b (for a Laplacian, subtract b's "
        f"mean on each component), or loosen the tolerance{single}"
    )


def _flat(setup: Setup) -> str:
    return (
        "f has non-positive curvature along some direction, so A is not positive definite in "
        f"{setup.dtype}. If it is singular, b must lie in its range; if it is indefinite, use "
        "MINRES; if it is negative definite, negate A and b"
    )


def _advice(setup: Setup, residual: TrueResidual, status: Status, history: Sequence[float]) -> str:
    single = setup.system.eps > 1e-10
    match status:
        case Status.NOT_POSITIVE_DEFINITE:
            return _flat(setup) + "; if it is only ill-conditioned, use double precision" * single
        case Status.INDEFINITE_PRECONDITIONER:
            return "M is not positive definite: ⟨r, Mr⟩ ≤ 0 for the residual r. Try M='jacobi'"
        case Status.STAGNATED if residual.delivered != setup.dtype:
            return (
                f"the true residual has stagnated at the limit of {residual.delivered}, the widest "
                "precision that b's library holds. Loosen the tolerance, or pass b as NumPy's"
            )
        case Status.STAGNATED:
            return (
                f"the true residual has stagnated at the limit of {setup.dtype} precision for "
                f"this problem. Loosen the tolerance{', or use double precision' * single}"
            )
        case Status.DIVERGED if "lipschitz" in setup.problem.inputs.options:
            return "the iteration diverged. The option 'lipschitz' must be at least ‖A‖₂"
        case Status.DIVERGED:
            return "the iteration diverged. Try method='cme'"
    # A method that is not conjugate stalls on an inconsistent system, and shows no null vector.
    half = len(history) // 2
    stalled = half >= 50 and min(history[half:]) > 0.9 * min(history[:half])
    hint = ". The residual has stalled, so b may lie outside the range of a singular A" * stalled
    return f"maxiter was reached. Raise it, or try {_next_to_try(setup)}{hint}"


def _next_to_try(setup: Setup) -> str:
    method, source, built = setup.in_use.choice
    if source.advice:
        M = source.advice
    elif not isinstance(setup.problem.symmetric, Matrix):
        M = "an M of your own" if built else "M='chebyshev'"
    elif not built:
        M = "M='jacobi'"
    else:
        M = "M='amg'" if isinstance(setup.problem.symmetric, Sparse) else "M='cholesky'"
    return M if method in ("cme", "cg") else f"method='cme' with {M}"
