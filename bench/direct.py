"""`spsolve` against SciPy's: on users' problems, and on matrices that do not suit us."""

import argparse
import math
import statistics
import warnings
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

import ellipgpu

from . import harness, rivals
from .harness import Row
from .kinds import sets, workload
from .trials import Trials


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--kinds", nargs="+", default=list(sets()), metavar="NAME")
    parser.add_argument("--scale", type=float, default=0.05, help="a factor on the unknowns")
    parser.add_argument("--limit", type=float, default=3.0, help="seconds for SciPy's solve")


def run(arguments: argparse.Namespace) -> None:
    rows, scale = [], 0.005 if arguments.quick else arguments.scale
    for word in arguments.kinds:
        names = sets().get(word, [word])
        group = [_race(name, *workload(name, scale)[:2], arguments) for name in names]
        rows += group
        if len(group) > 1:
            mean = statistics.geometric_mean(row["speed"] for row in group)
            rows.append({"problem": f"{word}, geometric mean", "speed": mean})
    for side in (10,) if arguments.quick else (3, 30, 100, 300):
        b = np.random.default_rng(0).standard_normal(side**2)
        rows += [_race(name, A, b, arguments) for name, A in _variants(side).items()]
    harness.publish(arguments.out, "direct", rows)


def _variants(side: int) -> dict[str, Any]:
    A, eye = ellipgpu.problems.poisson_2d(side).A, sp.eye_array(side**2)
    floating = A - sp.diags_array(A.sum(axis=1))
    scales = sp.diags_array(np.linspace(1, 2, side**2))
    variants = {
        "2-D Poisson": A,
        "tridiagonal": sp.triu(sp.tril(A, 1), -1),
        "unsymmetric": A + 0.1 * sp.eye_array(side**2, k=1),
        "indefinite": A - 0.7 * eye,
        "floating": floating,
        "barely indefinite": A - 30 / side**2 * eye,
        "singular, with no constant null vector": scales @ floating @ scales,
    }
    return {name: sp.csr_array(matrix) for name, matrix in variants.items()}


def _race(name: str, A: Any, b: Any, arguments: argparse.Namespace) -> Row:
    """If SciPy passes the limit, that stands for its time, so our speed is understated."""
    harness.say(name)
    errors: dict[str, float] = {}

    def contender(key: str, spsolve: Callable[..., Any]) -> Callable[[], float]:
        def note_error(x: Any) -> None:
            errors[key] = float(np.max(abs(b - A @ x) / (abs(A) @ abs(x) + abs(b))))

        return harness.clocked(partial(spsolve, A, b), note_error)

    contenders = {"ours": contender("ours", ellipgpu.spsolve)}
    with warnings.catch_warnings(action="ignore"):
        is_brief = min(contenders["ours"](), contenders["ours"]()) < 0.02
        if is_brief or _scipy_finishes(A, b, arguments.limit):
            contenders["SciPy"] = contender("SciPy", scipy.sparse.linalg.spsolve)
        repeats = arguments.repeats * (3 if is_brief else 1)
        seconds = harness.medians(contenders, repeats, rest=0 if is_brief else 0.1)
    theirs = seconds.get("SciPy", arguments.limit)
    row = {"problem": name, "n": len(b), "ours, s": seconds["ours"], "SciPy, s": theirs}
    row |= {"speed": theirs / seconds["ours"], "SciPy finished": "SciPy" in seconds}
    return row | {f"backward error, {key}": e for key, e in errors.items() if math.isfinite(e)}


def _scipy_finishes(A: Any, b: Any, limit: float) -> bool:
    with closing(Trials(A, b, rtol=math.inf)) as trials:
        return trials.run(rivals.spsolve, limit).seconds < limit
