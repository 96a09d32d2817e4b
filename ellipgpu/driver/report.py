"""Puts the columns' results together, in words and as a `Solution`."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Place
from ..solution import Breakdown, Solution, Status, report
from .decision import Point, Tolerances
from .inputs import Column
from .setups import Setup


class Report(NamedTuple):
    """All of a column's result but x."""

    #: The other fields of its `Solution`.
    fields: dict[str, object]
    changes: tuple[str, ...]
    #: What to do about an error that is large, where the residual gave no cause to expect it.
    remedy: str | None
    #: The residual's norm before the first iteration.
    first_norm: float

    def solution(self, x: Array) -> Solution:
        """A frozen class's constructor would take a twentieth of a small solve."""
        solution = object.__new__(Solution)
        vars(solution).update(self.fields, x=x, nfev=0, njev=0, columns=())
        return solution


class Result(NamedTuple):
    #: Where the caller wants it. The columns of a batch that has finished whole share one block.
    x: Array
    report: Report


def report_of(
    setup: Setup,
    column: Column,
    tolerances: Tolerances,
    point: Point,
    failure: Breakdown | None,
    remedy: str | None = None,
) -> Report:
    method, source, M = setup.in_use.choice
    outcome = report(len(column.history), tolerances.figures(point, column.first_norm), failure)
    fields: dict[str, object] = {
        "fun": tolerances.controls.c - point.decrease,
        "status": failure.status if failure else Status.CONVERGED,
        "message": " ".join([outcome, *column.changes]),
        "iterations": len(column.history),
        "matvecs": column.products,
        "residual_norm": point.whole_norm,
        "error": point.error,
        "history": np.array(column.history),
        "method": method,
        "preconditioner": source.name if M else None,
        "backend": setup.problem.backend.name,
    }
    return Report(fields, column.changes, remedy, column.first_norm)


def joined(results: list[Result], home: Place) -> Solution:
    """Return the solution for a b of shape (n, k)."""
    parts = {id(result.x): result.x for result in results}.values()
    x = home.xp.concat([part if part.ndim == 2 else part[:, None] for part in parts], axis=1)
    columns = [result.report.solution(x[:, j]) for j, result in enumerate(results)]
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
        first_with: dict[str, int] = {}
        for j, result in enumerate(results):
            for change in result.report.changes:
                first_with.setdefault(change, j)
        message += "".join(f" Column {j}: {change}" for change, j in first_with.items())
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
        columns=tuple(columns),
    )


def caution(results: list[Result], solution: Solution) -> str | None:
    """Word the warning that some column's x is probably far off."""
    if not (doubted := [j for j, result in enumerate(results) if result.report.remedy]):
        return None
    errors = [column.error for column in solution.columns or (solution,)]
    worst = max(doubted, key=errors.__getitem__)
    size = f"{100 * errors[worst]:.0f} %" if errors[worst] < 1 else "100 % or more"
    if len(results) > 1:
        size += f" in column {worst}, the worst of {len(doubted)} such"
    return (
        "The residual meets the tolerance, but A is ill-conditioned, and x may be far from the "
        f"answer: its estimated error is {size}. {results[worst].report.remedy}"
    )
