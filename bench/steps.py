"""Short and repeated solves: warm-started heat steps beside SciPy's `cg`, and `Solver.update`."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import ellipgpu

from . import harness
from .harness import Row, clocked
from .kinds import workload

STEPS = 20
UPDATED = ("poisson-2d", "porous-3d", "mesh-2d", "image", "beam-3d", "topology")


def run(arguments: argparse.Namespace) -> None:
    sides = (10, 20) if arguments.quick else (10, 50, 160, 400, 1000)
    rows = [heat_steps("grid", grid(side), arguments.repeats) for side in sides]
    scales = (0.005,) if arguments.quick else (0.05, 0.33)
    rows += [heat_steps("mesh", mesh(scale), arguments.repeats) for scale in scales]
    harness.publish(arguments.out, "steps", rows)
    scale = 0.005 if arguments.quick else 1.0
    rows = [update(kind, scale, arguments.repeats) for kind in UPDATED]
    harness.publish(arguments.out, "updates", rows)


def grid(side: int) -> Any:
    return (scipy.sparse.eye_array(side**2) + 0.5 * ellipgpu.problems.poisson_2d(side).A).tocsr()


def mesh(scale: float) -> Any:
    """Unstructured, with the same mean diagonal as the grid has."""
    K = workload("mesh-2d", scale).A
    return (scipy.sparse.eye_array(K.shape[0]) + 2 / K.diagonal().mean() * K).tocsr()


def heat_steps(name: str, A: Any, repeats: int) -> Row:
    """Implicit Euler from noise, at the default rtol. Each step starts from the last."""
    n = A.shape[0]
    kept = ellipgpu.Solver(A)
    steppers = {
        "SciPy": lambda u: scipy.sparse.linalg.cg(A, u, u)[0],
        "cg": lambda u: ellipgpu.cg(A, u, u)[0],
        "solve": lambda u: ellipgpu.solve(A, u, u).x,
        "kept Solver": lambda u: kept.solve(u, u).x,
    }
    initial = np.random.default_rng(0).random(n)

    def march(step: Callable[[Any], Any]) -> tuple[Any, Any]:
        u = initial
        for _ in range(STEPS):
            before, u = u, step(u)
        return before, u

    def check(last: tuple[Any, Any]) -> None:
        b, x = last
        harness.residual_check(A, b, 1e-5 * float(np.linalg.norm(b)))(x)

    contenders = {call: clocked(partial(march, step), check) for call, step in steppers.items()}
    harness.medians(contenders, 1, rest=0)
    rounds = 90 if n < 10**4 else 9 if n < 10**5 else 3  # so that each size takes some seconds
    seconds = harness.medians(contenders, repeats * rounds, 0.2 * (n > 10**4))
    theirs = seconds.pop("SciPy")
    ratios = {f"{call} × SciPy": theirs / s for call, s in seconds.items()}
    return {"on a": name, "n": n, "SciPy, ms a step": 1e3 * theirs / STEPS} | ratios


def update(kind: str, scale: float, repeats: int) -> Row:
    A, b, _ = workload(kind, scale)
    stiffer = A.copy()
    stiffer.setdiag(1.001 * A.diagonal())
    solver = ellipgpu.Solver(A, M="amg")
    solver.update(stiffer)
    untouched: list[ellipgpu.Solver] = []
    contenders = {
        "fresh": clocked(lambda: ellipgpu.Solver(A, M="amg"), untouched.append),
        "first update": clocked(lambda: untouched[0].update(stiffer), lambda _: untouched.clear()),
        "update": clocked(lambda: solver.update(stiffer), id),
    }
    seconds = harness.medians(contenders, 2 * repeats + 1)
    # An update that left levels out would be quick, but would need far more iterations.
    most = 2 * ellipgpu.solve(stiffer, b, M="amg").iterations
    harness.residual_check(stiffer, b, 1e-5 * np.linalg.norm(b))(solver.solve(b, maxiter=most).x)
    times = {f"{name}, s": s for name, s in seconds.items()}
    fresh = seconds.pop("fresh")
    return {"problem": kind} | times | {f"{name} / fresh": s / fresh for name, s in seconds.items()}
