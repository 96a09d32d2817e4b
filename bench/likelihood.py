"""A step of a likelihood's loop, against CHOLMOD's: a new matrix, its log det, and a solve."""

import argparse
import importlib.util
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

import ellipgpu

from . import harness
from .harness import Row
from .kinds import workload

#: The kinds of problem, and their scales.
CASES = (
    *(("spatial", scale) for scale in (0.0025, 0.025, 0.25, 1)),
    *(("poisson-2d", scale) for scale in (0.001, 0.01, 0.25)),
    *(("poisson-3d", 0.04), ("effects", 0.25), ("kriging", 0.25), ("chain", 1)),
)


def run(arguments: argparse.Namespace) -> None:
    cases = CASES[:1] if arguments.quick else CASES
    harness.publish(arguments.out, "likelihood", [_race(*k, arguments.repeats) for k in cases])


def _precision(name: str, scale: float) -> Any:
    if name == "chain":
        bands = [-1.0, 2.1, -1.0]
        return sp.diags_array(bands, offsets=[-1, 0, 1], shape=(100_000, 100_000), format="csr")
    return workload(name, scale).A


def _race(name: str, scale: float, repeats: int) -> Row:
    """Both have analysed the pattern and factorised another matrix before they are timed."""
    first = _precision(name, scale)
    Q, b = first + sp.diags_array(1e-3 * first.diagonal()), np.ones(first.shape[0])
    solver, logdets = ellipgpu.Solver(first), []
    solver.logdet()

    def ours() -> tuple[float, Any]:
        solver.update(Q)
        return solver.logdet(), solver.solve(b).x

    def check(answer: tuple[float, Any]) -> None:
        harness.residual_check(Q, b, 1e-8 * np.sqrt(len(b)))(answer[1])
        logdets.append(answer[0])
        if not math.isclose(logdets[0], answer[0], rel_tol=1e-9):
            raise harness.WrongAnswer(f"the determinants of {name} differ")

    contenders = {"ours": harness.clocked(ours, check)}
    if importlib.util.find_spec("sksparse"):
        from sksparse.cholmod import cholesky

        factor, columns = cholesky(sp.csc_matrix(first)), sp.csc_matrix(Q)

        def theirs() -> tuple[float, Any]:
            factor.cholesky_inplace(columns)
            return factor.logdet(), factor(b)

        contenders["CHOLMOD"] = harness.clocked(theirs, check)
    is_brief = max(harness.medians(contenders, 1).values()) < 0.02
    seconds = harness.medians(contenders, repeats * (15 if is_brief else 1), 0.2 * (not is_brief))
    row = {"problem": name, "n": len(b)} | {f"{key}, s": s for key, s in seconds.items()}
    return row | {"speed": seconds.get("CHOLMOD", 0) / seconds["ours"] or None}
