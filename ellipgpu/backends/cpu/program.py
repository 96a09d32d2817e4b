"""Binds a run of stages to their kernels, their arrays and a schedule."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import TypeAlias

import numpy as np

from ...arrays import DType
from ...native import Emitter, Job
from ...native.kernels import address_of, table_of
from ...native.tasks import END, FIRST, RESULTS
from ..stages import Stage
from .lanes import SUM_LANES
from .matrices import CpuMatrix
from .schedule import Extent, Phase, widest

#: Part of a sweep. It takes the parameters, and adds to the batch.
Piece: TypeAlias = Callable[[Sequence[float], list[float]], None]

_KERNELS = Emitter(f"{__package__}.emit:emit_stage")


class Pass:
    """Stages that run with no return to Python, and allocate nothing."""

    def __init__(self, stages: list[Stage], phases: list[Phase], real: DType, threads: int) -> None:
        self._stages = stages  # the tables below hold bare addresses of their arrays
        self._coefficients = [c for stage in stages for c in stage.coefficients]
        self._numbers = np.zeros(len(self._coefficients), real)
        self._sums = [index for stage in stages for index in stage.sums]
        # Tasks that may run together add into different rows, a cache line apart.
        self._partial = np.zeros((max(map(len, phases)), len(self._sums) + 2, SUM_LANES))
        self._totals = np.zeros(len(self._sums) + 2)

        # For each stage, a call with no rows yet, whose sums go to the first row.
        self._tables, blank_calls = [], []
        numbers, sums = address_of(self._numbers), address_of(self._partial)
        for stage in stages:
            table = table_of(numbers, *stage.arguments)
            self._tables.append(table)
            kernel = _KERNELS.address(real.char, *stage.signature)
            blank_calls.append((kernel, address_of(table), 0, 0, sums))
            numbers += len(stage.coefficients) * self._numbers.itemsize
            sums += len(stage.sums) * self._partial.strides[1]

        lengths = [[len(task) for task in phase] for phase in phases]
        visits = np.concatenate([task for phase in phases for task in phase])
        calls = np.array(blank_calls, np.int64).take(visits[:, 0], axis=0)
        calls[:, FIRST : END + 1] = visits[:, 1:]
        rows = [row * self._partial.strides[0] for phase in phases for row in range(len(phase))]
        calls[:, RESULTS] += np.array(rows).repeat([*chain(*lengths)])
        self._job = Job(calls, lengths, threads)

    def __call__(self, parameters: Sequence[float], batch: list[float]) -> None:
        """Run the stages, and add their inner products to the `batch`."""
        self._numbers[:] = [c.value(parameters) for c in self._coefficients]
        self._partial.fill(0)
        self._job()
        totals = np.add.reduce(self._partial, (0, 2), out=self._totals).tolist()
        for index, total in zip(self._sums, totals, strict=False):
            batch[index] += total


def extents(stages: list[Stage], reals_per_entry: int) -> tuple[Extent, ...]:
    def extent(stage: Stage) -> Extent:
        reaches = [matrix.reach for matrix in stage.matrices if isinstance(matrix, CpuMatrix)]
        return Extent(stage.size * reals_per_entry, widest(reaches))

    return tuple(map(extent, stages))
