"""M="amg" beside PyAMG's smoothed aggregation with CG, and SciPy's plain CG."""

import argparse
from typing import Any

import numpy as np

import ellipgpu
from ellipgpu.problems import Problem, poisson_2d, poisson_3d

from . import harness
from .harness import Row, clocked

RTOL = 1e-8


def run(arguments: argparse.Namespace) -> None:
    sides = (100, 20) if arguments.quick else (1000, 100)
    problems = {"poisson-2d": poisson_2d(sides[0]), "poisson-3d": poisson_3d(sides[1])}
    rows = [
        {"problem": k} | _compare(problem, arguments.repeats) for k, problem in problems.items()
    ]
    harness.publish(arguments.out, "multigrid", rows)


def _compare(problem: Problem, repeats: int) -> Row:
    import pyamg

    A, b, _ = problem
    check = harness.residual_check(A, b, RTOL * float(np.linalg.norm(b)))
    ours, theirs = (
        ellipgpu.Solver(A, M="amg", kernels="fused"),
        pyamg.smoothed_aggregation_solver(A),
    )
    solution = ours.solve(b, rtol=RTOL)

    def with_pyamg(hierarchy: Any) -> Any:
        return hierarchy.solve(b, tol=RTOL, accel="cg")

    solves = {
        "our solve": lambda: ours.solve(b, rtol=RTOL).x,
        "PyAMG's solve": lambda: with_pyamg(theirs),
        "ours in all": lambda: ellipgpu.solve(A, b, M="amg", kernels="fused", rtol=RTOL).x,
        "PyAMG in all": lambda: with_pyamg(pyamg.smoothed_aggregation_solver(A)),
        "SciPy's cg": lambda: harness.scipy_cg(A, b, rtol=RTOL),
    }
    seconds = harness.medians({name: clocked(f, check) for name, f in solves.items()}, repeats)
    return (
        {"n": len(b), "iterations": solution.iterations}
        | {f"{name}, s": s for name, s in seconds.items()}
        | {"solve × PyAMG": seconds["PyAMG's solve"] / seconds["our solve"]}
        | {"in all × SciPy": seconds["SciPy's cg"] / seconds["ours in all"]}
    )
