"""Single-threaded MPI ranks: speed beside PETSc and hypre, iterations, memory and messages."""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ellipgpu.problems import Problem, poisson_3d

from . import harness, petsc
from .harness import Row, say
from .kinds import workload

RTOL = 1e-8
KINDS = ("poisson-2d", "anisotropic", "porous-3d", "image", "neighbours", "beam-3d")
RATIOS = ("1 rank / 2", "PETSc / 2")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))


def run(arguments: argparse.Namespace) -> None:
    if cause := petsc.why_absent():
        say(cause)
    for part in arguments.parts:
        name = "ranks" if part == "speed" else f"ranks-{part}"
        harness.publish(arguments.out, name, PARTS[part](arguments), **petsc.facts)


def speed(arguments: argparse.Namespace) -> list[Row]:
    """The default `solve` against hypre, and then plain `cme` against PETSc's plain CG."""
    rows = [
        _race(kind, problem, {}, "hypre", arguments.repeats)
        for kind, problem in _problems(arguments.quick)
    ]
    ratios = [ratio for ratio in RATIOS if ratio in rows[0]]
    means = {ratio: statistics.geometric_mean(row[ratio] for row in rows) for ratio in ratios}
    cube, plain = poisson_3d(20 if arguments.quick else 100), {"method": "cme", "kernels": "fused"}
    last = _race("poisson-3d, no M", cube, plain, "none", arguments.repeats)
    return [*rows, {"problem": "geometric mean"} | means, last]


def _race(name: str, problem: Problem, settings: Row, their_M: str, repeats: int) -> Row:
    A, b, _ = problem
    reports: dict[int, Row] = {}
    with _on_disk(problem) as folder:

        def on(ranks: int) -> float:
            reports[ranks] = _launch(ranks, "solve", folder, settings, True)
            return float(reports[ranks]["seconds"])

        contenders = {"1 rank, s": partial(on, 1), "2 ranks, s": partial(on, 2)}
        if not petsc.why_absent():
            tolerance = RTOL * float(np.linalg.norm(b))
            check = harness.residual_check(A, b, tolerance)
            contenders["PETSc on 2, s"] = petsc.contender(problem, tolerance, their_M, check)
        seconds = harness.medians(contenders, repeats)
    one, two, *theirs = seconds.values()
    ratios = {ratio: s / two for ratio, s in zip(RATIOS, [one, *theirs], strict=False)}
    return {"problem": name, "n": len(b), "M": reports[2]["M"]} | seconds | ratios


def iterations(arguments: argparse.Namespace) -> list[Row]:
    """Those of `cg` under multigrid. They do not mind that the ranks outnumber the cores."""
    rows, settings = [], {"method": "cg", "M": "amg"}
    for kind, problem in _problems(arguments.quick):
        with _on_disk(problem) as folder:
            counts = {
                f"on {ranks}": _launch(ranks, "solve", folder, settings, False)["iterations"]
                for ranks in ((1, 3) if arguments.quick else (1, 2, 3, 8, 16))
            }
        rows.append({"problem": kind} | counts)
    return rows


def growth(arguments: argparse.Namespace) -> list[Row]:
    """3-D Poisson with the same cube on each rank: the busiest one's memory, and its traffic."""
    side, rows = 8 if arguments.quick else 32, []
    for ranks in (8,) if arguments.quick else (8, 27, 64):
        say(f"{ranks} ranks")
        found = _launch(ranks, "counts", side)
        sizes = {"kB sent": found.pop("bytes") / 1e3, "peak MB": found.pop("peak") / 1e6}
        rows.append({"ranks": ranks, "n": ranks * side**3} | found | sizes)
    return rows


def _problems(quick: bool) -> Iterator[tuple[str, Problem]]:
    for kind in KINDS[:1] if quick else KINDS:
        say(kind)
        A, b, _ = workload(kind, 0.02 if quick else 1.0)
        if kind == "neighbours":  # its points come in no order, and no user would split them so
            order = reverse_cuthill_mckee(A, symmetric_mode=True)
            A, b = A[order][:, order].sorted_indices(), b[order]
        yield kind, Problem(A, b)


@contextmanager
def _on_disk(problem: Problem) -> Iterator[str]:
    A, b, _ = problem
    with tempfile.TemporaryDirectory() as folder:
        for name in ("data", "indices", "indptr"):
            np.save(Path(folder, name), getattr(A, name))
        np.save(Path(folder, "b"), b)
        yield folder


def _launch(ranks: int, *call: Any) -> Row:
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if mpiexec is None:
        raise SystemExit("this needs mpiexec and mpi4py: pip install mpich mpi4py")
    program = [sys.executable, "-m", "mpi4py", "-m", f"{__package__}.on_ranks", json.dumps(call)]
    environment = os.environ | {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.check_output([mpiexec, "-n", str(ranks), *program], env=environment)
    return dict(json.loads(output))


PARTS = {"speed": speed, "iterations": iterations, "growth": growth}
