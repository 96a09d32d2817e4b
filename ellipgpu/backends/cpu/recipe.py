"""Turns a planned sweep into a program, with as little work as an earlier solve has left to do."""

from collections.abc import Sequence
from itertools import groupby
from typing import cast

from ..contract import Backend, Program
from ..stages import Plan, Stage
from ..sweep import Apply, Call, Operand, Sweep
from .matrices import CpuMatrix
from .program import Blueprint, Pass, Piece, extents, in_turn
from .schedule import schedule
from .vectors import CpuVectors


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
