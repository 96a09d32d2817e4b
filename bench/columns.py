"""Many right-hand sides in one call, against the best peer and against our own one by one."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

import ellipgpu

from . import harness, kinds, rivals
from .harness import Row
from .matrices import kernel_matrix

RTOL = 1e-8
COLUMNS = {"dense": 500, "grid_2869pegase": 1000, "operator": 32}
COLUMNS |= dict.fromkeys(("fairing", "tets-p2", "image", "plate"), 32)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--kinds", nargs="+", help=f"default: {' '.join(COLUMNS)}")
    parser.add_argument("--precond", help="name our M, and race only our own one by one")


def run(arguments: argparse.Namespace) -> None:
    known = {"dense", "operator", *kinds.KINDS, *kinds.real_files()}
    names = arguments.kinds or [name for name in COLUMNS if name in known]
    rows = [_race(name, arguments) for name in names]
    harness.publish(arguments.out, "columns", rows)


def _race(name: str, arguments: argparse.Namespace) -> Row:
    harness.say(name)
    A, B = _problem(name, arguments.quick)
    given = scipy.sparse.linalg.aslinearoperator(A) if name == "operator" else A
    tolerances, solutions = RTOL * np.linalg.norm(B, axis=0), []

    def check(X: Any) -> None:
        if not np.all(np.linalg.norm(B - A @ X, axis=0) <= 1.02 * tolerances):
            raise harness.WrongAnswer(f"a column of {name} misses the tolerance")

    def ours(b: Any = B) -> Any:
        with warnings.catch_warnings(action="ignore", category=ellipgpu.AccuracyWarning):
            solutions[:] = [ellipgpu.solve(given, b, M=arguments.precond, rtol=RTOL)]
        return solutions[0].x

    def one_by_one() -> Any:
        with mock.patch("ellipgpu.driver.solve.batch_width", lambda *_: 1):
            return ours()

    solves = {"one by one": one_by_one} if arguments.precond else _peers(name, A, B)
    ours()  # which compiles
    contenders = {k: harness.clocked(solve, check) for k, solve in (solves | {"": ours}).items()}
    seconds = harness.medians(contenders, arguments.repeats)
    own, best = seconds.pop(""), min(seconds, key=seconds.__getitem__)
    row = {"problem": name, "n": len(B), "columns": B.shape[1], "M": solutions[0].preconditioner}
    return row | {"ours, s": own, "peer": best, "its s": seconds[best], "×": seconds[best] / own}


def _problem(name: str, quick: bool) -> tuple[Any, Any]:
    if name in ("dense", "operator"):
        A = kernel_matrix(300 if quick else 6000 if name == "dense" else 4000).A
    else:
        A = kinds.workload(name, 0.005 if quick else 1).A
    noise = np.random.default_rng(0).standard_normal((A.shape[0], COLUMNS.get(name, 32)))
    return A, np.sqrt(A.diagonal())[:, None] * noise


def _peers(name: str, A: Any, B: Any) -> dict[str, Callable[[], Any]]:
    if name == "dense":
        return {"LAPACK": lambda: scipy.linalg.cho_solve(scipy.linalg.cho_factor(A), B)}
    if name == "operator":
        solve = partial(harness.scipy_cg, A, rtol=RTOL)
        return {"SciPy cg": lambda: np.column_stack([solve(b) for b in B.T])}
    direct = {k: peer for k, peer in rivals.installed().items() if k in ("PARDISO", "CHOLMOD")}
    if name in kinds.KINDS and direct:
        return {peer: entrant(A, B, RTOL) for peer, entrant in direct.items()}
    return {"splu": lambda: scipy.sparse.linalg.splu(A.tocsc()).solve(B)}
