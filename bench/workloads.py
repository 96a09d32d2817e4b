"""Users' problems, against direct solvers, multigrid packages and SciPy's `cg`: whole solves."""

import argparse
import math
import statistics
import warnings
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import ellipgpu
from ellipgpu.backends import cuda
from ellipgpu.problems import Problem, poisson_3d

from . import gpu, harness, petsc, rivals
from .harness import Row, say
from .kinds import Workload, sets, workload
from .trials import Entrant, Outcome, Trials, outcome

#: Ours, by their settings. The default comes first.
OURS: dict[str, dict[str, Any]] = {
    "default": {},
    "cholesky": {"M": "cholesky", "xtol": math.inf},  # or it would go on far past the tolerance
    "amg": {"method": "cg", "M": "amg"},
    "jacobi": {"M": "jacobi"},
    "me with amg": {"method": "me", "M": "amg", "maxiter": 100},
}
NAMED, DIRECT = ("cholesky", "amg", "jacobi"), ("PARDISO", "CHOLMOD")
#: Each ratio is of the best time among some contenders to that of one of ours.
RATIOS = {
    "default × best peer": ("default", ("hypre", *rivals.PEERS)),
    "default × best named M": ("default", NAMED),
    "default × spsolve": ("default", ("spsolve",)),
    "amg × best peer": ("amg", ("hypre", *rivals.PEERS)),
    "cholesky × best direct peer": ("cholesky", DIRECT),
}
#: One of ours is dropped if it takes this many times our best seconds.
OUR_PATIENCE = 2.5
#: Solves under this many seconds are noisier, so they get twice the runs.
SHORT = 0.2
#: The seconds that a trial may lose to loading its libraries, and that it gets beyond its limit.
COLD, SLACK = 0.1, 0.3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    names = [*sets(), *(name for members in sets().values() for name in members)]
    parser.add_argument("--kinds", nargs="+", choices=names, default=list(sets()), metavar="NAME")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the unknowns")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rtol", type=float, default=1e-8)
    parser.add_argument("--limit", type=float, default=40.0, help="seconds for one solve")
    parser.add_argument(
        "--patience",
        type=float,
        default=1.5,
        help="drop a peer that takes this many times the best peer's seconds",
    )
    parser.add_argument("--alone", action="store_true", help="leave the peers out")


def run(arguments: argparse.Namespace) -> None:
    peers = {} if arguments.alone else rivals.installed()
    if reason := petsc.why_absent():
        say(f"{reason}. So is hypre")
    if cause := cuda.why_unavailable():
        say(f"CuPy is skipped: {cause}")
    scale, rows = 0.005 if arguments.quick else arguments.scale, []
    if not arguments.quick:  # the clone has no built kernels, and a large factor needs its own
        ellipgpu.solve(*poisson_3d(45), M="cholesky")
    for name in (name for word in arguments.kinds for name in sets().get(word, [word])):
        say(name)
        _compile(workload(name, max(scale / 50, 0.005)))
        problem = workload(name, scale, arguments.seed)
        rows.append({"problem": name, "n": len(problem.b)} | _compare(problem, peers, arguments))
        harness.write(arguments.out / "workloads.md", harness.markdown(rows))
    groups = {name: [row for row in rows if row["problem"] in of] for name, of in sets().items()}
    means = [_means(name, group) for name, group in (groups | {"all": rows}).items() if group]
    harness.publish(arguments.out, "workloads", [*rows, *means], **petsc.facts)
    _plot(rows, arguments.out / "workloads.png")


def _means(name: str, rows: list[Row]) -> Row:
    complete = [ratio for ratio in RATIOS if all(row[ratio] for row in rows)]
    means = {ratio: statistics.geometric_mean(row[ratio] for row in rows) for ratio in complete}
    return {"problem": f"{name}, geometric mean"} | means


def _entrants(problem: Workload) -> dict[str, Entrant]:
    settings = dict(OURS)
    if problem.coordinates is not None:
        M = ellipgpu.Multigrid(coordinates=problem.coordinates)
        settings["coordinates"] = {"method": "cg", "M": M}
    return {name: partial(rivals.ours, **given) for name, given in settings.items()}


def _compile(small: Workload) -> None:
    with warnings.catch_warnings(action="ignore"):
        for entrant in _entrants(small).values():
            entrant(small.A, small.b, 1e-8, maxiter=30, kernels="fused")()


