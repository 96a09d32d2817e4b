"""Turns a planned sweep into a program: its stages, bound to kernels, arrays and a schedule."""

import math
from array import array
from collections.abc import Callable, Sequence
from itertools import chain, groupby
from typing import TypeAlias, cast

import numpy as np

from ...arrays import DType
from ...native import Emitter, Job
from ...native.kernels import address_of, table_of
from ...native.tasks import END, FIRST, RESULTS
from ..contract import Backend, Program
from ..stages import Plan, Stage
from ..sweep import Apply, Call, Operand, Sweep
from .lanes import LANES, padded, sum_lanes
from .matrices import CpuMatrix
from .schedule import Extent, Phase, Reach, schedule, widest
from .vectors import CpuVectors

#: Part of a sweep. It takes the parameters, and adds to a sum for each of the sweep's `pairs`.
Piece: TypeAlias = Callable[[Sequence[float], list[float]], None]

#: In bytes.
WORD = 8

_KERNELS = Emitter(f"{__package__}.emit:emit_stage")


class Blueprint:
    """What a pass is but for its arrays, and so can be kept for later solves.

    It lays out a *frame* of words: each stage's table, the coefficients, and the partial sums.
    """

    def __init__(
        self, stages: list[Stage], phases: list[Phase], real: DType, threads: int, columns: int = 1
    ) -> None:
        self.real, self.columns, lanes = real, columns, sum_lanes(columns)
        # Each is a factor and an index into the parameters, which have a 1 put after them.
        every = [c for stage in stages for c in stage.coefficients]
        self.coefficients = [(c.factor, -1 if c.parameter is None else c.parameter) for c in every]
        self.sums = [index for stage in stages for index in stage.sums]
        self.tables_end = sum(1 + len(stage.arguments) for stage in stages)
        self.sums_start = self.tables_end + len(self.coefficients) * columns
        # Tasks that may run together add into different rows, a cache line apart.
        self.sums_shape = (max(map(len, phases)), len(self.sums) + 2, lanes)
        self.size = self.sums_start + math.prod(self.sums_shape)

        # For each stage, a call with no rows yet, whose sums go to the first row.
        blank_calls, table, sums = [], 0, self.sums_start
        for stage in stages:
            kernel = _KERNELS.address(real.char, *stage.signature, columns)
            blank_calls.append((kernel, WORD * table, 0, 0, sums - table))
            table += 1 + len(stage.arguments)
            sums += len(stage.sums) * lanes

        lengths = [[len(task) for task in phase] for phase in phases]
        visits = np.concatenate([task for phase in phases for task in phase])
        calls = np.array(blank_calls, np.int64).take(visits[:, 0], axis=0)
        calls[:, FIRST : END + 1] = visits[:, 1:]
        rows = np.array([row for phase in phases for row in range(len(phase))])
        calls[:, RESULTS] += math.prod(self.sums_shape[1:]) * rows.repeat([*chain(*lengths)])
        self.job = Job(array("q", calls.tobytes()), lengths, threads)


class Pass:
    """Stages that run with no return to Python."""

    def __init__(self, stages: list[Stage], blueprint: Blueprint) -> None:
        self._stages, self._blueprint = stages, blueprint  # the frame holds bare addresses
        frame = np.zeros(blueprint.size, np.int64)
        self._address = address_of(frame)
        numbers = frame[blueprint.tables_end : blueprint.sums_start].view(blueprint.real)
        self._numbers = numbers[: len(blueprint.coefficients) * blueprint.columns]
        self._partial = frame[blueprint.sums_start :].view(float).reshape(blueprint.sums_shape)

        tables, coefficients = array("q"), self._address + WORD * blueprint.tables_end
        for stage in stages:
            tables += table_of(coefficients, *stage.arguments)
            coefficients += len(stage.coefficients) * blueprint.columns * numbers.itemsize
        frame[: blueprint.tables_end] = tables

    def __call__(self, parameters: Sequence[float], batch: list[float]) -> None:
        """Run the stages, and add their inner products to the `batch`."""
        blueprint = self._blueprint
        if blueprint.columns == 1:
            values = (*parameters, 1.0)
            self._numbers[:] = [factor * values[k] for factor, k in blueprint.coefficients]
        else:
            table = np.array([*parameters, np.ones(blueprint.columns)])
            self._numbers[:] = np.ravel([factor * table[k] for factor, k in blueprint.coefficients])
        self._partial.fill(0)
        blueprint.job(self._address)
        if blueprint.columns == 1:
            totals = np.add.reduce(self._partial, (0, 2)).tolist()
        else:
            totals = list(np.add.reduce(self._partial))
        for index, total in zip(blueprint.sums, totals, strict=False):
            batch[index] += total


def in_turn(pieces: list[Piece], batch: list[int]) -> Program:
    def program(parameters: Sequence[float]) -> list[float]:
        sums = [0.0] * len(batch)
        for piece in pieces:
            piece(parameters, sums)
        return [sums[k] for k in batch]

    return program


def extents(stages: list[Stage], reals_per_entry: int, columns: int = 1) -> tuple[Extent, ...]:
    def extent(stage: Stage) -> Extent:
        reaches = [matrix.reach for matrix in stage.matrices if isinstance(matrix, CpuMatrix)]
        rows, reach = stage.size * reals_per_entry, widest(reaches)
        if columns == 1:
            return Extent(rows, reach)
        near = reach.near and reach.near + LANES  # a slice's padding reads from its first column
        return Extent(padded(rows) * columns, Reach(near * columns, reach.period * columns))

    return tuple(map(extent, stages))


class Passes:
    """A recipe. It makes one pass of each run of stages between two external calls."""

    def __init__(self, sweep: Sweep) -> None:
        self._plan = Plan(sweep)
        self._products = sum(isinstance(s, Apply) and not s.linear.pointwise for s in sweep.steps)
        #: The last blueprints, by each run's place, under all that they depend on but the plan.
        self._last: tuple[object, dict[int, Blueprint]] = (None, {})

    def __call__(self, backend: Backend, operands: Sequence[Operand]) -> Program:
        cpu = cast(CpuVectors, backend)
        if self._products and (deferred := cpu.deferred):
            return deferred.counting(self._products, lambda: self._bind(cpu, operands))
        return self._bind(cpu, operands)

    def _bind(self, backend: CpuVectors, operands: Sequence[Operand]) -> Program:
        matrices = [(A.kind, A.reach) for A in operands if isinstance(A, CpuMatrix)]
        setting = (backend.dtype, backend.threads, matrices)
        last_setting, blueprints = self._last
        if setting != last_setting:
            self._last = (setting, blueprints := {})

        pieces: list[Piece] = []
        bound = self._plan.bind(operands, backend.scratch, backend.vector)
        for place, (_, run) in enumerate(groupby(bound, type)):
            steps = list(run)
            pieces += [step.run for step in steps if isinstance(step, Call)]
            if stages := [step for step in steps if isinstance(step, Stage)]:
                if place not in blueprints:
                    threads, columns = backend.threads, backend.columns
                    phases = schedule(extents(stages, backend.width, columns), threads)
                    blueprints[place] = Blueprint(stages, phases, backend.real, threads, columns)
                pieces.append(Pass(stages, blueprints[place]))
        return in_turn(pieces, self._plan.batch)
