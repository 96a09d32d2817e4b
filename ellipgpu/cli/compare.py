"""`ellipgpu compare`."""

import argparse
from dataclasses import replace

from ..controls import Controls, check_choice
from ..methods import METHODS
from ..solution import Status
from . import inputs, plots, runs

#: Above this size, one iteration of BFGS could outlast the budget; it runs only if asked for.
BFGS_LIMIT = 3000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    add = parser.add_argument
    add("--methods", metavar="A,B,...", help=f"default: all; bfgs only if n ≤ {BFGS_LIMIT}")
    add("--budget", type=float, default=5.0, metavar="SECONDS", help="for each (default: 5)")
    add("--plot", metavar="FILE", help="draw the residuals against products and against time")


def run(arguments: argparse.Namespace) -> int:
    """Run the methods on one problem, each under a budget of time."""
    if not arguments.budget > 0:
        raise ValueError(f"--budget must be positive, but is {arguments.budget}")
    names = [name.strip() for name in arguments.methods.split(",")] if arguments.methods else []
    for name in names:
        check_choice(name, "method", ("auto", *METHODS))
    plots.check(arguments)
    problem = inputs.load(arguments)
    small = problem.A.shape[0] <= BFGS_LIMIT
    names = names or [name for name in ("auto", *METHODS) if name != "bfgs" or small]
    results = [_run_one(name, problem, arguments) for name in names]
    try:
        if arguments.plot:
            plots.draw(arguments.plot, problem.name, results)
    finally:
        _report(problem, results, arguments)
    return 0 if any(result.solution.converged for result in results) else 1


def _report(
    problem: inputs.Loaded, results: list[runs.TimedSolve], arguments: argparse.Namespace
) -> None:
    if arguments.json:
        rows = [{"name": result.label} | result.figures() for result in results]
        runs.print_json(problem, {"budget": arguments.budget, "results": rows})
    else:
        print(f"{runs.describe(problem)}\nback end  {results[0].solution.backend}")
        _print_table(results)
        if compiling := sum(result.compiling for result in results):
            print(f"Compiling took a further {compiling:.3g} s.")


def _run_one(name: str, problem: inputs.Loaded, arguments: argparse.Namespace) -> runs.TimedSolve:
    M = problem.M if name == "auto" or METHODS[name].takes_preconditioner else None
    settings = {"method": name, "M": M, "device": arguments.device, "kernels": arguments.kernels}
    controls = inputs.controls(arguments)

    def timed(controls: Controls) -> runs.TimedSolve:
        return runs.timed(name, problem, controls, arguments.budget, transient=True, **settings)

    # Two iterations first, so that no method pays for loading what all of them use.
    warm_up = timed(replace(controls, maxiter=2))
    result = timed(controls)
    result.compiling += warm_up.compiling
    return result


def _print_table(results: list[runs.TimedSolve]) -> None:
    from rich.box import SIMPLE_HEAD
    from rich.console import Console
    from rich.table import Column, Table

    figures = (Column(name, justify="right") for name in ("iterations", "products", "seconds"))
    table = Table(
        "method", "M", "status", *figures, "residual", "error", box=SIMPLE_HEAD, pad_edge=False
    )
    for result in results:
        solution = result.solution
        table.add_row(
            result.label,
            solution.preconditioner or "-",
            "out of time" if solution.status is Status.STOPPED else solution.status,
            f"{solution.iterations:,}",
            f"{solution.matvecs:,}",
            f"{result.seconds:.3f}",
            f"{solution.residual_norm:.1e}",
            runs.error_text(solution),
        )
    console = Console()
    console.width = max(console.width, 100)
    console.print(table)
