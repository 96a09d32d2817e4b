"""A right-hand side's columns, which are solved one by one."""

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


def joined(parts: list[Column], columns: list[Solution], home: Place) -> Solution:
    with home.current():
        x = home.xp.stack([column.x for column in columns], axis=1)
    failed = [j for j, column in enumerate(columns) if not column.converged]
    longest = max(columns, key=lambda column: column.iterations)
    message = f"All {len(columns)} columns converged." if len(columns) > 1 else longest.message
    if failed:
        first = columns[failed[0]].message
        message = f"{len(failed)} of {len(columns)} columns failed. Column {failed[0]}: {first}"
    elif len(columns) > 1:
        for part in parts:
            message += "".join(f" Column {part.index}: {change}" for change in part.changes)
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
        columns=tuple(replace(column, x=x[:, j]) for j, column in enumerate(columns)),
    )
