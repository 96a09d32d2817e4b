"""`Solution.error`, `AccuracyWarning` and `xtol`, against refined direct solves."""

import argparse
import itertools
import os
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import ellipgpu
from ellipgpu.backends.workspace import Workspace
from ellipgpu.driver.run import Run

from . import harness, kinds
from .harness import Row
from .scaled import SCALED, system

XTOL = 1e-4
TIMED = ("heat-step", "fairing", "poisson-3d", "mesh-2d", "plate", "effects")
FACTORED = ("bracket", "plate", "spatial", "interior", "poses", "matting")
#: SuperLU would take minutes on these, and CG takes a second.
UNFACTORED = {"power-law", "poisson-3d", "heat-step", "porous-3d", "ert_slagdump"}
#: Each call's arguments. It is given up after it has multiplied by about so many entries.
CALLS = {
    "default": ({}, None),
    "cg, jacobi": ({"method": "cg", "M": "jacobi"}, 1e9),
    "cg, amg": ({"method": "cg", "M": "amg"}, 1e8),
}
SIZES, CONTRASTS = (200, 2500, 30_000), (1e4, 1e7, 1e10)


class Outcome(NamedTuple):
    name: str
    converged: bool
    error: float
    estimate: float
    warned: bool


class Case(NamedTuple):
    group: str
    name: str
    A: Any
    B: Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--kinds", nargs="+", help="default: all, and the public matrices")


def run(arguments: argparse.Namespace) -> None:
    outcomes: dict[tuple[Any, ...], list[Outcome]] = {}
    ratios: dict[str, list[tuple[float, float]]] = {}
    for group, name, A, B in (*_usual(arguments), *_scaled(arguments)):
        harness.say(name)
        if (X := _reference(name, A, B)) is None:
            harness.say(f"{name} is skipped: it is singular to working precision")
            continue
        for b, x in zip(B.T, X.T, strict=True):
            for label, xtol in itertools.product(CALLS, (None, XTOL)):
                found = outcomes.setdefault((group, label, xtol), [])
                found.append(_outcome(name, A, b, x, label, xtol))
            if name not in UNFACTORED:
                ratios.setdefault(b.dtype.name, []).append(_against_direct(A, b, x))
    rows = [
        _row(group, label, found, outcomes[group, label, XTOL])
        for (group, label, xtol), found in outcomes.items()
        if xtol is None
    ]
    harness.publish(arguments.out, "accuracy", rows)
    harness.publish(arguments.out, "accuracy-factor", [_factor_row(*k) for k in ratios.items()])
    costs = [_cost(name, arguments) for name in arguments.kinds or TIMED if name in kinds.KINDS]
    harness.publish(arguments.out, "accuracy-cost", costs)
    costs = [_factor_cost(k, arguments) for k in arguments.kinds or FACTORED if k in kinds.KINDS]
    harness.publish(arguments.out, "accuracy-factor-cost", costs)


def _factor_cost(name: str, arguments: argparse.Namespace) -> Row:
    """Time M="cholesky" as it is, and as it would be if it stopped at the tolerance."""
    A, b, _ = kinds.workload(name, 0.005 if arguments.quick else 0.5)
    solve = partial(ellipgpu.solve, A, b, M="cholesky", rtol=1e-8)
    calls = {"s": solve, "with xtol=inf, s": partial(solve, xtol=np.inf)}
    contenders = {label: harness.clocked(call, id) for label, call in calls.items()}
    seconds = harness.medians(contenders, arguments.repeats)
    return {"problem": name, **seconds, "ratio": seconds["s"] / seconds["with xtol=inf, s"]}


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


def _usual(arguments: argparse.Namespace) -> Iterator[Case]:
    """A's own b, or noise; an even load; and A times ones, as boundary values give, and noise."""

    def case(name: str, A: Any, b: Any = None) -> Case:
        ones, noise = np.ones(A.shape[0]), np.random.default_rng(0).normal(size=A.shape[0])
        B = np.column_stack([noise if b is None else b, ones, A @ ones, A @ noise])
        return Case("usual", name, A, B)

    for name in arguments.kinds or [*kinds.KINDS, *kinds.real_files()]:
        if name not in SCALED:
            yield case(name, *kinds.workload(name, 0.005 if arguments.quick else 0.05)[:2])
    folder = None if arguments.kinds else os.environ.get("ELLIPGPU_TEST_DATA")
    for path in sorted(Path(folder, "spd").glob("*.mtx*")) if folder else ():
        yield case(path.name.partition(".")[0], scipy.sparse.csr_array(ellipgpu.read_matrix(path)))


