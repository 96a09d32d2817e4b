"""`Solution.error`, `AccuracyWarning` and `xtol`, against refined direct solves."""

import argparse
import os
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import ellipgpu
from ellipgpu.backends.workspace import Workspace
from ellipgpu.driver.run import Run

from . import harness, kinds
from .harness import Row

XTOL = 1e-4
TIMED = ("heat-step", "fairing", "poisson-3d", "mesh-2d", "plate", "effects")
#: SuperLU would take minutes on these, and CG takes a second.
UNFACTORED = {"power-law", "poisson-3d", "heat-step", "porous-3d", "ert_slagdump"}
#: A solve under a named M is given up after it has multiplied by about this many entries.
BUDGET = {"jacobi": 3e9, "amg": 3e8}


class Outcome(NamedTuple):
    name: str
    converged: bool
    error: float
    estimate: float
    warned: bool


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--kinds", nargs="+", help="default: all, and the public matrices")


def run(arguments: argparse.Namespace) -> None:
    outcomes: dict[tuple[Any, Any], list[Outcome]] = {}
    for name, A, B in _systems(arguments):
        harness.say(name)
        if (X := _reference(name, A, B)) is None:
            harness.say(f"{name} is skipped: it is singular to working precision")
            continue
        for M in (None, "jacobi", "amg"):
            for xtol in (None, XTOL):
                found = outcomes.setdefault((M, xtol), [])
                found += [_outcome(name, A, b, x, M, xtol) for b, x in zip(B.T, X.T, strict=True)]
    rows = [_row(M, outcomes[M, None], outcomes[M, XTOL]) for M in (None, "jacobi", "amg")]
    harness.publish(arguments.out, "accuracy", rows)
    costs = [_cost(name, arguments) for name in arguments.kinds or TIMED]
    harness.publish(arguments.out, "accuracy-cost", costs)


def _cost(name: str, arguments: argparse.Namespace) -> Row:
    """Clock the estimate's own calls: the difference of two whole solves would drown in noise."""
    A, b, _ = kinds.workload(name, 0.005 if arguments.quick else 1)
    spent, shares = [], []

    def clocked(owner: type, method: str, counts: Callable[..., bool]) -> Any:
        function = getattr(owner, method)

        def wrapper(*given: Any, **settings: Any) -> Any:
            start, result = time.perf_counter(), function(*given, **settings)
            spent.append((time.perf_counter() - start) * counts(*given))
            return result

        return mock.patch.object(owner, method, wrapper)

    with (
        warnings.catch_warnings(action="ignore"),
        clocked(Run, "with_errors", lambda *_: True),
        clocked(Workspace, "run", lambda _, part, *__: part[0].__name__ == "keep_checkpoint"),
        clocked(Workspace, "vectors", lambda _, names: names == "checkpoint"),
    ):
        for _ in range(arguments.repeats + 1):
            spent.clear()
            start, solution = time.perf_counter(), ellipgpu.solve(A, b)
            shares.append(sum(spent) / (seconds := time.perf_counter() - start))
    share = 100 * statistics.median(shares[1:])
    return {"problem": name, "M": solution.preconditioner, "s": seconds, "the estimate, %": share}


def _systems(arguments: argparse.Namespace) -> Iterator[tuple[str, Any, Any]]:
    """A matrix that comes with no b gets four: ones, noise, and A times each of those."""
    for name in arguments.kinds or [*kinds.KINDS, *kinds.real_files()]:
        A, b, _ = kinds.workload(name, 0.005 if arguments.quick else 0.1)
        yield name, A, b[:, None]
    folder = None if arguments.kinds else os.environ.get("ELLIPGPU_TEST_DATA")
    for path in sorted(Path(folder, "spd").glob("*.mtx*")) if folder else ():
        A = scipy.sparse.csr_array(ellipgpu.read_matrix(path))
        V = np.column_stack([np.ones(n := A.shape[0]), np.random.default_rng(0).normal(size=n)])
        yield path.name.partition(".")[0], A, np.hstack([V, A @ V])


def _reference(name: str, A: Any, B: Any) -> Any:
    """Refine in extended precision. Where a factor is out of reach, SciPy's CG stands in for it."""
    if name in UNFACTORED:

        def inverse(R: Any) -> Any:
            return np.column_stack([harness.scipy_cg(A, r, jacobi=True, rtol=1e-8) for r in R.T])
    else:
        settings = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        inverse = scipy.sparse.linalg.splu(A.tocsc(), "MMD_AT_PLUS_A", **settings).solve
    wide = np.result_type(B.dtype, np.longdouble)
    X = np.zeros(B.shape, wide)
    for _ in range(8):
        X += (step := inverse((B - A.astype(wide) @ X).astype(B.dtype)))
        if np.all(abs(step).max(axis=0) <= 1e-8 * abs(X).max(axis=0)):
            return X.astype(B.dtype)
    return None


def _outcome(name: str, A: Any, b: Any, x: Any, M: str | None, xtol: float | None) -> Outcome:
    maxiter = min(int(BUDGET[M] / A.nnz), 20_000) if M else None
    with warnings.catch_warnings(record=True, action="always") as heard:
        solution = ellipgpu.solve(A, b, M=M, xtol=xtol, maxiter=maxiter)
    warned = any(warning.category is ellipgpu.AccuracyWarning for warning in heard)
    error = float(np.linalg.norm(solution.x - x) / np.linalg.norm(x))
    return Outcome(name, solution.converged, error, solution.error, warned)


def _row(M: str | None, plain: list[Outcome], asked: list[Outcome]) -> Row:
    """Solves that did not converge have said so, and are left out."""
    plain, asked = ([o for o in outcomes if o.converged] for outcomes in (plain, asked))
    ratios = [o.estimate / o.error for o in plain if o.error > 1e-13] or [np.nan]
    far, near = [o for o in plain if o.error > 0.02], [o for o in plain if o.error < 1e-4]
    missed = [o for o in far if not o.warned] + [o for o in asked if o.error > 0.01]
    spread = ", ".join(f"{float(f'{r:.2g}'):g}" for r in np.percentile(ratios, [5, 50, 95]))
    return {
        "M": M or "auto",
        "solves": len(plain),
        "estimate / error: 5th, 50th, 95th percentile": spread,
        "over 2 %, warned of": f"{sum(o.warned for o in far)} of {len(far)}",
        "under 1e-4, warned of": f"{sum(o.warned for o in near)} of {len(near)}",
        "xtol=1e-4, under 3e-4": f"{sum(o.error < 3e-4 for o in asked)} of {len(asked)}",
        "its worst": max(o.error for o in asked),
        "far off with no word": ", ".join(dict.fromkeys(o.name for o in missed)),
    }
