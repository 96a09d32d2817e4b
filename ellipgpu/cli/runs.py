"""A solve that is timed, and whose progress is recorded."""

import json
import math
import sys
import time
from dataclasses import dataclass, field, replace

from ..controls import Controls
from ..driver import Inputs, SetupCache, solve_system
from ..driver.placement import start_gpu
from ..io.sources import printable
from ..native import Stopwatch
from ..progress import progress_bar
from ..solution import Solution
from .inputs import Loaded
from .wording import with_flags


@dataclass
class TimedSolve:
    label: str
    solution: Solution
    #: Its seconds, less those of compiling.
    seconds: float
    compiling: float
    #: At the start and after each iteration: the products and seconds so far, and the residual.
    trace: list[tuple[int, float, float]] = field(repr=False)
    #: The warning that x is probably far off, if there was one.
    caution: str | None = None

    def figures(self) -> dict[str, object]:
        return _figures(self.solution) | {
            "seconds": self.seconds,
            "compile_seconds": self.compiling,
        }


def timed(
    label: str,
    problem: Loaded,
    controls: Controls,
    budget: float = math.inf,
    *,
    method: str,
    M: object,
    device: str,
    kernels: str,
    transient: bool = False,
) -> TimedSolve:
    """Solve, set-up included, and stop after the first iteration that ends past `budget`."""
    start_gpu(device)
    trace: list[tuple[int, float, float]] = []
    start, compiled_before = time.perf_counter(), Stopwatch.seconds

    def elapsed() -> float:
        return time.perf_counter() - start - (Stopwatch.seconds - compiled_before)

    def observer(iteration: int, products: int, residual: float, tolerance: float) -> None:
        seconds = elapsed()
        trace.append((products, seconds, residual))
        if seconds > budget:
            raise StopIteration

    controls = replace(controls, observer=observer)
    with progress_bar(label, sys.stderr.isatty(), controls, transient=transient) as watched:
        inputs = Inputs(problem.A, method=method, M=M, device=device, kernels=kernels)
        answer = solve_system(SetupCache(inputs), problem.b, problem.x0, watched)
        seconds, compiling = elapsed(), Stopwatch.seconds - compiled_before
    trace.insert(0, (0, 0.0, answer.first_norm))
    caution = answer.caution and with_flags(answer.caution)
    return TimedSolve(label, _reworded(answer.solution), seconds, compiling, trace, caution)


def _reworded(solution: Solution) -> Solution:
    columns = tuple(map(_reworded, solution.columns))
    return replace(solution, message=with_flags(solution.message), columns=columns)


def _figures(solution: Solution) -> dict[str, object]:
    names = """converged status message iterations matvecs residual_norm error fun method
        preconditioner backend"""
    figures = {name: getattr(solution, name) for name in names.split()}
    # JSON has neither NaN nor inf.
    figures |= {
        k: None for k, v in figures.items() if isinstance(v, float) and not math.isfinite(v)
    }
    if solution.columns:
        figures["columns"] = [_figures(column) for column in solution.columns]
    return figures


def error_text(solution: Solution) -> str:
    return "unknown" if math.isnan(solution.error) else f"~{solution.error:.0e}"


def print_json(problem: Loaded, figures: dict[str, object]) -> None:
    facts = {"problem": problem.name, "n": problem.A.shape[0], "rhs": problem.rhs}
    print(json.dumps(facts | figures, indent=2))


def describe(problem: Loaded) -> str:
    size = f"n = {problem.A.shape[0]:,}, {problem.A.size:,} stored entries"
    return f"problem   {printable(problem.name)}: {size}\nb         {printable(problem.rhs)}"
