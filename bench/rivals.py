"""What people use on a large sparse system, each under a time limit."""

import importlib.util
import math
import multiprocessing
import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import scipy.sparse

from ellipgpu.problems import Problem

from . import harness, petsc

#: Takes a limit on its seconds, or 0 for none. Returns them, or inf for no right answer in time.
Limited = Callable[[float], float]


def limited(solve: Callable[[], Any], check: Callable[[Any], None]) -> Limited:
    """With a limit, solve in a forked child, which can be ended in the middle of a library's call.

    A child pays for every page that it writes to, so only the times without a limit are published.
    """
    context, timed = multiprocessing.get_context("fork"), _forgiving(harness.clocked(solve, check))

    def report(pipe: Any) -> None:
        for stream in (1, 2):  # a peer that breaks down can print a line for each row
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        pipe.send(timed())

    def contender(limit: float) -> float:
        if not limit:
            return timed()
        receiver, sender = context.Pipe(duplex=False)
        child = context.Process(target=report, args=(sender,))
        with warnings.catch_warnings(action="ignore"):
            child.start()
        sender.close()
        try:
            return receiver.recv() if receiver.poll(limit) else math.inf
        except EOFError:
            harness.say("a contender broke down")
            return math.inf
        finally:
            child.kill()
            child.join()

    return contender


def absent() -> dict[str, str]:
    """Return why each missing package's contenders are left out."""
    reasons = {
        package: f"{name} is skipped: {package} is not installed"
        for name, package in (("PyAMG", "pyamg"), ("PARDISO", "pypardiso"))
        if not importlib.util.find_spec(package)
    }
    if reason := petsc.why_absent():
        reasons["petsc"] = f"{reason}. So is hypre"
    return reasons


def rivals(A: Any, b: Any, rtol: float, check: Callable[[Any], None]) -> dict[str, Limited]:
    missing, tolerance = absent(), rtol * float(b @ b) ** 0.5
    found = {}
    if "petsc" not in missing:
        found["hypre"] = _forgiving(petsc.contender(Problem(A, b), tolerance, "hypre", check))
    if "pypardiso" not in missing:
        found["PARDISO"] = limited(_pardiso(A, b), check)
    found["SciPy"] = limited(partial(harness.scipy_cg, A, b, jacobi=True, rtol=rtol), check)
    if "pyamg" not in missing:
        import pyamg

        def multigrid(build: Callable[[Any], Any]) -> Any:
            return build(A).solve(b, tol=rtol, maxiter=10_000, accel="cg")

        found["PyAMG classical"] = limited(partial(multigrid, pyamg.ruge_stuben_solver), check)
        aggregation = partial(multigrid, pyamg.smoothed_aggregation_solver)
        found["PyAMG aggregation"] = limited(aggregation, check)
    return found


def _forgiving(contender: Callable[..., float]) -> Callable[..., float]:
    def run(*limit: float) -> float:
        try:
            return contender(*limit)
        except harness.WrongAnswer:
            return math.inf

    return run


def _pardiso(A: Any, b: Any) -> Callable[[], Any]:
    """Its Cholesky factorisation. Taking the triangle and loading the library are not timed."""
    import pypardiso

    solver, upper = pypardiso.PyPardisoSolver(mtype=2), scipy.sparse.triu(A, format="csr")

    def solve() -> Any:
        x = solver.solve(upper, b)
        solver.free_memory(everything=True)
        return x

    return solve
