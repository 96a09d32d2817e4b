"""Keeps a chain of stages to one pass over memory when their matrix is spread over ranks.

If only the rows at the two ends of a rank's block have to do with other ranks, those ends are
seams like the ones between threads. The stage of a chain's k-th product leaves k·lag rows undone
at each. They are filled in afterwards, stage by stage, as the ghosts arrive.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..contract import Program
from ..formats.padding import zeros
from ..halo import Coupled
from ..instructions import Load, Sum
from ..stages import Plan, Stage
from ..sweep import Call, Sweep, Vector
from .lanes import LANES, padded
from .program import Blueprint, Pass, Piece, extents, in_turn
from .schedule import Phase, Task, schedule, widest
from .vectors import CpuVectors


class _Link(NamedTuple):
    """A stage and, if it has a product with A, the vector whose ghosts it needs."""

    stage: Stage
    operand: Vector | None


def around_edges(backend: CpuVectors, sweep: Sweep) -> Program | None:
    """Return the program of a sweep with such a matrix, or None if it has none."""
    calls = (step.linear for step in sweep.steps if isinstance(step, Call))
    A = next((linear for linear in calls if isinstance(linear, Coupled)), None)
    if A is None or 4 * A.edge > A.rows:
        return None
    return _Edges(backend, A).program(sweep)


class _Edges:
    def __init__(self, backend: CpuVectors, A: Coupled) -> None:
        self._backend, self._A = backend, A
        self._rows = padded(A.rows * backend.width)
        #: The ghosts' share of a product. Its pages are touched at the ends alone.
        self._foreign = Vector(A.rows, zeros(self._rows, backend.real, LANES))

    def program(self, sweep: Sweep) -> Program:
        pieces: list[Piece] = []
        for _, run in groupby(self._planned(sweep), lambda step: isinstance(step, Call)):
            steps = list(run)
            pieces += [step.run for step in steps if isinstance(step, Call)]
            chains = self._chains([step for step in steps if isinstance(step, _Link)])
            for exchanges, alike in groupby(chains, lambda chain: chain[-1].operand is not None):
                if exchanges:
                    pieces += [piece for chain in alike for piece in self._pieces(chain)]
                else:
                    pieces.append(self._whole([chain[0].stage for chain in alike]))
        return in_turn(pieces, sweep.batch)

    def _planned(self, sweep: Sweep) -> Iterator[_Link | Call]:
        """Rewrite each product as that of the own columns, plus the ghosts' share."""
        A, backend, local = self._A, self._backend, Sweep()
        local.pairs, nothing = sweep.pairs, backend.vector(0)
        for step in sweep.steps:
            if isinstance(step, Call) and step.linear is A:
                local.add(Call(nothing, A, step.v))  # it only marks where a stage must begin
                local[step.out] = A.own @ step.v + self._foreign
            else:
                local.add(step)
        operand = None
        for piece in Plan(local).bind(local.operands, backend.scratch, backend.vector):
            if isinstance(piece, Stage):
                yield _Link(piece, operand)
                operand = None
            elif piece.linear is A:
                operand = piece.v
            else:
                yield piece

    def _chains(self, links: list[_Link]) -> list[list[_Link]]:
        """In a chain, each stage but perhaps the first has a product with A."""
        chains: list[list[_Link]] = []
        for link in links:
            if chains and link.operand and self._lag([*chains[-1], link]):
                chains[-1].append(link)
            else:
                chains.append([link])
        return chains

    def _lag(self, chain: list[_Link]) -> int | None:
        """Return None if the ends would meet."""
        A, width, stages = self._A, self._backend.width, [link.stage for link in chain]
        reach = widest([shape.reach for shape in extents(stages, width)])
        # The far end is counted back from the last group's end, and so covers the padding too.
        edge = self._rows - (A.rows - A.edge) * width
        lag = padded(max(edge, sum(reach), 1))
        fits = 2 * lag * len(chain) <= self._rows and all(s.size == A.rows for s in stages)
        return lag if fits else None

    def _pieces(self, chain: list[_Link]) -> list[Piece]:
        if (lag := self._lag(chain)) is None:
            ((stage, operand),) = chain
            assert operand is not None
            return [self._product(operand, None, self._whole([stage]))]
        depths = np.cumsum([link.operand is not None for link in chain])
        interior = self._interior([link.stage for link in chain], lag * np.maximum(depths, 1))
        pieces: list[Piece] = []
        for (stage, operand), depth in zip(chain, depths.tolist(), strict=True):
            outermost = self._ends(stage, 0, lag)
            if operand is None:
                pieces.append(outermost)
            else:
                meanwhile = interior if depth == 1 else self._ends(stage, lag, depth * lag)
                pieces.append(self._product(operand, meanwhile, outermost))
        return pieces

    def _product(self, v: Vector, meanwhile: Pass | None, then: Pass) -> Piece:
        read, exchange, foreign = self._backend.read, self._A.block.exchange, self._foreign

        def piece(parameters: Sequence[float], batch: list[float]) -> None:
            wait = exchange(read(v))
            if meanwhile:
                meanwhile(parameters, batch)
            boundary, share = wait()
            read(foreign)[boundary] = share
            then(parameters, batch)

        return piece

    def _whole(self, stages: list[Stage]) -> Pass:
        return self._pass(stages, self._phases(stages))

    def _interior(self, stages: list[Stage], margins: Task) -> Pass:
        def inner(task: Task) -> Task:
            margin = margins[task[:, :1]]
            return np.hstack([task[:, :1], np.clip(task[:, 1:], margin, self._rows - margin)])

        phases = [list(map(inner, phase)) for phase in self._phases(stages)]
        return self._pass([_without(self._foreign, stage) for stage in stages], phases)

    def _ends(self, stage: Stage, first: int, end: int) -> Pass:
        task = np.array([(0, first, end), (0, self._rows - end, self._rows - first)])
        return Pass([stage], Blueprint([stage], [[task]], self._backend.real, 1))

    def _phases(self, stages: list[Stage]) -> list[Phase]:
        return schedule(extents(stages, self._backend.width), self._backend.threads)

    def _pass(self, stages: list[Stage], phases: list[Phase]) -> Pass:
        return Pass(stages, Blueprint(stages, phases, self._backend.real, self._backend.threads))


def _without(zero: Vector, stage: Stage) -> Stage:
    """Leave a vector out of the stage's sums, so that it is not read."""
    if zero not in stage.vectors:
        return stage
    value = stage.code.index(Load(stage.vectors.index(zero)))
    code = (
        Sum(tuple(term for term in step.terms if term.value != value))
        if isinstance(step, Sum)
        else step
        for step in stage.code
    )
    return replace(stage, code=tuple(code))
