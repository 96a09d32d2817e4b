"""`minimize` beside SciPy's CG and L-BFGS-B, on logistic regression with sparse features."""

import argparse
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.special import expit

import ellipgpu

from . import harness
from .harness import clocked


class Done(Exception):
    """The gradient has met the tolerance."""


class Logistic:
    """Σ log(1 + exp(−yᵢ⟨xᵢ, w⟩)) + ½‖w‖². A sample has 20 features, a few of them common."""

    def __init__(self, features: int) -> None:
        rng, samples = np.random.default_rng(0), features // 5
        columns = (features * rng.random(20 * samples) ** 2).astype(np.int32)
        parts = (np.full(20 * samples, 20**-0.5), columns, np.arange(samples + 1) * 20)
        X = scipy.sparse.csr_array(parts, shape=(samples, features))
        labels = np.sign(X @ rng.standard_normal(features) + 0.3 * rng.standard_normal(samples))
        self.X = (X * -labels[:, None]).tocsr()
        self.counts: Counter[str] = Counter()
        self.start = np.zeros(features)
        self.gtol = 1e-4 * float(np.linalg.norm(self.gradient(self.start)))

    def value(self, w: Any) -> float:
        self.counts["values"] += 1
        return float(np.logaddexp(0, self.X @ w).sum() + np.einsum("i,i", w, w) / 2)

    def gradient(self, w: Any) -> Any:
        self.counts["gradients"] += 1
        return self.X.T @ expit(self.X @ w) + w

    def ours(self, method: str) -> Any:
        solution = ellipgpu.minimize(
            self.value, self.start, jac=self.gradient, method=method, gtol=self.gtol
        )
        self.counts["iterations"] = solution.iterations
        return solution.x

    def scipys(self, method: str) -> Any:
        """Its own tests are on other norms, so it is stopped at the first gradient that will do."""
        found = []

        def gradient(w: Any) -> Any:
            g = self.gradient(w)
            if np.einsum("i,i", g, g) <= self.gtol**2:
                found.append(w)
                raise Done
            return g

        with suppress(Done):
            options = {"gtol": 0} | ({"ftol": 0} if method == "L-BFGS-B" else {})
            count = lambda _: self.counts.update(["iterations"])  # noqa: E731
            settings = {"method": method, "options": options, "callback": count}
            found.append(
                scipy.optimize.minimize(self.value, self.start, jac=gradient, **settings).x
            )
        return found[0]


def run(arguments: argparse.Namespace) -> None:
    problem = Logistic(10**4 if arguments.quick else 10**6)
    rows: dict[str, harness.Row] = {}

    def contender(name: str, solve: Any, method: str) -> Any:
        def check(w: Any) -> None:
            counts = {key: problem.counts[key] for key in ("iterations", "values", "gradients")}
            reached = float(np.linalg.norm(problem.gradient(w))) / problem.gtol
            per_iteration = counts["gradients"] / counts["iterations"]
            rows[name] = {"method": name, **counts, "gradients / iteration": per_iteration}
            rows[name]["‖∇f‖ / gtol"] = reached
            problem.counts.clear()

        return clocked(lambda: solve(method), check)

    problem.counts.clear()
    entries = [(m, problem.ours, m) for m in ("me", "bb-long", "bb-short")]
    entries += [(f"SciPy's {m}", problem.scipys, m) for m in ("CG", "L-BFGS-B")]
    seconds = harness.medians({entry[0]: contender(*entry) for entry in entries}, arguments.repeats)
    harness.publish(
        arguments.out, "logistic", [rows[k] | {"seconds": s} for k, s in seconds.items()]
    )
