"""A folder of small matrices: whole solves beside SciPy's, and each preconditioner's cost."""

import argparse
import os
import statistics
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse.linalg

import ellipgpu

from . import harness
from .harness import Row, clocked

RTOL = 1e-8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    default = Path(os.environ.get("ELLIPGPU_TEST_DATA", "."), "spd")
    parser.add_argument("--folder", type=Path, default=default, help="of *.mtx.gz files")


def run(arguments: argparse.Namespace) -> None:
    paths = sorted(arguments.folder.glob("*.mtx*"))[: 2 if arguments.quick else None]
    if not paths:
        raise SystemExit(f"there are no Matrix Market files in {arguments.folder}")
    speeds, costs = [], []
    for path in paths:
        harness.say(name := path.name.partition(".")[0])
        A = ellipgpu.read_matrix(path).tocsr()
        b = A @ np.random.default_rng(0).standard_normal(A.shape[0])
        speeds.append({"matrix": name, "n": len(b)} | _speed(A, b, arguments.repeats))
        costs.append({"matrix": name, "n": len(b)} | _preconditioners(A, b, arguments.repeats))
    ratios = [name for name in speeds[0] if name.startswith("×")]
    means = {name: statistics.geometric_mean(row[name] for row in speeds) for name in ratios}
    harness.publish(arguments.out, "collection", [*speeds, {"matrix": "geometric mean"} | means])
    harness.publish(arguments.out, "preconditioners", costs)


def _speed(A: Any, b: Any, repeats: int) -> Row:
    check = harness.residual_check(A, b, RTOL * float(np.linalg.norm(b)))
    jacobi = scipy.sparse.diags_array(1 / A.diagonal())
    solves = {
        "SciPy": lambda: scipy.sparse.linalg.cg(A, b, M=jacobi, rtol=RTOL)[0],
        "× solve": lambda: ellipgpu.solve(A, b, rtol=RTOL).x,
        "× cg": lambda: ellipgpu.cg(A, b, M=jacobi, rtol=RTOL)[0],
    }
    contenders = {name: clocked(solve, check) for name, solve in solves.items()}
    harness.medians(contenders, 1, rest=0)
    seconds = harness.medians(contenders, 2 * repeats + 1, rest=0.15 * (len(b) > 10_000))
    theirs = seconds.pop("SciPy")
    return {"SciPy, ms": 1e3 * theirs} | {name: theirs / s for name, s in seconds.items()}


def _preconditioners(A: Any, b: Any, repeats: int) -> Row:
    """Iterations of `cg` and milliseconds of the whole solve; nothing if it does not converge."""
    row: Row = {}
    contenders = {}
    for M in (None, "jacobi", "chebyshev", "amg", "cholesky"):

        def solve(M: str | None = M) -> ellipgpu.Solution:
            return ellipgpu.solve(
                A, b, method="cg", M=M, rtol=RTOL, maxiter=20_000, kernels="fused"
            )

        with warnings.catch_warnings(action="ignore"):
            solution = solve()
        row[f"{M or 'none'}, iterations"] = solution.iterations if solution.converged else None
        if solution.converged:
            contenders[f"{M or 'none'}, ms"] = clocked(solve, bool)
    return row | {name: 1e3 * s for name, s in harness.medians(contenders, repeats, 0).items()}
