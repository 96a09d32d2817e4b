"""Finds out why a solve fell short, and says what to try."""

import math

from .. import arrays
from ..arrays import Array
from ..operators import Function, Matrix, Operator, Sparse
from ..preconditioners.simple import smallest
from ..solution import Breakdown, Status
from .engine import Engine


def report(
    quantity: str, norm: float, tolerance: float, iterations: int, cause: Breakdown | None
) -> str:
    steps = f"{iterations:,} iteration{'s' * (iterations != 1)}"
    if cause is None:
        return f"Converged in {steps}: {quantity} {norm:.3g}, tolerance {tolerance:.3g}."
    return (
        f"Not converged after {steps}: {quantity} {norm:.3g}, tolerance {tolerance:.3g}. "
        f"Cause: {cause.cause}."
    )


def diagnose(engine: Engine, cause: Breakdown, x: Array, r: Array, norm: float) -> Breakdown:
    """Return the deepest cause that a look at A can find, in words."""
    status = cause.status
    if cause.cause or not engine.problem.strict:
        return cause
    if status is Status.NON_FINITE:
        return Breakdown(status, _non_finite_source(engine, r, norm))
    if status is Status.STOPPED:
        return Breakdown(status, "the callback stopped the solve")
    v = arrays.cast(arrays.ldexp(r, -math.frexp(norm)[1]), engine.dtype)
    flights = (x, engine.backend.read(engine.system.x)) if status is Status.STAGNATED else ()
    return (
        _from_diagonal(engine, r)
        or next(filter(None, (_from_flight(engine, d) for d in flights)), None)
        or _from_probe(engine, v, status)
        or Breakdown(status, _advice(engine, cause))
    )


def _non_finite_source(engine: Engine, r: Array, norm: float) -> str:
    operators = (engine.problem.M, engine.A) if math.isfinite(norm) else (engine.A,)
    suspects = [op for op in operators if isinstance(op, Function)]
    if not suspects:
        return f"a product overflowed {engine.dtype}. Scale the rows and columns of A"
    if len(suspects) > 1:
        v = arrays.cast(r / norm, engine.dtype)
        engine.system.products += 1
        suspects = [op for op in suspects if not _is_finite(op, v)] or suspects
    return f"{' or '.join(op.name for op in suspects)} returned NaN or inf. Check that operator"


def _is_finite(operator: Operator, v: Array) -> bool:
    return math.isfinite(arrays.peak(operator.product(v)))


def _from_diagonal(engine: Engine, r: Array) -> Breakdown | None:
    if not isinstance(engine.A, Matrix):
        return None
    diagonal, ranks, xp = engine.A.diagonal(), engine.ranks, engine.place.xp
    if min(ranks.gather(smallest(-diagonal))) > 0:
        cause = "its diagonal is negative. If it is negative definite, negate A and b"
    elif min(ranks.gather(smallest(diagonal))) < 0:
        cause = "its diagonal has a negative entry. Use a solver for indefinite systems, as MINRES"
    elif any(ranks.gather(bool(xp.any((diagonal == 0) & (r != 0))))):
        cause = (
            "its diagonal has a zero, so it is singular or indefinite. If it is singular, b must "
            "lie in its range"
        )
    else:
        return None
    message = f"A is not positive definite, and f has non-positive curvature: {cause}"
    return Breakdown(Status.NOT_POSITIVE_DEFINITE, message)


def _from_flight(engine: Engine, d: Array) -> Breakdown | None:
    """On a singular A, rounding leaves a trace of curvature, and x or a step flies off along it."""
    A, ranks, system = engine.A, engine.ranks, engine.system
    if not 0 < (length := arrays.norm(d, ranks)) < math.inf:
        return None
    d = d / length
    if not isinstance(A, Matrix):
        return _from_probe(engine, d, Status.DIVERGED)
    system.products += 1
    dAd, dDd = (arrays.inner(d, v, ranks) for v in (A.product(d), A.diagonal() * d))
    flat = dAd <= 4 * system.eps * dDd
    return Breakdown(Status.NOT_POSITIVE_DEFINITE, _flat(engine)) if flat else None


