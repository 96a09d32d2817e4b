"""The time that our own Python takes for an iteration on a GPU, as measured on the stand-in.

A solve is recorded, and then played back with every launch left out. What CuPy and the device
take is not measured.
"""

import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

from ellipgpu.controls import Controls
from ellipgpu.driver import Inputs, SetupCache, solve_system

from .kinds import workload

#: Each method and M, and as many iterations as end before convergence.
RUNS = (("cme", "jacobi", 40), ("cg", "jacobi", 40), ("cg", "amg", 8))


def launches(quick: bool, repeats: int) -> Iterator[tuple[str, float]]:
    try:
        from tests.backends.cuda import standin
    except ImportError:  # it needs CuPy, and the clone's tests
        return
    A, b, _ = workload("image", 0.002 if quick else 0.05)
    with standin.installed():
        for method, M, iterations in RUNS:
            cache = SetupCache(Inputs(A, method=method, M=M, device="cuda"))
            seconds = _played_back(standin, cache, b, iterations, 10 * repeats)
            yield f"our Python in a GPU's iteration of {method} under {M}: µs", 1e6 * seconds


def _played_back(standin: Any, cache: SetupCache, b: Any, iterations: int, times: int) -> float:
    get, tape, intervals = standin.Array.get, [], []

    def solve() -> Any:
        marks: list[float] = []
        clock = Controls(
            rtol=1e-14, maxiter=iterations, observer=lambda *_: marks.append(time.perf_counter())
        )
        solve_system(cache, b, None, clock)
        return np.diff(marks)

    def record(array: Any, **where: Any) -> Any:
        tape.append((result := get(array, **where)).copy())
        return result

    def play(_: Any, out: Any = None) -> Any:
        if out is None:
            return next(copies)
        out[...] = next(copies)
        return out

    solve()  # which compiles
    with mock.patch.object(standin.Array, "get", record):
        solve()
    with (
        mock.patch.object(standin.Array, "get", play),
        mock.patch.object(standin.RawKernel, "__call__", lambda *_: None),
    ):
        for _ in range(times):
            copies = iter(tape)
            intervals.extend(solve())
    return float(np.median(intervals))
