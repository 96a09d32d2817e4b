"""Takes all of b's columns to their ends: in groups where that gains, and otherwise one by one."""

from functools import partial

from .. import arrays
from ..arrays import Array
from ..backends.blocks import NARROW, WARP, maps_of
from ..controls import Controls
from ..methods import METHODS
from ..operators import Function
from ..solution import Solution
from .block_choice import blocks_for, most_columns
from .columns import Column, with_x
from .group import Group
from .in_step import InStep
from .restarts import solve_column
from .stored import StoredSystem


def solve_columns(
    system: StoredSystem, columns: list[Column], b: Array, x0: Array, controls: Controls
) -> None:
    """Give a solution to each column that has none yet."""
    system.selector.expect(len(columns))
    may_group = len(columns) > 1
    for first, column in enumerate(columns):
        # A column that has been in a group, or a run on another back end, goes on alone.
        if may_group and not column.is_begun:
            group = columns[first : first + group_width(system, len(columns) - first, controls)]
            may_group = len(group) == 1 or _solve_group(system, group, b, x0, controls)
        if column.solution is None:
            column.is_begun = True
            column.solution = solve_column(system, column, controls)


def _solve_group(
    system: StoredSystem, group: list[Column], b: Array, x0: Array, controls: Controls
) -> bool:
    """Tell whether there was the memory for it."""
    span = slice(group[0].index, group[-1].index + 1)
    if x0 is not None:
        xp, x0 = arrays.namespace(x0), x0[:, None] if x0.ndim == 1 else x0
        x0 = x0[:, span] if x0.shape[1] > 1 else xp.broadcast_to(x0, (x0.shape[0], len(group)))
    solutions: dict[int, Solution] = {}
    try:
        vectors = partial(in_step, system, len(group))
        if vectors():
            for column in group:
                column.is_begun = True
            X, solutions = Group(system, vectors, group, b[:, span], controls).solve(x0)
    except (MemoryError, RuntimeError, TypeError) as error:
        for column in group:
            column.start_again()  # perhaps on another back end, or in complex arithmetic
            column.is_begun = False
        system.in_step = None
        if not arrays.is_out_of_memory(error) or system.space.ranks.distributed:
            raise
        return False
    for j, solution in solutions.items():
        group[j].solution = with_x(solution, X[:, j])
    if len(solutions) == len(group):
        group[0].block = X
    return True


def group_width(system: StoredSystem, left: int, controls: Controls) -> int:
    """Return how many of the columns that are `left` to take next. All ranks find the same."""
    if not METHODS[system.method].in_step:
        return 1
    if system.space.ranks.distributed:
        # The news that one rank's callback has stopped a column would need a reduction of its own.
        return 1 if system.space.any(controls.callback) else min(left, NARROW)
    is_single = system.place.wide(system.dtype) != system.dtype
    if is_single and isinstance(system.given, Function) and controls.rtol < 32 * system.eps:
        return 1  # it cannot vouch for so small a residual, and `Judge` has a way round that
    widest = most_columns(system)
    if (policy := system.selector.policy) and not (policy.runs or system.is_direct):
        widest = min(widest, WARP)  # `auto` has yet to find out whether this M will do
    groups = -(-left // widest)
    return widest if widest in (NARROW, WARP) else -(-left // groups)


def in_step(system: StoredSystem, columns: int) -> InStep | None:
    """Return vectors for so many columns, unless they are better off one by one."""
    kept, space = system.in_step, system.space
    if kept and kept.blocks.fewest <= columns <= len(kept.live) <= max(2 * columns, NARROW):
        return kept
    system.in_step = None
    blocks = blocks_for(system, maps_of(system.A, system.M), columns)
    if space.any(blocks is None) or blocks is None:
        return None
    blocks.fewest = max(space.ranks.gather(blocks.fewest))
    if columns >= blocks.fewest:
        system.in_step = InStep(system, blocks)
    return system.in_step
