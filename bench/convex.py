"""`minimize` beside SciPy's L-BFGS-B, on convex functions of different kinds."""

import argparse
import statistics
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.optimize

import ellipgpu
from ellipgpu.smooth import METHODS

from . import harness
from .functions import FUNCTIONS, Function, squares
from .harness import Row

SCIPYS = "SciPy's "
PEER = f"{SCIPYS}L-BFGS-B"


class Done(Exception):
    """The gradient has met the tolerance."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--functions", nargs="+", choices=FUNCTIONS, default=list(FUNCTIONS), metavar="NAME")
    add("--methods", nargs="+", choices=METHODS, default=["lme", "lbfgs"], metavar="NAME")
    add("-n", type=int, default=10**6, help="the variables")
    add("--fall", type=float, default=1e-4, help="the share of ‖∇f‖ that is to be left")


def run(arguments: argparse.Namespace) -> None:
    rows: list[Row] = []
    for name in arguments.functions:
        harness.say(name)
        n = 10**4 if arguments.quick else arguments.n
        function = FUNCTIONS[name](n, np.random.default_rng(0))
        rows += [{"function": name} | row for row in _against_the_peer(function, arguments)]
    for method in arguments.methods:
        its = [row for row in rows if row["method"] == method]
        ratios = ("gradients / peer's", "evaluations / peer's", "speed")
        means = {ratio: statistics.geometric_mean(row[ratio] for row in its) for ratio in ratios}
        rows.append({"function": "geometric mean", "method": method} | means)
    harness.publish(arguments.out, "convex", rows)


def _against_the_peer(function: Function, arguments: argparse.Namespace) -> list[Row]:
    rows = race(function, [*arguments.methods, PEER], arguments.fall, arguments.repeats)
    peer = rows[-1]
    for row in rows:
        evaluations = row["values"] + row["gradients"]
        row["gradients / peer's"] = row["gradients"] / peer["gradients"]
        row["evaluations / peer's"] = evaluations / (peer["values"] + peer["gradients"])
        row |= {"peer's seconds": peer["seconds"], "speed": peer["seconds"] / row["seconds"]}
    return rows


def race(function: Function, methods: list[str], fall: float, repeats: int) -> list[Row]:
    """f and its gradient are given separately, and the calls of each are counted."""
    gtol = fall * squares(function.gradient(function.start)) ** 0.5
    rows: dict[str, Row] = {}

    def contender(method: str) -> Callable[[], float]:
        counts: Counter[str] = Counter()

        def counted(kind: str, callee: Callable[[Any], Any]) -> Callable[[Any], Any]:
            return lambda x: counts.update([kind]) or callee(x)

        def solve() -> tuple[Any, int]:
            counts.clear()
            value, gradient = map(counted, ("values", "gradients"), function[:2])
            minimiser = _scipys if method.startswith(SCIPYS) else _ours
            return minimiser(method, Function(value, gradient, function.start), gtol)

        def check(answer: tuple[Any, int]) -> None:
            x, iterations = answer
            if not (reached := squares(function.gradient(x)) ** 0.5 / gtol) <= 1.001:
                raise harness.WrongAnswer(f"{method} misses the tolerance")
            rows[method] = {"method": method, "iterations": iterations}
            rows[method] |= {kind: counts[kind] for kind in ("values", "gradients")}
            rows[method]["gradients / iteration"] = counts["gradients"] / iterations
            rows[method]["‖∇f‖ / gtol"] = reached

        return harness.clocked(solve, check)

    seconds = harness.medians({method: contender(method) for method in methods}, repeats)
    return [rows[method] | {"seconds": seconds[method]} for method in methods]


def _ours(method: str, function: Function, gtol: float) -> tuple[Any, int]:
    value, gradient, start = function
    solution = ellipgpu.minimize(value, start, jac=gradient, method=method, gtol=gtol)
    return solution.x, solution.iterations


def _scipys(method: str, function: Function, gtol: float) -> tuple[Any, int]:
    """Its own tests are on other norms, so it is stopped at the first gradient that will do."""
    found, iterations = [], [None]

    def gradient(x: Any) -> Any:
        g = function.gradient(x)
        if squares(g) <= gtol**2:
            found.append(x)
            raise Done
        return g

    options = {"gtol": 0, "ftol": 0} if method == PEER else {"gtol": 0}
    settings = {"method": method.removeprefix(SCIPYS), "jac": gradient, "options": options}
    with suppress(Done):
        result = scipy.optimize.minimize(
            function.value, function.start, callback=lambda _: iterations.append(None), **settings
        )
        found.append(result.x)
    return found[0], len(iterations)
