"""Our sparse factor: its fill and memory beside CHOLMOD's, its analysis, and an update."""

import argparse
import importlib.util
import multiprocessing
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import ellipgpu
from ellipgpu.backends.formats.csr import Csr
from ellipgpu.driver import Inputs, SetupCache, solve_system
from ellipgpu.native import thread_count
from ellipgpu.preconditioners.cholesky.analysis import Analysis, Counts
from ellipgpu.preconditioners.cholesky.build import own_factor
from ellipgpu.preconditioners.cholesky.dissection import nested_dissection
from ellipgpu.preconditioners.cholesky.graph import compressed_graph
from ellipgpu.preconditioners.cholesky.tree import elimination_tree
from ellipgpu.problems import poisson_2d

from . import harness, rivals
from .fields import FIELDS
from .harness import Row, clocked, medians
from .kinds import KINDS, workload
from .parts import graph
from .trials import Entrant


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=[*FIELDS, "topology"])


def run(arguments: argparse.Namespace) -> None:
    scale, repeats, rows = 0.02 if arguments.quick else 1.0, arguments.repeats, []
    if not (has_peer := bool(importlib.util.find_spec("sksparse"))):
        harness.say("CHOLMOD is skipped: sksparse is not installed")
    for kind in arguments.kinds:
        harness.say(kind)
        A, b, _ = workload(kind, scale)
        row = {"problem": kind} | _growth(workload(kind, scale / 10).A, A, repeats)
        row |= _factor(A, b) | _update(A, repeats)
        rows.append(row | (_fill(A) | _memory(A, b) if has_peer else {}))
    for name, hubs, share in (("8 dense rows", 8, 8), ("20 hubs", 20, 1), ("300 hubs", 300, 1)):
        small, large = (_with_hubs(int(scale * n), hubs, share) for n in (10**5, 10**6))
        rows.append({"problem": f"a grid with {name}"} | _growth(small, large, repeats))
    harness.publish(arguments.out, "cholesky", rows)


def _with_hubs(n: int, hubs: int, each: int) -> Any:
    """Every point of a grid is joined to `each` hubs of its own choosing."""
    edges = scipy.sparse.triu(poisson_2d(int(n**0.5)).A, 1, "coo")
    n = edges.shape[0]
    chosen = (np.random.default_rng(0).integers(hubs, size=(n, 1)) + np.arange(each)) % hubs
    tails, heads = np.r_[edges.row, np.arange(n).repeat(each)], np.r_[edges.col, n + chosen.ravel()]
    return graph(tails, heads, np.ones(len(tails)), np.ones(n + hubs)).tocsr()


def _growth(small: Any, large: Any, repeats: int) -> Row:
    def analyse(A: Any) -> Callable[[], float]:
        return clocked(lambda: Analysis(Csr.of(A), thread_count()).symbolic(), id)

    analyse(small)()
    seconds = medians({"small": analyse(small), "large": analyse(large)}, 2 * repeats + 1, rest=0)
    growth = seconds["large"] / large.nnz / (seconds["small"] / small.nnz)
    return {"analysis, s": seconds["large"], "per entry, / at a tenth of the size": growth}


def _factor(A: Any, b: Any) -> Row:
    cache = SetupCache(Inputs(A, M="cholesky", kernels="fused"))
    controls = ellipgpu.controls.Controls(rtol=1e-8, xtol=float("inf"))
    solution = solve_system(cache, b, None, controls).solution
    factor = own_factor(cache.latest.system.M)
    facts = {
        "entries": int(factor.symbolic.counts.entries),
        "precision": str(factor.L.values.dtype),
    }
    return facts | {"iterations": solution.iterations}


def _update(A: Any, repeats: int) -> Row:
    solver, stiffer = ellipgpu.Solver(A, M="cholesky"), 1.5 * A
    contenders = {
        "fresh": clocked(lambda: ellipgpu.Solver(stiffer, M="cholesky"), id),
        "update": clocked(lambda: solver.update(stiffer), id),
    }
    seconds = medians(contenders, repeats)
    return {"update / fresh set-up": seconds["update"] / seconds["fresh"]}


def _fill(A: Any) -> Row:
    """Both orders are counted by our code, which the tests hold against dense elimination."""
    from sksparse.cholmod import analyze

    nodes, _ = compressed_graph(Csr.of(A), 1)
    ours = {
        "amd": Analysis(Csr.of(A), 1).counts,
        "metis": Counts.of(elimination_tree(nodes, nested_dissection(nodes, thread_count()))),
    }
    row = {}
    for method, counts in ours.items():
        order = analyze(scipy.sparse.csc_matrix(A.T), ordering_method=method).P()
        row[f"fill / {method.upper()}'s"] = counts.entries / _entries(A, order)
    return row


def _entries(A: Any, order: np.ndarray) -> float:
    nodes, node = compressed_graph(Csr.of(A), 1)
    first_places = np.unique(node[order], return_index=True)[1]
    return Counts.of(elimination_tree(nodes, first_places.argsort().astype(np.int32))).entries


def _memory(A: Any, b: Any) -> Row:
    peaks = []
    for entrant in (partial(rivals.ours, M="cholesky"), rivals.cholmod):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            peaks.append(fresh.submit(_peak, entrant, A, b).result())
    return {"peak MB": peaks[0] / 1e6, "peak / CHOLMOD's": peaks[0] / max(peaks[1], 1)}


def _peak(entrant: Entrant, A: Any, b: Any) -> int:
    """Return how far a solve raises the process's resident bytes, by Linux's high-water mark."""

    def high_water() -> int:
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    entrant(*poisson_2d(120)[:2], 1e-8)()  # to load its libraries
    solve = entrant(A, b, 1e-8)
    Path("/proc/self/clear_refs").write_text("5")
    before = high_water()
    solve()
    return high_water() - before
