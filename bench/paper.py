"""Tables 1–4 of the paper, beside its printed figures."""

import argparse
import csv
import io
import json
import math
import time
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np

import ellipgpu
from ellipgpu.controls import Controls
from ellipgpu.driver import Inputs, SetupCache, solve_system
from ellipgpu.problems import Problem, paper_dense, paper_diagonal

from . import harness
from .harness import Row
from .printed import METHODS, TABLES, Printed

#: The methods whose iteration counts are compared over seeds.
SPREAD = ("me", "cg", "bb-long", "bb-short")
#: A further instance falls outside the range of k others with a chance of up to 2/(k + 1). So a
#: range of fewer than this is shown, but the paper's count is not judged by it.
ENOUGH_SEEDS = 10
#: On the instances of the paper's text, the slow methods are given up after this many iterations.
GIVE_UP = 3000
CREDIT = (
    "The columns named for the paper are from Behling, Aquines, Zanatta and Guigues, "
    '"Introducing the method of ellipcenters", arXiv:2509.15471.'
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="the instance that is tabulated")
    parser.add_argument("--seeds", type=int, help="instances in the spread (default: 12; quick: 2)")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--fresh", action="store_true", help="ignore the rows of an earlier run")


def run(arguments: argparse.Namespace) -> None:
    seeds = arguments.seeds or (2 if arguments.quick else 12)
    sizes = [t for t in TABLES if t.n in (100_000, 40, 500) or not arguments.quick]
    jobs = [(False, t, m) for t in sizes for m in METHODS]
    jobs += [(True, t, m) for t in sizes for m in (*METHODS, "cme")]

    # Rows are kept as they finish, so an interrupted run goes on where it stopped.
    settings = [arguments.seed, seeds, arguments.device, arguments.quick, harness.machine()]
    journal, done = arguments.out / "paper.json", {}
    if journal.exists() and not arguments.fresh:
        kept = json.loads(journal.read_text())
        done = kept["rows"] if kept["settings"] == settings else {}
    try:
        for count, (described, printed, method) in enumerate(jobs, 1):
            key = f"{'text' if described else 'tables'}, n = {printed.n}, {method}"
            if key not in done:
                harness.say(f"[{count}/{len(jobs)}] {key}")
                done[key] = _row(described, printed, method, seeds, arguments)
                harness.write(journal, json.dumps({"settings": settings, "rows": done}, indent=1))
    finally:
        _write(list(done.values()), arguments)


def ones_of(printed: Printed) -> int:
    """With k ones in v, f* = −(k² + n)/2, so the printed value tells k."""
    return round(math.sqrt(-2 * float(printed.value) - printed.n))


def instance(described: bool, printed: Printed, seed: int) -> tuple[Problem, float, float]:
    """Return the problem, its condition number, and Nesterov's L."""
    if printed.table <= 2:
        problem = paper_diagonal(printed.n, seed=seed, as_described=described)
        eigenvalues = problem.A.diagonal()
    else:
        ones = None if described else ones_of(printed)
        problem = paper_dense(printed.n, seed=seed, as_described=described, ones=ones)
        eigenvalues = np.full(printed.n, 10.0 if described else 1.0)  # all but one, of vvᵀ + cI
        eigenvalues[0] = np.trace(problem.A) - eigenvalues[1:].sum()
    # The text takes ‖A‖₂. The tables' counts come out with the Frobenius norm.
    L = eigenvalues.max() if described else math.sqrt(np.sum(eigenvalues**2))
    return problem, float(eigenvalues.max() / eigenvalues.min()), float(L)


