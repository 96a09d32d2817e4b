"""Turns a planned sweep into a program, with as little work as an earlier solve has left to do."""

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, cast

from ..contract import Backend, Program
from ..stages import Plan, Stage
from ..sweep import Call, Operand
from .matrices import CpuMatrix
from .program import Blueprint, Pass, Piece, extents
from .schedule import schedule

if TYPE_CHECKING:
    from .backend import FusedCpu


class Passes:
    """A recipe. It makes one pass of each run of stages between two external calls."""

    def __init__(self, plan: Plan, count: int) -> None:
        self._plan, self._count = plan, count
        #: The last blueprints, by each run's place, under all that they depend on but the plan.
        self._last: tuple[object, dict[int, Blueprint]] = (None, {})

    def __call__(self, backend: Backend, operands: Sequence[Operand]) -> Program:
        backend = cast("FusedCpu", backend)
        matrices = [(A.kind, A.reach) for A in operands if isinstance(A, CpuMatrix)]
        setting = (backend.dtype, backend.threads, matrices)
        last_setting, blueprints = self._last
        if setting != last_setting:
            self._last = (setting, blueprints := {})

        pieces: list[Piece] = []
        for place, (_, run) in enumerate(groupby(backend.bind(self._plan, operands), type)):
            steps = list(run)
            pieces += [step.run for step in steps if isinstance(step, Call)]
            if stages := [step for step in steps if isinstance(step, Stage)]:
                if place not in blueprints:
                    phases = schedule(extents(stages, backend.width), backend.threads)
                    blueprints[place] = Blueprint(stages, phases, backend.real, backend.threads)
                pieces.append(Pass(stages, blueprints[place]))
        return in_turn(pieces, self._count)


def in_turn(pieces: list[Piece], count: int) -> Program:
    def program(parameters: Sequence[float]) -> list[float]:
        batch = [0.0] * count
        for piece in pieces:
            piece(parameters, batch)
        return batch

    return program
