"""A solve that is timed, and whose progress is recorded."""

import json
import math
import sys
import time
from dataclasses import dataclass, field, replace

from ..controls import Controls
from ..driver import Inputs, SystemCache
from ..progress import progress_bar
from ..solution import Solution
from .inputs import Loaded


@dataclass
class Run:
    label: str
    solution: Solution
    seconds: float
    #: After each iteration: the products so far, the seconds so far, and the residual norm.
    trace: list[tuple[int, float, float]] = field(repr=False)

    def figures(self) -> dict[str, object]:
        return _figures(self.solution) | {"seconds": self.seconds}


def timed(
    label: str,
    problem: Loaded,
    controls: Controls,
    budget: float = math.inf,
    *,
    method: str,
    M: str | None,
    device: str,
    kernels: str,
) -> Run:
    """Solve, set-up included, and stop after the first iteration that ends past `budget`."""
    trace: list[tuple[int, float, float]] = []
    start = time.perf_counter()

    def observer(iteration: int, products: int, residual: float, tolerance: float) -> None:
        seconds = time.perf_counter() - start
        trace.append((products, seconds, residual))
        if seconds > budget:
            raise StopIteration

    with progress_bar(label, sys.stderr.isatty(), replace(controls, observer=observer)) as watched:
        inputs = Inputs(problem.A, method=method, M=M, device=device, kernels=kernels)
        solution = SystemCache(inputs).solve(problem.b, problem.x0, watched)
        return Run(label, solution, time.perf_counter() - start, trace)


def _figures(solution: Solution) -> dict[str, object]:
    names = "converged status message iterations matvecs residual_norm fun method preconditioner"
    figures = {name: getattr(solution, name) for name in (*names.split(), "backend")}
    # JSON has neither NaN nor inf.
    figures |= {
        k: None for k, v in figures.items() if isinstance(v, float) and not math.isfinite(v)
    }
    if solution.columns:
        figures["columns"] = [_figures(column) for column in solution.columns]
    return figures


def print_json(problem: Loaded, figures: dict[str, object]) -> None:
    facts = {"problem": problem.name, "n": problem.A.shape[0], "rhs": problem.rhs}
    print(json.dumps(facts | figures, indent=2))


def describe(problem: Loaded) -> str:
    size = f"n = {problem.A.shape[0]:,}, {problem.A.size:,} stored entries"
    return f"problem   {problem.name}: {size}\nb         {problem.rhs}"
