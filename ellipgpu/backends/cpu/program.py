"""Binds a run of stages to their kernels, their arrays and a schedule."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..stages import Stage
from . import layout, native
from .schedule import Extent, schedule, widest
from .team import Job


class Pass:
    """Stages that run with no return to Python, and allocate nothing."""

    def __init__(self, stages: list[Stage], real: Any, reals_per_entry: int, threads: int) -> None:
        self._stages = stages  # the tables below hold bare addresses of their arrays
        self._coefficients = [c for stage in stages for c in stage.coefficients]
        self._numbers = np.zeros(len(self._coefficients), real)
        self.sums = [index for stage in stages for index in stage.sums]

        extents = [
            Extent(s.size * reals_per_entry, widest([m.reach for m in s.matrices])) for s in stages
        ]
        phases = schedule(extents, threads)
        width = max(map(len, phases))
        # Tasks that may run together add into different rows, a cache line apart.
        self._partial = np.zeros((width, len(self.sums) + 2, layout.SUM_LANES))
        self._totals = np.zeros(len(self.sums) + 2)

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

    def __call__(self, parameters: Sequence[float]) -> list[float]:
        """Run the stages, and return a value for each of `sums`."""
        self._numbers[:] = [c.value(parameters) for c in self._coefficients]
        self._partial.fill(0)
        self._job()
        return np.add.reduce(self._partial, (0, 2), out=self._totals).tolist()[:-2]


def _table(stage: Stage, numbers: int) -> Any:
    addresses = [w.ctypes.data if isinstance(w, np.ndarray) else w for w in stage.arguments]
    return np.array([numbers, *addresses], np.int64)
