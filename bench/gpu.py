"""Multigrid's set-up on the device: its iterations, and on a GPU its time beside CuPy's `cg`."""

import argparse
import math
import statistics
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any
from unittest import mock

import numpy as np

import ellipgpu
from ellipgpu.backends import cuda
from ellipgpu.controls import Controls
from ellipgpu.driver import Inputs, SetupCache, solve_system
from ellipgpu.preconditioners.multigrid.device import build as device
from ellipgpu.problems import Problem

from . import harness
from .diffusion import DIFFUSION
from .harness import Row, say
from .kinds import workload

SCALAR = [kind for kind in DIFFUSION if kind not in ("beam-3d", "topology")]
RTOL = 1e-8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--kinds", nargs="+", choices=SCALAR, default=SCALAR, metavar="NAME")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the unknowns")


def run(arguments: argparse.Namespace) -> None:
    if cause := cuda.why_unavailable():
        say(f"Nothing is timed: {cause}")
    rows = []
    for name in arguments.kinds:
        say(name)
        A, b, _ = workload(name, 0.04 if arguments.quick else arguments.scale)
        row = {"problem": name, "n": len(b)} | _iterations(A, b)
        rows.append(row if cause else row | _seconds(Problem(A, b), arguments.repeats))
    mean = statistics.geometric_mean(row["ratio"] for row in rows)
    harness.publish(arguments.out, "gpu", [*rows, {"problem": "geometric mean", "ratio": mean}])


def set_up_by_arrays(wanted: bool) -> AbstractContextManager[object]:
    """Have the device's set-up run wherever A is, or nowhere. On NumPy, solve portably."""
    return mock.patch.object(device, "is_on_gpu", lambda *_: wanted)


def _iterations(A: Any, b: Any) -> Row:
    def solve(by_arrays: bool) -> tuple[int, float]:
        cache = SetupCache(Inputs(A, method="cg", M="amg", kernels="portable"))
        with set_up_by_arrays(by_arrays):
            solution = solve_system(cache, b, None, Controls(rtol=RTOL, xtol=math.inf)).solution
        harness.residual_check(A, b, RTOL * np.linalg.norm(b))(solution.x)
        entries = sum(level.entries for level in cache.latest.system.M.levels)
        return solution.iterations, entries / A.nnz

    (hosts, _), (devices, entries) = solve(False), solve(True)
    iterations = {"iterations, host's levels": hosts, "iterations, device's levels": devices}
    return iterations | {"ratio": devices / hosts, "entries / A's": entries}


def _seconds(problem: Problem, repeats: int) -> Row:
    check = harness.residual_check(problem.A, problem.b, RTOL * np.linalg.norm(problem.b))
    limits = {"rtol": RTOL, "maxiter": 50_000}
    default = contenders(problem, {}, True, limits, check)
    amg = contenders(problem, {"method": "cg", "M": "amg"}, True, limits, check)["ours on GPU"]

    def amg_from_the_host() -> float:
        with set_up_by_arrays(False):
            return amg()

    amg_from_the_host()  # which compiles
    entrants = {"default": default["ours on GPU"], "amg": amg, "CuPy": default["CuPy"]}
    seconds = harness.medians(entrants | {"amg, set up on the host": amg_from_the_host}, repeats)
    speed = {"default × CuPy": seconds["CuPy"] / seconds["default"]}
    return {f"{name}, s": time for name, time in seconds.items()} | speed


def contenders(
    problem: Problem, settings: Row, jacobi: bool, limits: Row, check: Callable[[Any], None]
) -> dict[str, Callable[[], float]]:
    """Return ours and CuPy's `cg`. Both start with A and b on the GPU, and end with x on the host.

    One that misses the tolerance within `limits` takes for ever.
    """
    import cupy
    import cupyx.scipy.sparse
    import cupyx.scipy.sparse.linalg

    A = cupyx.scipy.sparse.csr_matrix(problem.A)
    b, x0 = (None if v is None else cupy.asarray(v) for v in problem[1:])

    def ours() -> Any:
        return ellipgpu.solve(A, b, x0, **settings, **limits).x.get()

    def theirs() -> Any:
        M = cupyx.scipy.sparse.diags(1 / A.diagonal(), format="csr") if jacobi else None
        return cupyx.scipy.sparse.linalg.cg(A, b, x0, M=M, **limits)[0].get()

    found = {}
    for name, solve in (("ours on GPU", ours), ("CuPy", theirs)):
        found[name] = harness.clocked(solve, check)
        try:
            found[name]()  # both compile on their first run
        except harness.WrongAnswer:
            found[name] = lambda: math.inf
    return found
