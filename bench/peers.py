"""Whole solves beside SciPy's, PETSc's and, on a GPU, CuPy's CG."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import ellipgpu
from ellipgpu.backends import cuda
from ellipgpu.backends.contract import Hints
from ellipgpu.backends.cpu import FusedCpu
from ellipgpu.operators import Sparse
from ellipgpu.problems import Problem, paper_diagonal, poisson_3d

from . import gpu, harness, petsc
from .harness import Row, clocked, say
from .matrices import finite_elements, stencil

#: Each takes whether to be quick.
PROBLEMS: dict[str, Callable[[bool], Problem]] = {
    "5-point": lambda quick: stencil(100 if quick else 1000, 2),
    "7-point": lambda quick: stencil(20 if quick else 100, 3),
    "27-point": lambda quick: stencil(20 if quick else 100, 3, corners=True),
    "p1-mesh": lambda quick: finite_elements(6 if quick else 9),
    "poisson-3d": lambda quick: poisson_3d(20 if quick else 100),
    "paper-diagonal": lambda quick: paper_diagonal(10**4 if quick else 10**6),
}
#: The vectors that an iteration reads and writes back.
VECTORS = {"me": 4, "cme": 8}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--rtol", type=float, default=1e-6)


def run(arguments: argparse.Namespace) -> None:
    if cause := petsc.why_absent():
        say(cause)
    if cause := cuda.why_unavailable():
        say(f"CuPy is skipped: {cause}")
    rows, bandwidths = [], []
    for name in arguments.problems:
        problem = PROBLEMS[name](arguments.quick)
        methods = [("me" if name == "paper-diagonal" else "cme", None)]
        if name not in ("paper-diagonal", "poisson-3d"):
            methods.append(("cme", "jacobi"))
        # A short solve is repeated more often, since it meets more of the noise.
        repeats = arguments.repeats * (3 if name == "paper-diagonal" else 1)
        for method, M in methods:
            label = f"{method} with {M}" if M else method
            say(f"{name}, {label}")
            tolerance = 1.0 if method == "me" else arguments.rtol * np.linalg.norm(problem.b)
            bandwidths.append(harness.bandwidth())
            figures = _compare(problem, method, M, float(tolerance), repeats)
            rows.append({"problem": name, "n": len(problem.b), "method": label} | figures)
    speed = {"bandwidth, GB/s": float(np.median(bandwidths)) / 1e9}
    for row in rows:
        row["% of bandwidth"] = round(100 * row["GB/s"] / speed["bandwidth, GB/s"])
    harness.publish(arguments.out, "peers", rows, **speed, **petsc.facts)
    _plot(rows, arguments.out / "peers.png")


def _compare(problem: Problem, method: str, M: str | None, tolerance: float, repeats: int) -> Row:
    A, b, _ = problem
    jacobi, limits = M == "jacobi", {"rtol": 0.0, "atol": tolerance}
    check = harness.residual_check(A, b, tolerance)

    def ours(**settings: Any) -> ellipgpu.Solution:
        return ellipgpu.solve(*problem, method=method, M=M, kernels="fused", **limits | settings)

    iterations = ours().iterations  # and the kernels are compiled
    contenders = {
        "ours": clocked(lambda: ours().x, check),
        "SciPy": clocked(lambda: harness.scipy_cg(*problem, jacobi, **limits), check),
    }
    if not petsc.why_absent():
        preconditioner = "jacobi" if jacobi else "none"
        contenders["PETSc"] = petsc.contender(problem, tolerance, preconditioner, check)
    if not cuda.why_unavailable():
        contenders |= gpu.contenders(problem, {"method": method, "M": M}, bool(M), limits, check)
    seconds = harness.medians(contenders, repeats)

    row: Row = {"iterations": iterations} | {f"{name}, s": s for name, s in seconds.items()}
    for peer, own in (("SciPy", "ours"), ("PETSc", "ours"), ("CuPy", "ours on GPU")):
        if peer in seconds:
            row[f"× {peer}"] = seconds[peer] / seconds[own]
    traffic = iterations * ((2 * VECTORS[method] + jacobi) * b.nbytes + _stored_bytes(A))
    row["GB/s"] = traffic / seconds["ours"] / 1e9
    # The loop allocates nothing, so a short solve has the peak of a long one.
    row["ours, MB"] = harness.peak_bytes(lambda: ours(rtol=0.2)) / 1e6
    row["SciPy, MB"] = (
        harness.peak_bytes(lambda: harness.scipy_cg(*problem, jacobi, maxiter=3)) / 1e6
    )
    row["12 vectors + A, MB"] = (
        12 * b.nbytes + A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    ) / 1e6
    return row


def _stored_bytes(A: Any) -> int:
    hints = Hints(hermitian=True, may_renumber=True)
    stored: Any = FusedCpu(A.dtype, 1).store(Sparse(A, "A"), hints)
    return sum(getattr(word, "nbytes", 0) for word in stored.words)


def _plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    peers = [name for name in rows[0] if name.startswith("×")]
    figure = Figure(figsize=(8, 1.2 + 0.45 * len(rows)), layout="constrained")
    panel, height = figure.subplots(), 0.8 / len(peers)
    for k, peer in enumerate(peers):
        places = np.arange(len(rows)) - 0.4 + (k + 0.5) * height
        bars = panel.barh(places, [row[peer] for row in rows], height, label=f"against {peer[2:]}")
        panel.bar_label(bars, fmt="%.1f ×", padding=2, fontsize=8)
    panel.set_yticks(range(len(rows)), [f"{row['problem']}, {row['method']}" for row in rows])
    panel.axvline(1, color="black", linewidth=0.8)
    panel.invert_yaxis()
    panel.margins(x=0.08)
    panel.set_xlabel("times as fast, whole solve")
    figure.legend(loc="outside upper center", ncols=len(peers))
    figure.savefig(path, dpi=110)
