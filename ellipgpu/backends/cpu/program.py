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

        kernels = np.array([native.address("stage", real.name, *s.signature) for s in stages])
        first_number = np.cumsum([0, *(len(stage.coefficients) for stage in stages)])
        first_sum = np.cumsum([0, *(len(stage.sums) for stage in stages)])
        self._tables = [
            _table(stage, self._numbers.ctypes.data + start * self._numbers.itemsize)
            for stage, start in zip(stages, first_number, strict=False)
        ]
        tables = np.array([table.ctypes.data for table in self._tables])

        self._calls, tasks = [], []  # type: ignore[var-annotated]
        for phase in phases:
            after = len(tasks)
            for partial, task in zip(self._partial, phase, strict=False):
                which, first, end = task.T
                sums = partial.ctypes.data + first_sum[which] * partial.strides[0]
                calls = np.column_stack([kernels[which], tables[which], first, end, sums])
                self._calls.append(calls)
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


def extents(stages: list[Stage], reals_per_entry: int) -> list[Extent]:
    return [Extent(s.size * reals_per_entry, widest([m.reach for m in s.matrices])) for s in stages]


def _table(stage: Stage, numbers: int) -> Any:
    addresses = [w.ctypes.data if isinstance(w, np.ndarray) else w for w in stage.arguments]
    return np.array([numbers, *addresses], np.int64)
