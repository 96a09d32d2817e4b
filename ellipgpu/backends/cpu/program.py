"""Binds a run of stages to their kernels, their arrays and a schedule."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..stages import Stage
from . import layout, native
from .schedule import Extent, Phase, widest
from .team import Job

#: Part of a sweep. It takes the parameters, and adds to the batch.
Piece: TypeAlias = Callable[[Sequence[float], list[float]], None]


class Pass:
    """Stages that run with no return to Python, and allocate nothing."""

    def __init__(self, stages: list[Stage], phases: list[Phase], real: Any) -> None:
        self._stages = stages  # the tables below hold bare addresses of their arrays
        self._coefficients = [c for stage in stages for c in stage.coefficients]
        self._numbers = np.zeros(len(self._coefficients), real)
        self._sums = [index for stage in stages for index in stage.sums]

        width = max(map(len, phases))
        # Tasks that may run together add into different rows, a cache line apart.
        self._partial = np.zeros((width, len(self._sums) + 2, layout.SUM_LANES))
        self._totals = np.zeros(len(self._sums) + 2)

        # For each stage: its kernel, its table, and the address of its sums in the first row.
        self._tables, known = [], []
        numbers, sums = self._numbers.ctypes.data, self._partial.ctypes.data
        for stage in stages:
            self._tables.append(table := _table(stage, numbers))
            kernel = native.address("stage", real.char, *stage.signature)
            known.append((kernel, table.ctypes.data, 0, 0, sums))
            numbers += len(stage.coefficients) * self._numbers.itemsize
            sums += len(stage.sums) * self._partial.strides[1]

        self._calls, templates = [], np.array(known)
        tasks: list[tuple[int, int, int]] = []
        for phase in phases:
            after = len(tasks)
            for row, task in enumerate(phase):
                self._calls.append(calls := templates[task[:, 0]])
                calls[:, layout.FIRST : layout.END + 1] = task[:, 1:]
                calls[:, layout.SUMS] += row * self._partial.strides[0]
                tasks.append((calls.ctypes.data, len(calls), after))
        self._job = Job(np.array(tasks, np.int64), width)

    def __call__(self, parameters: Sequence[float], batch: list[float]) -> None:
        """Run the stages, and add their inner products to the `batch`."""
        self._numbers[:] = [c.value(parameters) for c in self._coefficients]
        self._partial.fill(0)
        self._job()
        totals = np.add.reduce(self._partial, (0, 2), out=self._totals).tolist()
        for index, total in zip(self._sums, totals, strict=False):
            batch[index] += total


def extents(stages: list[Stage], reals_per_entry: int) -> tuple[Extent, ...]:
    reaches = (widest([matrix.reach for matrix in stage.matrices]) for stage in stages)
    return tuple(map(Extent, (stage.size * reals_per_entry for stage in stages), reaches))


def _table(stage: Stage, numbers: int) -> Any:
    addresses = [w.ctypes.data if isinstance(w, np.ndarray) else w for w in stage.arguments]
    return np.array([numbers, *addresses], np.int64)