def _scaled(arguments: argparse.Namespace) -> Iterator[Case]:
    names = [name for name in arguments.kinds or SCALED if name in SCALED]
    for name, n, contrast in itertools.product(names, SIZES[: 3 - arguments.quick], CONTRASTS):
        A, b = system(name, n, contrast)
        yield Case("badly scaled", f"{name} ({len(b):,}, {contrast:.0e})", A, b[:, None])


def _reference(name: str, A: Any, B: Any) -> Any:
    """Refine in extended precision. Where a factor is out of reach, SciPy's CG stands in for it."""
    double = np.result_type(B.dtype, float)
    if name in UNFACTORED:

        def inverse(R: Any) -> Any:
            return np.column_stack([harness.scipy_cg(A, r, jacobi=True, rtol=1e-8) for r in R.T])
    else:
        inverse = _direct_solver(A.astype(double))
    extended = np.result_type(double, np.longdouble)
    X, wide = np.zeros(B.shape, extended), A.astype(extended)
    for _ in range(10):
        X += (step := inverse((B - wide @ X).astype(double)))
        if np.all(abs(step).max(axis=0) <= 1e-8 * abs(X).max(axis=0)):
            break
    is_found = np.all(abs(step).max(axis=0) <= 1e-5 * abs(X).max(axis=0))
    return X.astype(double) if is_found else None


def _direct_solver(A: Any) -> Callable[[Any], Any]:
    """SuperLU or LAPACK, in A's precision."""
    if not scipy.sparse.issparse(A):
        return partial(scipy.linalg.cho_solve, scipy.linalg.cho_factor(A))
    settings = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return scipy.sparse.linalg.splu(A.tocsc(), "MMD_AT_PLUS_A", **settings).solve


def _error(found: Any, x: Any) -> float:
    return float(np.linalg.norm(found - x) / np.linalg.norm(x))


def _outcome(name: str, A: Any, b: Any, x: Any, label: str, xtol: float | None) -> Outcome:
    settings, budget = CALLS[label]
    maxiter = budget and min(int(budget / A.size), 20_000)
    with warnings.catch_warnings(record=True, action="always") as heard:
        solution = ellipgpu.solve(A, b, xtol=xtol, maxiter=maxiter, **settings)
    warned = any(warning.category is ellipgpu.AccuracyWarning for warning in heard)
    return Outcome(name, solution.converged, _error(solution.x, x), solution.error, warned)


def _against_direct(A: Any, b: Any, x: Any) -> tuple[float, float]:
    """Return the error under M="cholesky", and that over the direct solver's."""
    with warnings.catch_warnings(action="ignore"):
        ours = _error(ellipgpu.solve(A, b, M="cholesky").x, x)
    return ours, ours / max(_error(_direct_solver(A)(b), x), float(np.finfo(b.dtype).eps))


def _percentiles(ratios: list[float]) -> str:
    return ", ".join(f"{float(f'{r:.2g}'):g}" for r in np.percentile(ratios, [5, 50, 95]))


def _row(group: str, label: str, plain: list[Outcome], asked: list[Outcome]) -> Row:
    """Solves that did not converge have said so, and are left out."""
    plain, asked = ([o for o in outcomes if o.converged] for outcomes in (plain, asked))
    ratios = [o.estimate / o.error for o in plain if o.error > 1e-13] or [np.nan]
    far, near = [o for o in plain if o.error > 0.02], [o for o in plain if o.error < 1e-3]
    missed = [o for o in far if not o.warned] + [o for o in asked if o.error > 0.01]
    return {
        "call": label,
        "systems": group,
        "solves": len(plain),
        "estimate / error: 5th, 50th, 95th percentile": _percentiles(ratios),
        "over 2 %, not warned of": f"{sum(not o.warned for o in far)} of {len(far)}",
        "under 1e-3, warned of": f"{sum(o.warned for o in near)} of {len(near)}",
        "xtol=1e-4, over 3e-4": f"{sum(o.error > 3e-4 for o in asked)} of {len(asked)}",
        "its worst": max(o.error for o in asked),
        "far off with no word": ", ".join(dict.fromkeys(o.name for o in missed)),
    }


def _factor_row(precision: str, found: list[tuple[float, float]]) -> Row:
    ratios, behind = [ratio for _, ratio in found], [error for error, ratio in found if ratio > 3]
    return {
        "precision": precision,
        "solves": len(ratios),
        "our error / the direct solver's: 5th, 50th, 95th percentile": _percentiles(ratios),
        "over 3": len(behind),
        "our largest error among those": max(behind, default=0.0),
    }
