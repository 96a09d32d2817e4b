"""`ellipgpu solve`."""

import argparse
import sys
from contextlib import ExitStack
from pathlib import Path

from ..io.output import VECTOR_WRITERS
from ..methods import METHODS
from . import inputs, plots, runs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    add = parser.add_argument
    add("--method", choices=("auto", *METHODS), default="auto", help="default: auto")
    add("-o", "--output", metavar="FILE", help=f"write x, as {', '.join(VECTOR_WRITERS)}")
    add("--plot", metavar="FILE", help="draw the residual's history")


def run(arguments: argparse.Namespace) -> int:
    """Solve Ax = b, from files or a built-in problem."""
    with ExitStack() as stack:
        if arguments.output:
            output = inputs.open_output(stack, arguments, arguments.output, VECTOR_WRITERS)
        draw = plots.reserve(stack, arguments)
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
        if arguments.output:
            VECTOR_WRITERS[Path(arguments.output).suffix.lower()](output, solution.x)
        draw(problem.name, [result])
    if arguments.json:
        runs.print_json(problem, result.figures())
    else:
        with_M = f" with {solution.preconditioner}" if solution.preconditioner else ""
        print(runs.describe(problem))
        print(f"method    {solution.method}{with_M}, {solution.backend}")
        print(f"result    {solution.message if solution.converged else solution.status}")
        print(f"error     {runs.error_text(solution)}")
        print(f"f(x)      {solution.fun:.7g}")
        compiling = f", and {result.compiling:.3g} s to compile" * (result.compiling > 0)
        print(f"cost      {solution.matvecs:,} products with A, {result.seconds:.3g} s{compiling}")
    if not solution.converged:
        print(f"ellipgpu: {solution.message}", file=sys.stderr)
    for caution in result.cautions:
        print(f"ellipgpu: warning: {caution}", file=sys.stderr)
    return 0 if solution.converged else 1
