"""Dense A, the first solve, the checks, reading a file, ten million unknowns, a GPU's Python."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse
import scipy.spatial

import ellipgpu
from ellipgpu.backends.cpu import FusedCpu
from ellipgpu.controls import Controls
from ellipgpu.driver import Inputs, SetupCache, solve_system
from ellipgpu.driver.survey import probe_symmetry
from ellipgpu.native import thread_count
from ellipgpu.operators import Sparse

from . import harness
from .harness import clocked, medians
from .kinds import workload
from .launches import launches
from .matrices import kernel_matrix, stencil

#: What was measured, and the figure.
Figures = Iterator[tuple[str, float]]

#: Prints the seconds of a first solve and of a second, and whether they took Numba.
COLD_START = """
import sys, time, numpy as np, scipy.sparse, ellipgpu
A, b = scipy.sparse.load_npz("A.npz"), np.load("b.npy")
for _ in range(2):
    start = time.perf_counter()
    assert ellipgpu.solve(A, b, rtol=1e-8).converged
    print(time.perf_counter() - start)
print(int("numba" in sys.modules))
"""
#: The kinds of problem for a cold start, and their scales.
COLD = (("poisson-2d", 0.0225), ("plate", 0.1), ("poisson-2d", 1), ("beam-3d", 1), ("mesh-2d", 1))


def dense(quick: bool, repeats: int) -> Figures:
    A, b, _ = kernel_matrix(500 if quick else 8000)
    check = harness.residual_check(A, b, 1e-8 * float(np.linalg.norm(b)))
    contenders = {
        "ours": clocked(lambda: ellipgpu.solve(A, b, rtol=1e-8, kernels="fused").x, check),
        "SciPy": clocked(lambda: harness.scipy_cg(A, b, rtol=1e-8), check),
    }
    contenders["ours"]()
    seconds = medians(contenders, repeats)
    yield f"dense, n = {len(b):,}: × SciPy", seconds["SciPy"] / seconds["ours"]


def kernel(quick: bool, repeats: int) -> Figures:
    rng = np.random.default_rng(0)
    points = rng.random((300 if quick else 6000, 3))
    A = np.exp(-10 * scipy.spatial.distance.cdist(points, points, "sqeuclidean"))
    A += 1e-4 * np.eye(len(A))
    b = np.sin(5 * points).sum(axis=1) + 0.01 * rng.normal(size=len(A))
    check = harness.residual_check(A, b, 1e-8 * float(np.linalg.norm(b)))

    def lapack() -> Any:
        factor = scipy.linalg.cho_factor(A.T, lower=True, check_finite=False)
        return scipy.linalg.cho_solve(factor, b, check_finite=False)

    contenders = {
        "ours": clocked(lambda: ellipgpu.solve(A, b, rtol=1e-8).x, check),
        "LAPACK": clocked(lapack, check),
    }
    contenders["ours"]()
    seconds = medians(contenders, repeats)
    yield f"RBF kernel, n = {len(b):,}: time / LAPACK's", seconds["ours"] / seconds["LAPACK"]


def start(quick: bool, repeats: int) -> Figures:
    """The installed package, in a fresh process with no cache. The clone has no built loops."""
    nowhere = os.environ | {"ELLIPGPU_CACHE_DIR": os.path.join(os.devnull, "cache")}
    for kind, scale in COLD[:1] if quick else COLD:
        A, b, _ = workload(kind, scale)
        with tempfile.TemporaryDirectory() as folder:
            scipy.sparse.save_npz(Path(folder, "A"), A, compressed=False)
            np.save(Path(folder, "b"), b)
            command = [sys.executable, "-I", "-c", COLD_START]
            runs = [
                subprocess.check_output(command, env=nowhere, cwd=folder) for _ in range(repeats)
            ]
        first, second, numba = np.median([[*map(float, run.split())] for run in runs], axis=0)
        name = f"cold start{', compiling its loops' * bool(numba)}, {kind}, n = {len(b):,}"
        yield f"{name}: first solve, s", float(first)
        yield f"{name}: second solve, s", float(second)


def checks(quick: bool, repeats: int) -> Figures:
    A, b, _ = stencil(20 if quick else 100, 3)
    matrix, backend = Sparse(A, "A"), FusedCpu(A.dtype, thread_count())
    rounded = Sparse(A.copy(), "A")
    rounded.values[1] *= 1 + 2**-52
    work = {
        "product": lambda: A @ b,
        "exact": lambda: probe_symmetry(backend, matrix),
        "rounded": lambda: probe_symmetry(backend, rounded),
    }
    seconds = medians({name: clocked(f, id) for name, f in work.items()}, 3 * repeats)
    product, exact = seconds["product"], seconds["exact"]
    further = seconds["rounded"] - exact
    yield "checks of an exactly symmetric 7-point A: SciPy products", exact / product
    yield "further probe if it is symmetric only to rounding: SciPy products", further / product


def reading(quick: bool, repeats: int) -> Figures:
    n, rng = 1000 if quick else 10**6, np.random.default_rng(0)
    A = scipy.sparse.coo_array((rng.standard_normal(10 * n), rng.integers(n, size=(2, 10 * n))))
    with tempfile.TemporaryDirectory() as folder:
        scipy.io.mmwrite(path := Path(folder, "A.mtx"), A)
        ellipgpu.read_matrix(path)
        contenders = {
            "ours": clocked(lambda: ellipgpu.read_matrix(path), id),
            "SciPy": clocked(lambda: scipy.io.mmread(path, spmatrix=False), id),
        }
        seconds = medians(contenders, 3 * repeats)
    yield f"reading {10 * n:,} entries: time / mmread's", seconds["ours"] / seconds["SciPy"]


def scaling(quick: bool, repeats: int) -> Figures:
    for name, dimensions in (("5-point", 2), ("7-point", 3)):
        sizes = (10**3, 10**4) if quick else (10**6, 10**7)
        problems = [stencil(round(n ** (1 / dimensions)), dimensions) for n in sizes]
        memory = [
            harness.peak_bytes(lambda p=p: _iterations(*p[:2])()) / len(p.b) for p in problems
        ]  # type: ignore[misc]
        small, large = medians(
            {str(len(p.b)): _iterations(*p[:2]) for p in problems}, 3 * repeats
        ).values()
        yield f"{name}, per unknown, at {sizes[1]:,} / at {sizes[0]:,}: time", large / small
        yield (
            f"{name}, per unknown, at {sizes[1]:,} / at {sizes[0]:,}: memory",
            memory[1] / memory[0],
        )


def multigrid(quick: bool, repeats: int) -> Figures:
    for name, dimensions in (("5-point", 2), ("7-point", 3)):
        sizes = (10**3, 10**4) if quick else (10**6, 10**7)
        matrices = [stencil(round(n ** (1 / dimensions)), dimensions).A for n in sizes]
        set_ups = [partial(ellipgpu.Solver, A, M="amg") for A in matrices]
        set_ups[0]()
        contenders = {str(n): clocked(f, id) for n, f in zip(sizes, set_ups, strict=True)}
        small, large = medians(contenders, repeats).values()
        growth = large / matrices[1].nnz / (small / matrices[0].nnz)
        yield f"{name}, set-up per entry, at {sizes[1]:,} / at {sizes[0]:,}: time", growth
        for n, A, set_up in zip(sizes, matrices, set_ups, strict=True):
            size = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
            yield f"{name}, set-up at {n:,}: peak memory / A's", harness.peak_bytes(set_up) / size


def _iterations(A: Any, b: Any) -> Any:
    """Return a contender that gives the median seconds of an iteration, per unknown."""
    cache = SetupCache(Inputs(A, kernels="fused"))

    def contender() -> float:
        marks: list[float] = []
        solve_system(
            cache,
            b,
            None,
            Controls(maxiter=10, observer=lambda *_: marks.append(time.perf_counter())),
        )
        return float(np.median(np.diff(marks))) / len(b)

    contender()
    return contender


PARTS = {
    part.__name__: part
    for part in (dense, kernel, start, checks, reading, scaling, multigrid, launches)
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))


def run(arguments: argparse.Namespace) -> None:
    rows = []
    for name in arguments.parts:
        harness.say(name)
        with warnings.catch_warnings(action="ignore", category=ellipgpu.ConvergenceWarning):
            figures = PARTS[name](arguments.quick, arguments.repeats)
            rows += [{"what": what, "figure": figure} for what, figure in figures]
    harness.publish(arguments.out, "costs", rows)
