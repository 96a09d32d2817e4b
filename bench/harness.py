"""Timing, the machine's facts, and the writing of results."""

import json
import os
import platform
import statistics
import sys
import time
import tracemalloc
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ellipgpu.io.output import atomic
from ellipgpu.native import thread_count

Row = dict[str, Any]


class WrongAnswer(RuntimeError):
    """A contender's x misses the tolerance."""


def clocked(solve: Callable[[], Any], check: Callable[[Any], None]) -> Callable[[], float]:
    """Return a contender: it times `solve`, and then has its answer checked."""

    def contender() -> float:
        start = time.perf_counter()
        answer = solve()
        seconds = time.perf_counter() - start
        check(answer)
        return seconds

    return contender


def medians(
    contenders: Mapping[str, Callable[[], float]], repeats: int, rest: float = 0.2
) -> dict[str, float]:
    """Run the contenders in turn, so that all meet the same noise.

    The rest between them lets one's BLAS threads stop spinning before the next starts.
    """
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, contender in contenders.items():
            time.sleep(rest)
            seconds[name].append(contender())
    return {name: statistics.median(times) for name, times in seconds.items()}


def residual_check(A: Any, b: Any, tolerance: float) -> Callable[[Any], None]:
    """Hold every contender to the same true residual. The peers stop on an estimate of it."""

    def check(x: Any) -> None:
        if not (residual := np.linalg.norm(b - A @ x)) <= 1.02 * tolerance:
            raise WrongAnswer(f"a residual of {residual:.3g} misses the tolerance {tolerance:.3g}")

    return check


def scipy_cg(A: Any, b: Any, x0: Any = None, jacobi: bool = False, **settings: Any) -> Any:
    M = scipy.sparse.diags_array(1 / A.diagonal()) if jacobi else None
    return scipy.sparse.linalg.cg(A, b, x0, M=M, **settings)[0]


def peak_bytes(work: Callable[[], Any]) -> int:
    """Return the most that NumPy and Python had allocated at once."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def bandwidth() -> float:
    """Return the bytes a second that our number of threads read and write back, beyond cache."""
    blocks = [np.ones(2**25 // thread_count()) for _ in range(thread_count())]
    with ThreadPoolExecutor(len(blocks)) as pool:
        sweep = clocked(lambda: list(pool.map(lambda a: np.negative(a, out=a), blocks)), len)
        return 2 * sum(a.nbytes for a in blocks) / medians({"": sweep}, 15, rest=0)[""]


def machine() -> Row:
    from ellipgpu.backends import cuda

    processor = platform.processor()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if "model name" in line).partition(": ")[2]
    facts: Row = {"cpu": processor, "cpus": os.cpu_count(), "threads": thread_count()}
    facts["gpu"] = None if cuda.why_unavailable() else cuda.describe(cuda.place(None))
    facts |= {"system": platform.platform(), "python": platform.python_version()}
    for package in ("ellipgpu", "numpy", "scipy", "numba", "pyamg", "scikit-fem", "mpi4py"):
        with suppress(metadata.PackageNotFoundError):
            facts[package] = metadata.version(package)
    return facts


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def markdown(rows: list[Row]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if 100 <= value < 1e9 else f"{value:.3g}"
        return f"{value:,}" if type(value) is int else "" if value is None else str(value)

    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([cell(row.get(c)) for c in columns] for row in rows),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def write(path: Path, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode())


def publish(folder: Path, name: str, rows: list[Row], **facts: Any) -> None:
    """Print a table, and keep it as Markdown and, with the machine's facts, as JSON."""
    print(markdown(rows))
    write(folder / f"{name}.md", markdown(rows))
    write(
        folder / f"{name}.json", json.dumps({"machine": machine() | facts, "rows": rows}, indent=1)
    )
