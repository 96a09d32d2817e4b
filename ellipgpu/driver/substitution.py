"""Under a direct M, tries x + Mr for a whole group before any iteration is set up.

That is CG's first step, whose length is 1 but for rounding, without the product that finds it.
"""

from functools import partial

from .. import arrays
from ..arrays import Array
from .block_residual import BlockJudge, Points
from .error import Estimator, Step
from .stored import StoredSystem


def substituted(
    system: StoredSystem, judge: BlockJudge, start: Points, active: list[int]
) -> Points | None:
    """Return the points that it reaches, if they will do for all the `active` columns."""
    D = _next_steps(system, start.R)
    end = judge.evaluate(D if start.X is None else start.X + D)
    points = {j: end.each[j] for j in active}
    if not all(p.norm <= judge.tolerances[j].goal for j, p in points.items()):
        return None
    if not all(judge.is_moderate(point.size) for point in points.values()):
        return None

    estimators = {j: Estimator(system, judge.tolerances[j], start.each[j]) for j in active}
    errors = {j: estimators[j].from_memory(point) for j, point in points.items()}
    if None in errors.values():
        D = _next_steps(system, end.R)
        lengths = judge.norms(arrays.cast(D, arrays.dtype_of(end.R)))
        for j, point in points.items():
            step = Step(lengths[j], point.size, partial(_column, D, j))
            errors[j] = estimators[j].from_next(step, point) if point.norm else 0.0
    totals = judge.totals(end.R)
    for j, point in points.items():
        point.error = estimators[j].final(errors[j] or 0.0, point, totals[j])
    return end if all(judge.tolerances[j].accepts(p) for j, p in points.items()) else None


def _next_steps(system: StoredSystem, R: Array) -> Array:
    assert system.M.on_blocks
    return system.scaling.M.undo(system.M.on_blocks(arrays.cast(R, system.dtype)))


def _column(block: Array, j: int) -> Array:
    return arrays.copy(block[:, j])
