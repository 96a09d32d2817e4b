"""Finds out why a solve fell short, and says what to try."""

import math

from .. import arrays
from ..arrays import Array
from ..operators import Function, Matrix, Operator, Sparse
from ..solution import Breakdown, Status
from .residual import Judge
from .stored import StoredSystem
from .tolerances import Point

STOPPED = "the callback stopped the solve"


def diagnose(
    system: StoredSystem, judge: Judge, point: Point, cause: Breakdown, history: list[float]
) -> Breakdown:
    """Return the deepest cause that a look at A can find, in words."""
    status = cause.status
    if cause.cause or not system.inputs.strict:
        return cause
    if status is Status.NON_FINITE:
        return Breakdown(status, _non_finite_source(system, point.r, point.norm))
    if status is Status.STOPPED:
        return Breakdown(status, STOPPED)
    if judge.is_done(point):
        rounding = "only the rounding in rows that fix a value is left. Use rtol, with atol = 0"
        return Breakdown(Status.STAGNATED, rounding)
    if point.norm <= judge.goal:
        return _short_of_xtol(system, judge, status, history)
    if status is Status.INDEFINITE_PRECONDITIONER and system.choice.source.ours:
        status = Status.NOT_POSITIVE_DEFINITE
    found = _from_diagonal(system, point.r)
    v = arrays.cast(arrays.ldexp(point.r, -math.frexp(point.norm)[1]), system.dtype)
    found = found or _from_probe(system, v, status)
    return found or Breakdown(status, _advice(system, judge, status, history))


def _short_of_xtol(
    system: StoredSystem, judge: Judge, status: Status, history: list[float]
) -> Breakdown:
    """The residual is met, so whatever broke down did so on little more than its rounding."""
    if status is Status.MAX_ITERATIONS:
        return Breakdown(status, _advice(system, judge, status, history))
    double = ", or use double precision" * (judge.rounding > 1e-10)
    words = (
        "the residual meets its tolerance, but the error in x cannot be shown to meet xtol at the "
        f"limit of {judge.delivered} precision for this problem. Loosen xtol{double}"
    )
    return Breakdown(Status.STAGNATED, words)


def _non_finite_source(system: StoredSystem, r: Array, norm: float) -> str:
    operators = system.inputs.operators[::-1] if math.isfinite(norm) else [system.given]
    suspects = [op for op in operators if isinstance(op, Function)]
    if not suspects:
        return f"a product overflowed {system.dtype}. Scale the rows and columns of A"
    if len(suspects) > 1:
        v = arrays.cast(r / norm, system.dtype)
        system.products += 1
        suspects = [op for op in suspects if not _is_finite(op, v)] or suspects
    return f"{' or '.join(op.name for op in suspects)} returned NaN or inf. Check that operator"


def _is_finite(operator: Operator, v: Array) -> bool:
    return math.isfinite(arrays.peak(operator.product(v)))


def _from_diagonal(system: StoredSystem, r: Array) -> Breakdown | None:
    if not isinstance(system.symmetric, Matrix):
        return None
    space, xp = system.space, system.place.xp
    diagonal = system.place.take(system.symmetric.diagonal())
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


def _from_probe(system: StoredSystem, v: Array, status: Status) -> Breakdown | None:
    """Look at A on the plane of v and Av, where it is the 2 × 2 matrix [[a, c], [b, d]]."""
    A, space, eps = system.symmetric, system.space, system.eps
    unseen = status in (Status.MAX_ITERATIONS, Status.DIVERGED) and not system.choice.M
    if isinstance(A, Matrix) and not unseen:
        return None

    product = system.scaled_product
    v = v / space.norm(v)
    Av = product(v)
    a = space.inner(v, Av)
    w = Av - a * v
    if not (b := space.norm(w)) > 0.01 * math.sqrt(eps) * abs(a):
        return None if a else Breakdown(Status.NOT_POSITIVE_DEFINITE, _flat(system))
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
        return Breakdown(Status.NOT_POSITIVE_DEFINITE, _flat(system))
    return None


def outside_range(system: StoredSystem, share: float) -> str:
    single = "; if A is only ill-conditioned, use double precision" * (system.eps > 1e-10)
    return (
        f"b seems to lie outside the range of A, by {share:.1e} of its norm or more: A is singular "
        f"in {system.dtype}, so not positive definite, and f falls without end along a direction "
        "of non-positive curvature. Take A's null vectors out of b (for a Laplacian, subtract b's "
        f"mean on each component), or loosen the tolerance{single}"
    )


def _flat(system: StoredSystem) -> str:
    return (
        "f has non-positive curvature along some direction, so A is not positive definite in "
        f"{system.dtype}. If it is singular, b must lie in its range; if it is indefinite, use "
        "MINRES; if it is negative definite, negate A and b"
    )


def _advice(system: StoredSystem, judge: Judge, status: Status, history: list[float]) -> str:
    single = system.eps > 1e-10
    match status:
        case Status.NOT_POSITIVE_DEFINITE:
            return _flat(system) + "; if it is only ill-conditioned, use double precision" * single
        case Status.INDEFINITE_PRECONDITIONER:
            return "M is not positive definite: ⟨r, Mr⟩ ≤ 0 for the residual r. Try M='jacobi'"
        case Status.STAGNATED if judge.delivered != system.dtype:
            return (
                f"the true residual has stagnated at the limit of {judge.delivered}, the widest "
                "precision that b's library holds. Loosen the tolerance, or pass b as NumPy's"
            )
        case Status.STAGNATED:
            return (
                f"the true residual has stagnated at the limit of {system.dtype} precision for "
                f"this problem. Loosen the tolerance{', or use double precision' * single}"
            )
        case Status.DIVERGED if "lipschitz" in system.inputs.options:
            return "the iteration diverged. The option 'lipschitz' must be at least ‖A‖₂"
        case Status.DIVERGED:
            return "the iteration diverged. Try method='cme'"
    # A method that is not conjugate stalls on an inconsistent system, and shows no null vector.
    half = len(history) // 2
    stalled = half >= 50 and min(history[half:]) > 0.9 * min(history[:half])
    hint = ". The residual has stalled, so b may lie outside the range of a singular A" * stalled
    return f"maxiter was reached. Raise it, or try {_next_to_try(system)}{hint}"


def _next_to_try(system: StoredSystem) -> str:
    method, source, built = system.choice
    if source.advice:
        M = source.advice
    elif not isinstance(system.symmetric, Matrix):
        M = "an M of your own" if built else "M='chebyshev'"
    elif not built:
        M = "M='jacobi'"
    else:
        M = "M='amg'" if isinstance(system.symmetric, Sparse) else "M='cholesky'"
    return M if method in ("cme", "cg") else f"method='cme' with {M}"
