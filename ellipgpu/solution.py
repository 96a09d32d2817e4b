"""What a solve reports."""

import math
import textwrap
from dataclasses import dataclass
from enum import StrEnum
from numbers import Integral

from .arrays import Array, HostArray


class ConvergenceWarning(UserWarning):
    """A solve ended short of its tolerance."""


class AccuracyWarning(UserWarning):
    """The residual is small, but x is probably far from the answer."""


class Status(StrEnum):
    """Why a solve ended.

    A status is a string, and also equals the number that `scipy.optimize` has for it: 0 for
    success, 1 for `maxiter`, 3 for NaN, 99 for a callback, and 2 for any other failure.
    """

    CONVERGED = "converged"
    MAX_ITERATIONS = "max-iterations"
    STAGNATED = "stagnated"
    NOT_POSITIVE_DEFINITE = "not-positive-definite"
    NOT_SYMMETRIC = "not-symmetric"
    INDEFINITE_PRECONDITIONER = "indefinite-preconditioner"
    NON_FINITE = "non-finite"
    DIVERGED = "diverged"
    STOPPED = "stopped"
    UNBOUNDED = "unbounded"
    BAD_GRADIENT = "bad-gradient"

    def __int__(self) -> int:
        return {"converged": 0, "max-iterations": 1, "non-finite": 3, "stopped": 99}.get(self, 2)

    def __eq__(self, other: object) -> bool:
        return int(self) == other if isinstance(other, Integral) else str.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        return int(self) != other if isinstance(other, Integral) else str.__ne__(self, other)

    __hash__ = str.__hash__


class Breakdown(Exception):
    """A method cannot go on. If `doubtful`, rounding alone may be the cause.

    If it is `proven`, the fault is in A or b, and no other M would help.
    """

    def __init__(
        self, status: Status, cause: str = "", *, doubtful: bool = False, proven: bool = False
    ) -> None:
        super().__init__(status, cause)
        self.status, self.cause, self.doubtful, self.proven = status, cause, doubtful, proven


def report(iterations: int, figures: str, cause: Breakdown | None) -> str:
    """Return a solution's message. The `figures` compare what was reached with the tolerance."""
    steps = f"{iterations:,} iteration{'s' * (iterations != 1)}"
    if cause is None:
        return f"Converged in {steps}: {figures}."
    return f"Not converged after {steps}: {figures}. Cause: {cause.cause}."


@dataclass(frozen=True, eq=False)
class Iterate:
    """What a callback is given after each iteration. It is the callback's to keep.

    Attributes
    ----------
    iteration : int
        Counted from 1.
    x : array
        The new iterate.
    residual_norm : float
        ‖b − Ax‖₂ as the recurrence carries it, or ‖∇f(x)‖₂.
    column : int
        Which right-hand side is being solved.
    t, alpha, beta, delta : float or None
        For ``"me"``, the step just taken from the previous iterate x: y = x − t∇f(x), and the
        new iterate is x + α∇f(x) + β∇f(y). Δ is the determinant of the two gradients' Gram
        matrix in the inner product of A. With a preconditioner, read M∇f for ∇f.
    fun : float or None
        f(x), in `minimize`.
    """

    iteration: int
    x: Array
    residual_norm: float
    column: int = 0
    t: float | None = None
    alpha: float | None = None
    beta: float | None = None
    delta: float | None = None
    fun: float | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """The result of `solve` or `minimize`.

    Attributes
    ----------
    x : array
        With the shape, library and device of b (or of x0). After a failure it is the last
        iterate, unless an earlier one was far better.
    fun : float
        f(x).
    status : Status
    message : str
        The residual reached and, after a failure, the cause and what to try.
    iterations, matvecs : int
        Iterations, and products with A, those of the checks and the preconditioner included.
    residual_norm : float
        ‖b − Ax‖₂ or ‖∇f(x)‖₂, recomputed from `x`.
    error : float
        An estimate of ‖x − x*‖₂/‖x*‖₂, and no bound. It is NaN where there is no basis for one:
        with no iteration, after a breakdown or a callback's stop, and in `minimize`.
    history : numpy.ndarray
        A residual norm per iteration.
    method, preconditioner, backend : str
        What ran. `preconditioner` is None if there was none.
    nfev, njev : int
        For `minimize`, the evaluations of f and of its gradient.
    columns : tuple of Solution
        For b of shape (n, k), each column's own result. The whole then has the sum of their
        `fun` and `matvecs`, the largest `iterations`, `residual_norm` and `error`, the longest
        `history`, and the status of the first column that failed.
    """

    x: Array
    fun: float
    status: Status
    message: str
    iterations: int
    matvecs: int
    residual_norm: float
    history: HostArray
    method: str
    preconditioner: str | None
    backend: str
    nfev: int = 0
    njev: int = 0
    columns: tuple["Solution", ...] = ()
    # The first release's pickles lack it, and so read this default.
    error: float = math.nan

    @property
    def converged(self) -> bool:
        """Whether the recomputed residual meets the tolerance, and `error` any `xtol`."""
        return self.status is Status.CONVERGED

    def __repr__(self) -> str:
        cost = f"{self.matvecs:,} products with A"
        if self.nfev or self.njev:
            cost = f"{self.nfev:,} values of f, {self.njev:,} gradients"
        facts = {
            "message": self.message,
            "x": f"shape {tuple(self.x.shape)}, {self.x.dtype}",
            "f(x)": f"{self.fun:.7g}",
            "method": with_preconditioner(self.method, self.preconditioner) + f", {self.backend}",
            "cost": cost,
        }
        return labelled(f"Solution: {self.status}", facts)


def with_preconditioner(method: str, preconditioner: str | None) -> str:
    return f"{method} with {preconditioner}" if preconditioner else method


def labelled(title: str, facts: dict[str, str]) -> str:
    """Lay out an object for printing: a title, and a label and a text on each further line."""
    lines = [
        textwrap.fill(text, 88, initial_indent=f"  {label:9}", subsequent_indent=11 * " ")
        for label, text in facts.items()
    ]
    return "\n".join([title, *lines])
