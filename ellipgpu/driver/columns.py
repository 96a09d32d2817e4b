"""A right-hand side's columns: how it is split into them, and how their results are joined."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from .. import arrays
from ..arrays import Array, Place
from ..solution import Solution


@dataclass
class Column:
    """One b, and how far its solve has come. That outlasts a change of back end."""

    index: int
    b: Array
    #: The caller's guess or None, and later the last run's iterate.
    x: Array
    #: How many columns follow it.
    after: int = 0
    history: list[float] = field(default_factory=list)
    products: int = 0
    #: A sentence for each change of M.
    changes: list[str] = field(default_factory=list)
    #: The estimated error, if that is large where the residual gave no cause to expect it.
    far_off: float = 0.0
    #: The estimated error of an x that a group has handed on, and the iterations that a callback
    #: has heard of there.
    error: float = math.nan
    heard: int = 0
    is_begun: bool = False
    solution: Solution | None = None
    #: If it is the first of a group that has finished whole, the group's x.
    block: Array = None

    def __post_init__(self) -> None:
        self._guess = self.x

    def start_again(self) -> None:
        self.x, self.history, self.changes = self._guess, [], []
        self.error, self.far_off = math.nan, 0.0

    @property
    def home(self) -> Place:
        """Where the caller wants x."""
        return arrays.place_of(self.b)


def require_finite(v: Array, name: str) -> None:
    with arrays.place_of(v).current():
        arrays.require_finite(arrays.cast(v, arrays.dtype_of(v)), name)


def split(b: Array, x0: Array) -> list[Column]:
    """NaN shows in a column's norm, but a later column's must be refused before any is solved."""

    def column(v: Array, j: int) -> Array:
        # A single guess serves all the columns.
        return v if v is None or v.ndim == 1 else v[:, min(j, v.shape[1] - 1)]

    for v, name in ((b, "b"), (x0, "x0")):
        if v is not None and v.ndim == 2:
            require_finite(v, name)
    if b.ndim == 1:
        return [Column(0, b, column(x0, 0))]
    count = b.shape[1]
    return [Column(j, column(b, j), column(x0, j), count - 1 - j) for j in range(count)]


def caution(parts: list[Column]) -> str | None:
    """Word the warning that some column's x is probably far off."""
    if not (doubted := [part for part in parts if part.far_off]):
        return None
    worst = max(doubted, key=lambda part: part.far_off)
    size = f"{100 * worst.far_off:.0f} %" if worst.far_off < 1 else "100 % or more"
    if len(parts) > 1:
        size += f" in column {worst.index}, the worst of {len(doubted)} such"
    return (
        "The residual meets the tolerance, but A is ill-conditioned, and x is probably far from "
        f"the answer: its estimated error is {size}. Pass xtol=1e-4, say, to go on until x is that "
        "close. If A can be factorised, M='cholesky' gets there in a few iterations"
    )


def with_x(solution: Solution, x: Array) -> Solution:
    """Change one that the caller has not yet seen. A copy would take a tenth of a small solve."""
    vars(solution)["x"] = x
    return solution


def joined(parts: list[Column], home: Place) -> Solution:
    columns = [part.solution for part in parts if part.solution]
    blocks, j = [], 0
    while j < len(parts):
        blocks.append(columns[j].x[:, None] if parts[j].block is None else parts[j].block)
        j += blocks[-1].shape[1]
    x = home.xp.concat(blocks, axis=1)
    failed = [j for j, column in enumerate(columns) if not column.converged]
    longest = max(columns, key=lambda column: column.iterations)
    message = f"All {len(columns)} columns converged." if len(columns) > 1 else longest.message
    error = float(np.max([column.error for column in columns]))
    if failed:
        first = columns[failed[0]].message
        message = f"{len(failed)} of {len(columns)} columns failed. Column {failed[0]}: {first}"
    elif len(columns) > 1:
        if not math.isnan(error):
            message += f" The largest estimated error in x is {error:.2g}."
        changes = {change: part.index for part in parts[::-1] for change in part.changes}
        for change, index in sorted(changes.items(), key=lambda item: item[1]):
            message += f" Column {index}: {change}"
    return replace(
        longest,
        method=columns[-1].method,
        preconditioner=columns[-1].preconditioner,
        x=x,
        fun=sum(column.fun for column in columns),
        status=columns[failed[0] if failed else 0].status,
        message=message,
        matvecs=sum(column.matvecs for column in columns),
        residual_norm=float(np.max([column.residual_norm for column in columns])),
        error=error,
        columns=tuple(with_x(column, x[:, j]) for j, column in enumerate(columns)),
    )
