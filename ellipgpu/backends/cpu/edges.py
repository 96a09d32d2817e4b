"""Keeps a sweep to one pass over memory when its matrix is spread over ranks.

If only the rows at the two ends of a rank's block have to do with other ranks, those ends are
seams like the ones between threads. Stage k leaves k·lag rows undone at each. They are filled in
afterwards, stage by stage, as the ghosts arrive.
"""

from collections.abc import Sequence

import numpy as np

from ..contract import Program
from ..formats.padding import zeros
from ..halo import Coupled
from ..instructions import Multiply
from ..stages import Plan, Stage
from ..sweep import Call, Sweep, Vector
from .lanes import LANES, padded
from .program import Blueprint, Pass, Piece, extents, in_turn
from .schedule import Task, schedule, widest
from .vectors import CpuVectors


def around_edges(backend: CpuVectors, sweep: Sweep) -> Program | None:
    """Return the program of such a sweep, or None if it is not one."""
    calls = {step.linear for step in sweep.steps if isinstance(step, Call)}
    if len(calls) != 1 or not isinstance(A := calls.pop(), Coupled):
        return None
    if any(getattr(step, "linear", None) is A.own for step in sweep.steps):
        return None  # a preconditioner of this block alone
    stages = _stages(backend, _uncoupled(sweep, A, None))
    shapes = extents(stages, backend.width)
    rows = padded(A.rows * backend.width)
    # The far end is counted back from the last group's end, and so has to cover its padding too.
    edge = rows - (A.rows - A.edge) * backend.width
    lag = padded(max(edge, sum(widest([shape.reach for shape in shapes]))))
    operands = [_operands(stage, A) for stage in stages]
    products = [len(vectors) for vectors in operands]
    chained = len(stages) > 1 and products == [0] + [1] * (len(stages) - 1)
    if not chained or 2 * lag * len(stages) > rows or any(s.size != A.rows for s in stages):
        return None

    def inner(task: Task) -> Task:
        margin = lag * np.maximum(task[:, :1], 1)
        return np.hstack([task[:, :1], np.clip(task[:, 1:], margin, rows - margin)])

    phases = [list(map(inner, phase)) for phase in schedule(shapes, backend.threads)]
    interior = Pass(stages, Blueprint(stages, phases, backend.real, backend.threads))

    def ends(stage: Stage, first: int, end: int) -> Pass:
        task = np.array([(0, first, end), (0, rows - end, rows - first)])
        return Pass([stage], Blueprint([stage], [[task]], backend.real, 1))

    # Its pages are touched at the ends alone.
    ghosts = Vector(A.rows, zeros(rows, backend.real, LANES))
    with_ghosts = _stages(backend, _uncoupled(sweep, A, ghosts))

    def product(v: Vector, meanwhile: Pass, then: Pass) -> Piece:
        def piece(parameters: Sequence[float], batch: list[float]) -> None:
            wait = A.block.exchange(backend.read(v))
            meanwhile(parameters, batch)
            boundary, foreign = wait()
            backend.read(ghosts)[boundary] = foreign
            then(parameters, batch)

        return piece

    pieces: list[Piece] = [ends(stages[0], 0, lag)]
    for k in range(1, len(stages)):
        meanwhile = interior if k == 1 else ends(stages[k], lag, k * lag)
        pieces.append(product(operands[k][0], meanwhile, ends(with_ghosts[k], 0, lag)))
    return in_turn(pieces, sweep.batch)


def _stages(backend: CpuVectors, local: Sweep) -> list[Stage]:
    planned = Plan(local).bind(local.operands, backend.scratch, backend.vector)
    return [stage for stage in planned if isinstance(stage, Stage)]


def _uncoupled(sweep: Sweep, A: Coupled, ghosts: Vector | None) -> Sweep:
    """Rewrite each product as that of the own columns, plus `ghosts` if they are given."""
    local = Sweep()
    local.pairs = sweep.pairs
    for step in sweep.steps:
        if isinstance(step, Call):
            local[step.out] = A.own @ step.v if ghosts is None else A.own @ step.v + ghosts
        else:
            local.add(step)
    return local


def _operands(stage: Stage, A: Coupled) -> list[Vector]:
    products = (step for step in stage.code if isinstance(step, Multiply))
    return [stage.vectors[p.vector] for p in products if stage.matrices[p.matrix] is A.own]