def _from_probe(engine: Engine, v: Array, status: Status) -> Breakdown | None:
    """Look at A on the plane of v and Av, where it is the 2 × 2 matrix [[a, c], [b, d]]."""
    A, ranks, eps = engine.A, engine.ranks, engine.system.eps
    unseen = status in (Status.MAX_ITERATIONS, Status.DIVERGED) and not engine.preconditioner
    if isinstance(A, Matrix) and not unseen:
        return None

    def product(u: Array) -> Array:
        engine.system.products += 1
        Au = arrays.cast(A.product(arrays.copy(u)), engine.dtype)
        return arrays.copy(arrays.ldexp(Au, engine.system.A.exponent))

    v = v / arrays.norm(v, ranks)
    Av = product(v)
    a = arrays.inner(v, Av, ranks)
    w = Av - a * v
    if not (b := arrays.norm(w, ranks)) > 0.01 * math.sqrt(eps) * abs(a):
        return None if a else Breakdown(Status.NOT_POSITIVE_DEFINITE, _flat(engine))
    w = w / b
    Aw = product(w)
    b, c, d = (arrays.inner(*pair, ranks) for pair in ((w, Av), (v, Aw), (w, Aw)))
    scale = max(arrays.norm(Av, ranks), arrays.norm(Aw, ranks))
    if abs(b - c) > math.sqrt(eps) * scale and isinstance(A, Function):
        cause = (
            f"A is not symmetric (Hermitian): for two unit vectors, ⟨w, Av⟩ and ⟨Aw, v⟩ differ by "
            f"{abs(b - c) / scale:.1e} of ‖A‖. Use a solver for unsymmetric systems, as GMRES"
        )
        return Breakdown(Status.NOT_SYMMETRIC, cause)
    if unseen and min(a, d, (a * d - b * c) / scale) <= 2 * eps * scale:
        return Breakdown(Status.NOT_POSITIVE_DEFINITE, _flat(engine))
    return None


def _flat(engine: Engine) -> str:
    return (
        "f has non-positive curvature along some direction, so A is not positive definite in "
        f"{engine.dtype}. If it is singular, b must lie in its range; if it is indefinite, use "
        "MINRES; if it is negative definite, negate A and b"
    )


def _advice(engine: Engine, cause: Breakdown) -> str:
    single = engine.system.eps > 1e-10
    match cause.status:
        case Status.NOT_POSITIVE_DEFINITE:
            return _flat(engine) + "; if it is only ill-conditioned, use double precision" * single
        case Status.INDEFINITE_PRECONDITIONER:
            return "M is not positive definite: ⟨r, Mr⟩ ≤ 0 for the residual r. Try M='jacobi'"
        case Status.STAGNATED:
            return (
                f"the true residual has stagnated at the limit of {engine.dtype} precision for "
                f"this problem. Loosen the tolerance{', or use double precision' * single}"
            )
        case Status.DIVERGED if "lipschitz" in engine.problem.options:
            return "the iteration diverged. The option 'lipschitz' must be at least ‖A‖₂"
        case Status.DIVERGED:
            return "the iteration diverged. Try method='cme'"
    return f"maxiter was reached. Raise it, or try {_next_to_try(engine)}"


def _next_to_try(engine: Engine) -> str:
    if engine.preconditioner in ("amg", "custom"):
        stronger = "M='amg' or another M" if engine.preconditioner == "custom" else None
        M = stronger or "a PyAMG hierarchy built with A's near-null space as M"
    elif not isinstance(engine.A, Matrix):
        M = "an M of your own" if engine.preconditioner else "M='chebyshev'"
    elif engine.preconditioner is None:
        M = "M='jacobi'"
    else:
        M = "M='amg'" if isinstance(engine.A, Sparse) else "an M of your own"
    return M if engine.problem.method in ("cme", "cg") else f"method='cme' with {M}"
