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
    rows = [heat_steps(side, arguments.repeats) for side in sides]
    harness.publish(arguments.out, "steps", rows)
    scale = 0.005 if arguments.quick else 1.0
    rows = [update(kind, scale, arguments.repeats) for kind in UPDATED]
    harness.publish(arguments.out, "updates", rows)


def heat_steps(side: int, repeats: int) -> Row:
    """Implicit Euler from noise, at the default rtol. Each step starts from the last."""
    A = (scipy.sparse.eye_array(side**2) + 0.5 * ellipgpu.problems.poisson_2d(side).A).tocsr()
    kept = ellipgpu.Solver(A)
    steppers = {
        "SciPy": lambda u: scipy.sparse.linalg.cg(A, u, u)[0],
        "cg": lambda u: ellipgpu.cg(A, u, u)[0],
        "solve": lambda u: ellipgpu.solve(A, u, u).x,
        "kept Solver": lambda u: kept.solve(u, u).x,
    }
    initial = np.random.default_rng(0).random(side**2)

    def march(step: Callable[[Any], Any]) -> tuple[Any, Any]:
        u = initial
        for _ in range(STEPS):
            before, u = u, step(u)
        return before, u

    def check(last: tuple[Any, Any]) -> None:
        b, x = last
        harness.residual_check(A, b, 1e-5 * float(np.linalg.norm(b)))(x)

    contenders = {name: clocked(partial(march, step), check) for name, step in steppers.items()}
    harness.medians(contenders, 1, rest=0)
    seconds = harness.medians(contenders, repeats * (5 if side < 100 else 2), 0.2 * (side > 100))
    theirs = seconds.pop("SciPy")
    ratios = {f"{name} × SciPy": theirs / s for name, s in seconds.items()}
    return {"n": side**2, "SciPy, ms a step": 1e3 * theirs / STEPS} | ratios


def update(kind: str, scale: float, repeats: int) -> Row:
    A = workload(kind, scale).A
    stiffer = A.copy()
    stiffer.setdiag(1.001 * A.diagonal())
    solver = ellipgpu.Solver(A, M="amg")
    solver.update(stiffer)
    contenders = {
        "fresh": clocked(lambda: ellipgpu.Solver(stiffer, M="amg"), id),
        "update": clocked(lambda: solver.update(stiffer), id),
    }
    seconds = harness.medians(contenders, repeats)
    times = {f"{name}, s": s for name, s in seconds.items()}
    return {"problem": kind} | times | {"update / fresh": seconds["update"] / seconds["fresh"]}
