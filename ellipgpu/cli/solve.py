"""`ellipgpu solve`."""

import argparse
import sys
from pathlib import Path

from ..io.output import VECTOR_WRITERS, atomic
from ..io.sources import printable
from ..methods import METHODS
from ..solution import Solution, with_preconditioner
from . import inputs, plots, runs
from .wording import without_error


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    add = parser.add_argument
    add("--method", choices=("auto", *METHODS), default="auto", help="default: auto")
    add("-o", "--output", metavar="FILE", help=f"write x, as {', '.join(VECTOR_WRITERS)}")
    add("--plot", metavar="FILE", help="draw the residual's history")


def run(arguments: argparse.Namespace) -> int:
    """Solve Ax = b, from files or a built-in problem."""
    if arguments.output:
        inputs.check_output(arguments, arguments.output, VECTOR_WRITERS)
    plots.check(arguments)
    problem = inputs.load(arguments)
    result = runs.timed(
        arguments.method,
        problem,
        inputs.controls(arguments),
        method=arguments.method,
        M=problem.M,
        device=arguments.device,
        kernels=arguments.kernels,
    )
    solution = result.solution
    # x comes first, so that it is kept whatever becomes of the report and the plot.
    if arguments.output and _may_write(arguments.output, solution):
        with atomic(arguments.output) as file:
            VECTOR_WRITERS[Path(arguments.output).suffix.lower()](file, solution.x)
    try:
        if arguments.plot and _may_write(arguments.plot, solution):
            plots.draw(arguments.plot, problem.name, [result])
    finally:
        _report(problem, result, arguments.json)
    return 0 if solution.converged else 1


def _may_write(path: str, solution: Solution) -> bool:
    """A solve that failed before its first iteration has only x0 to put in an earlier x's place."""
    if solution.converged or solution.iterations or not Path(path).exists():
        return True
    print(f"ellipgpu: no iteration was made, so {printable(path)} is unchanged", file=sys.stderr)
    return False


def _report(problem: inputs.Loaded, result: runs.TimedSolve, as_json: bool) -> None:
    solution = result.solution
    if as_json:
        runs.print_json(problem, result.figures())
    else:
        method = with_preconditioner(solution.method, solution.preconditioner)
        print(runs.describe(problem))
        print(f"method    {method}, {solution.backend}")
        outcome = without_error(solution.message) if solution.converged else solution.status
        print(f"result    {outcome}")
        print(f"error     {runs.error_text(solution)}")
        print(f"f(x)      {solution.fun:.7g}")
        compiling = f", and {result.compiling:.3g} s to compile" * (result.compiling > 0)
        print(f"cost      {solution.matvecs:,} products with A, {result.seconds:.3g} s{compiling}")
    if not solution.converged:
        print(f"ellipgpu: {solution.message}", file=sys.stderr)
    if result.caution:
        print(f"ellipgpu: warning: {result.caution}", file=sys.stderr)
