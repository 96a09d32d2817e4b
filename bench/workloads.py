"""Twelve kinds of problem, against hypre, PyAMG, PARDISO and SciPy: whole solves to rtol 1e-8."""

import argparse
import math
import statistics
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import ellipgpu
from ellipgpu.backends import cuda
from ellipgpu.problems import Problem

from . import gpu, harness, rivals
from .harness import Row, say
from .kinds import KINDS, Workload, workload
from .rivals import Limited

RTOL = 1e-8
#: Ours, by their settings. The default comes first.
OURS: dict[str, dict[str, Any]] = {
    "default": {},
    "amg": {"method": "cg", "M": "amg"},
    "jacobi": {"M": "jacobi"},
    "me with amg": {"method": "me", "M": "amg"},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the unknowns")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=float, default=40.0, help="seconds for one solve")
    parser.add_argument(
        "--patience",
        type=float,
        default=1.5,
        help="drop a peer that takes this many times the best peer's seconds",
    )


def run(arguments: argparse.Namespace) -> None:
    for reason in rivals.absent().values():
        say(reason)
    if cause := cuda.why_unavailable():
        say(f"CuPy is skipped: {cause}")
    rows = []
    for kind in arguments.kinds:
        say(kind)
        problem = workload(kind, 0.005 if arguments.quick else arguments.scale, arguments.seed)
        rows.append({"problem": kind, "n": len(problem.b)} | _compare(problem, arguments))
        harness.write(arguments.out / "workloads.md", harness.markdown(rows))
    means = {"problem": "geometric mean"}
    for name in ("default × best peer", "amg × best peer"):
        if all(row[name] for row in rows):
            means[name] = statistics.geometric_mean(row[name] for row in rows)
    harness.publish(arguments.out, "workloads", [*rows, means], **rivals.petsc.facts)
    _plot(rows, arguments.out / "workloads.png")


def _compare(problem: Workload, arguments: argparse.Namespace) -> Row:
    A, b, coordinates = problem
    check = harness.residual_check(A, b, RTOL * float(np.linalg.norm(b)))
    settings = dict(OURS)
    if coordinates is not None:
        settings["coordinates"] = {"method": "cg", "M": ellipgpu.Multigrid(coordinates=coordinates)}

    # These first solves count the iterations, and load the kernels.
    solutions, ours = {}, {}
    for name, given in settings.items():
        solve = partial(ellipgpu.solve, A, b, rtol=RTOL, **given)
        with warnings.catch_warnings(action="ignore", category=ellipgpu.ConvergenceWarning):
            solutions[name] = solve(maxiter={"jacobi": 200, "me with amg": 100}.get(name))
        ours[name] = rivals.limited(lambda solve=solve: solve().x, check)
    peers = rivals.rivals(A, b, RTOL, check)
    seconds = _race([(ours, 3.0), (peers, arguments.patience)], arguments)

    best = min(peers, key=seconds.__getitem__)
    row: Row = {"default's M": solutions["default"].preconditioner, "best peer": best}
    for name in ("default", "amg"):
        ratio = seconds[best] / seconds[name]
        row[f"{name} × best peer"] = ratio if 0 < ratio < math.inf else None
    if not cuda.why_unavailable():
        limits = {"rtol": RTOL, "maxiter": 50_000}  # a forked child cannot use the GPU
        on_gpu = gpu.contenders(Problem(A, b), {}, True, limits, check)
        seconds |= harness.medians(on_gpu, arguments.repeats)
    row |= {f"{name}, s": s if s < math.inf else None for name, s in seconds.items()}
    counts = {name: s.iterations if s.converged else None for name, s in solutions.items()}
    return row | {f"{name}, iterations": count for name, count in counts.items()}


def _race(
    teams: list[tuple[dict[str, Limited], float]], arguments: argparse.Namespace
) -> dict[str, float]:
    """Return medians of interleaved runs, or inf for whoever drops out in a trial with limits."""
    seconds, finalists = {}, {}
    for team, patience in teams:
        limit = arguments.limit
        for name, contender in team.items():
            seconds[name] = contender(limit)
            limit = min(limit, patience * seconds[name] + 0.5)
        finalists |= {name: partial(team[name], 0) for name in team if seconds[name] <= limit}
    return dict.fromkeys(seconds, math.inf) | harness.medians(finalists, arguments.repeats)


def _plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    rows = [row for row in rows if row["default × best peer"]]
    figure = Figure(figsize=(8, 1.2 + 0.32 * len(rows)), layout="constrained")
    panel, places = figure.subplots(), np.arange(len(rows))
    ours = [row["default, s"] for row in rows]
    theirs = [row[f"{row['best peer']}, s"] for row in rows]
    bars = panel.barh(places - 0.2, ours, 0.4, label="ellipgpu.solve(A, b)")
    ratios = [f"{row['default × best peer']:.1f} ×" for row in rows]
    panel.bar_label(bars, ratios, padding=2, fontsize=8)
    bars = panel.barh(places + 0.2, theirs, 0.4, color="0.7", label="the best peer")
    panel.bar_label(bars, [row["best peer"] for row in rows], padding=2, fontsize=8)
    panel.set_yticks(places, [row["problem"] for row in rows])
    panel.invert_yaxis()
    panel.margins(x=0.12, y=0.01)
    panel.set_xlabel("seconds for a whole solve, set-up included")
    figure.legend(loc="outside upper center", ncols=2)
    figure.savefig(path, dpi=110)
