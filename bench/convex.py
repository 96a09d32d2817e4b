"""`minimize` beside SciPy's L-BFGS-B, on convex functions of different kinds."""

import argparse
import statistics
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize

import ellipgpu
from ellipgpu.smooth import METHODS

from . import harness
from .functions import FUNCTIONS, Function, squares
from .harness import Row

PEER = "L-BFGS-B"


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
        rows += [{"function": name} | row for row in _race(function, arguments)]
    for method in arguments.methods:
        its = [row for row in rows if row["method"] == method]
        ratios = ("gradients / peer's", "evaluations / peer's", "speed")
        means = {ratio: statistics.geometric_mean(row[ratio] for row in its) for ratio in ratios}
        rows.append({"function": "geometric mean", "method": method} | means)
    harness.publish(arguments.out, "convex", rows)


def _race(function: Function, arguments: argparse.Namespace) -> list[Row]:
    """f and its gradient are given separately, and the calls of each are counted."""
    gtol = arguments.fall * squares(function.gradient(function.start)) ** 0.5
    counts: dict[str, Counter[str]] = {}

    def contender(method: str, minimiser: Callable[[Function, float], Any]) -> Callable[[], float]:
        def counted(kind: str, callee: Callable[[Any], Any]) -> Callable[[Any], Any]:
            return lambda x: counts[method].update([kind]) or callee(x)

        def solve() -> Any:
            counts[method] = Counter()
            value, gradient = map(counted, ("values", "gradients"), function[:2])
            return minimiser(Function(value, gradient, function.start), gtol)

        def check(x: Any) -> None:
            if not squares(function.gradient(x)) ** 0.5 <= 1.001 * gtol:
                raise harness.WrongAnswer(f"{method} misses the tolerance")

        return harness.clocked(solve, check)

    minimisers = {method: partial(_ours, method) for method in arguments.methods} | {PEER: _peers}
    contenders = {method: contender(method, found) for method, found in minimisers.items()}
    seconds, peer = harness.medians(contenders, arguments.repeats), counts[PEER]
    return [
        {"method": method, "values": own["values"], "gradients": own["gradients"]}
        | {"gradients / peer's": own["gradients"] / peer["gradients"]}
        | {"evaluations / peer's": own.total() / peer.total(), "seconds": seconds[method]}
        | {"peer's seconds": seconds[PEER], "speed": seconds[PEER] / seconds[method]}
        for method, own in counts.items()
    ]


def _ours(method: str, function: Function, gtol: float) -> Any:
    value, gradient, start = function
    return ellipgpu.minimize(value, start, jac=gradient, method=method, gtol=gtol).x


def _peers(function: Function, gtol: float) -> Any:
    """Its own tests are on other norms, so it is stopped at the first gradient that will do."""
    found = []

    def gradient(x: Any) -> Any:
        g = function.gradient(x)
        if squares(g) <= gtol**2:
            found.append(x)
            raise Done
        return g

    with suppress(Done):
        settings = {"jac": gradient, "method": PEER, "options": {"gtol": 0, "ftol": 0}}
        found.append(scipy.optimize.minimize(function.value, function.start, **settings).x)
    return found[0]