def _compare(problem: Workload, peers: dict[str, Entrant], arguments: argparse.Namespace) -> Row:
    """Return medians of interleaved runs, among those who do not drop out in a trial."""
    (A, b, _), rtol, ours = problem, arguments.rtol, _entrants(problem)
    check = harness.residual_check(A, b, tolerance := rtol * float(np.linalg.norm(b)))
    with closing(Trials(A, b, rtol)) as trials:
        runs = {name: partial(trials.run, entrant) for name, entrant in (ours | peers).items()}
        theirs = {name: runs[name] for name in peers}
        if peers and not petsc.why_absent():
            hypre = _forgiving(petsc.contender(Problem(A, b), tolerance, "hypre", check))
            theirs = {"hypre": lambda limit: Outcome(hypre(limit))} | theirs
        tried, names = _trials({name: runs[name] for name in ours}, arguments.limit, OUR_PATIENCE)
        # Most peers are far behind on any one problem, so they get the whole limit only if need be.
        for limit in (min(arguments.limit, 1 + 6 * tried["default"].seconds), arguments.limit):
            if finishers := _trials(theirs, limit, arguments.patience)[1]:
                break

    finalists: dict[str, Callable[[], float]] = {}
    also = ["spsolve"] if peers and tried["default"].seconds < SHORT / 4 else []
    for name in dict.fromkeys(["default", *names, *finishers, *also]):
        solve = None if name == "hypre" else (ours | peers)[name](A, b, rtol)
        finalists[name] = (lambda s=solve: outcome(s, A, b, rtol).seconds) if solve else hypre
    if not cuda.why_unavailable():
        limits = {"rtol": rtol, "maxiter": 50_000}
        finalists |= gpu.contenders(Problem(A, b), {}, True, limits, check)
    repeats = arguments.repeats * (2 if tried["default"].seconds < SHORT else 1)
    seconds = {name: s for name, s in harness.medians(finalists, repeats).items() if s < math.inf}

    best = min(seconds.keys() & theirs.keys(), key=seconds.__getitem__, default=None)
    row: Row = {"default's M": tried["default"].preconditioner, "best peer": best}
    for ratio, (one, others) in RATIOS.items():
        times = [seconds[name] for name in others if name in seconds]
        row[ratio] = min(times) / seconds[one] if times and one in seconds else None
    row |= {f"{name}, s": seconds.get(name) for name in (*ours, *theirs, *finalists)}
    return row | {f"{name}, iterations": trial.iterations for name, trial in tried.items()}


def _trials(
    team: dict[str, Callable[[float], Outcome]], limit: float, patience: float
) -> tuple[dict[str, Outcome], list[str]]:
    """Return each one's outcome, and the names of those who are not far behind the best."""
    outcomes: dict[str, Outcome] = {}
    for name, run_within in team.items():
        outcomes[name] = run_within(limit + SLACK)
        limit = min(limit, patience * outcomes[name].seconds + COLD)
    return outcomes, [name for name in team if outcomes[name].seconds <= limit]


def _forgiving(contender: Callable[..., float]) -> Callable[..., float]:
    def run(*limit: float) -> float:
        try:
            return contender(*limit)
        except harness.WrongAnswer:
            return math.inf

    return run


def _plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    rows = [row for row in rows if row["default × best peer"]]
    figure = Figure(figsize=(8, 1 + 0.2 * len(rows)), layout="constrained")
    panel, places = figure.subplots(), np.arange(len(rows))
    speeds = np.array([row["default × best peer"] for row in rows])
    bars = panel.barh(places, speeds - 1, left=1, color=np.where(speeds < 1, "0.6", "C0"))
    labels = [f"{row['default × best peer']:.2g} × {row['best peer']}" for row in rows]
    panel.bar_label(bars, labels, padding=2, fontsize=8)
    panel.set_xscale("log", base=2)
    panel.xaxis.set_major_formatter("{x:g}")
    panel.set_yticks(places, [row["problem"] for row in rows])
    panel.invert_yaxis()
    panel.margins(x=0.25, y=0.01)
    panel.set_xlabel("speed of solve(A, b) over the best peer's, set-up included")
    figure.savefig(path, dpi=110)