def _solve(described: bool, printed: Printed, method: str, seed: int, arguments: Any) -> Row:
    problem, condition, L = instance(described, printed, seed)
    diagonal = printed.table <= 2
    limit = GIVE_UP // (10 if arguments.quick else 1) if described else 10**6
    controls = Controls(rtol=0, atol=1 if diagonal or described else 1e-8, maxiter=limit)
    settings: Row = {"method": method, "device": arguments.device}
    settings["kernels"] = "fused" if diagonal else "auto"
    if method == "nesterov":
        settings["options"] = {"lipschitz": L}
        controls = controls if diagonal else replace(controls, maxiter=1000)

    def solve(controls: Controls) -> ellipgpu.Solution:
        cache = SetupCache(Inputs(problem.A, **settings))
        return solve_system(cache, problem.b, problem.x0, controls).solution

    if seed == arguments.seed:
        solve(replace(controls, maxiter=2))  # compile first
    # The method's own cost ends with its last iteration. A failed solve may be made again after it.
    own: Row = {}

    def observer(_: int, products: int, *__: float) -> None:
        own.update(products=products, seconds=time.perf_counter() - start)

    start = time.perf_counter()
    solution = solve(replace(controls, observer=observer))
    outcome = {"f": solution.fun, "converged": solution.converged, "backend": solution.backend}
    return {"condition": round(condition), "iterations": solution.iterations} | own | outcome


def _row(described: bool, printed: Printed, method: str, seeds: int, arguments: Any) -> Row:
    row: Row = {"instance": "text" if described else "tables", "table": printed.table}
    row |= {"n": printed.n, "method": method}
    row |= _solve(described, printed, method, arguments.seed, arguments)
    if described:
        return row
    k = METHODS.index(method)
    row |= {"paper condition": printed.condition, "paper iterations": printed.iterations[k]}
    row |= {"paper seconds": printed.seconds[k], "paper f": printed.value}
    row["f matches"] = value_matches(row["f"], printed)
    if method in SPREAD:
        others = range(arguments.seed + 1, arguments.seed + seeds)
        counts = [_solve(False, printed, method, seed, arguments)["iterations"] for seed in others]
        least, most = min([row["iterations"], *counts]), max([row["iterations"], *counts])
        row["spread"] = f"{least}–{most}"
        if seeds >= ENOUGH_SEEDS:
            row["in spread"] = least <= printed.iterations[k] <= most
    return row


def value_matches(f: float, printed: Printed) -> bool:
    """Diagonal instances are to agree to 0.2 %, and dense ones to one in the last printed digit."""
    paper = Decimal(printed.value)
    if printed.table <= 2:
        return abs(f / float(paper) - 1) <= 0.002
    return abs(f - float(paper)) <= 10.0 ** int(paper.as_tuple().exponent) * (1 + 1e-9)


def _write(rows: list[Row], arguments: argparse.Namespace) -> None:
    table = io.StringIO()
    writer = csv.DictWriter(table, list(dict.fromkeys(name for row in rows for name in row)))
    writer.writeheader()
    writer.writerows(rows)
    harness.write(arguments.out / "paper.csv", table.getvalue())

    def section(title: str, chosen: list[Row]) -> str:
        hidden = ("instance", "table", "backend")
        shown = [
            {k: v for k, v in row.items() if k not in hidden} | {"f": f"{row['f']:.7g}"}
            for row in chosen
        ]
        return f"## {title}\n\n{harness.markdown(shown) if shown else 'None.'}\n"

    missed = [row for row in rows if False in (row.get("f matches"), row.get("in spread"))]
    sections = [section("Rows that do not match the paper", missed)]
    if not any("in spread" in row for row in rows):
        sections[0] += f"Only f is judged: iteration counts need {ENOUGH_SEEDS} seeds or more.\n"
    print(sections[0])
    for kind, name in (("tables", "as the tables were made"), ("text", "as the text describes")):
        for number in range(1, 5):
            if chosen := [row for row in rows if (row["instance"], row["table"]) == (kind, number)]:
                sections.append(section(f"Table {number}, {name}", chosen))
    top = f"# The paper's tables\n\nSeed {arguments.seed}. {CREDIT}\n"
    harness.write(arguments.out / "paper.md", "\n".join([top, *sections]))
