"""The benchmarks run, at small sizes. Nothing here judges a time."""

import csv
import json
from types import SimpleNamespace

import numpy as np
import pytest

from bench import harness, matrices, paper
from bench.__main__ import main
from bench.printed import TABLES

from .helpers import mpiexec, residuals_only, sampled

#: For each command line: the labels of the rows that it must give, and columns that one of them
#: has. A triple names a quotient, its numerator and its denominator.
BENCHMARKS = {
    "peers --problems 27-point p1-mesh": (
        {"27-point", "p1-mesh"},
        [("× SciPy", "SciPy, s", "ours, s"), "iterations", "GB/s", "ours, MB"],
    ),
    "workloads --kinds image topology": (
        {"image", "topology"},
        [("default × spsolve", "spsolve, s", "default, s"), "default × best peer", "amg, s"],
    ),
    "cholesky --kinds poses effects": (
        {"poses", "effects"},
        ["analysis, s", "entries", "iterations", "update / fresh set-up"],
    ),
    "direct --kinds loaded": (
        {"splines", "bone", "cattle", "kriging", "lasso", "indefinite"},
        [("speed", "SciPy, s", "ours, s"), "backward error, ours"],
    ),
    "likelihood": ({"spatial"}, ["ours, s"]),
    "logistic": (
        {"me", "bb-long"},
        [("gradients / iteration", "gradients", "iterations"), "‖∇f‖ / gtol", "seconds"],
    ),
    "convex --functions logistic denoising": (
        {"logistic", "denoising", "geometric mean"},
        [("speed", "peer's seconds", "seconds"), "gradients / peer's", "values"],
    ),
    "steps": ({"grid"}, ["SciPy, ms a step", "cg × SciPy", "kept Solver × SciPy"]),
    "tensors": ({"poisson-2d", "poisson-3d"}, ["forward and backward, times as long"]),
    "costs --parts dense kernel checks reading scaling multigrid": (
        {"dense, n = 500: × SciPy"},
        ["figure"],
    ),
    "collection": ({"1138_bus", "494_bus"}, ["SciPy, ms", "× solve", "× cg"]),
    "columns --kinds dense operator image": (
        {"dense", "operator", "image"},
        [("×", "its s", "ours, s"), "columns"],
    ),
    "accuracy --kinds image plate film": ({"default", "cg, jacobi"}, ["solves", "its worst"]),
    "gpu --kinds image": (
        {"image", "geometric mean"},
        [("ratio", "iterations, device's levels", "iterations, host's levels"), "entries / A's"],
    ),
    "ranks": ({"poisson-2d", "geometric mean"}, [("1 rank / 2", "1 rank, s", "2 ranks, s")]),
}


@residuals_only
@pytest.mark.filterwarnings("ignore:Sparse:UserWarning")
@pytest.mark.parametrize(
    "line", sampled(BENCHMARKS, "logistic", "accuracy --kinds image plate film")
)
def test_a_benchmark_writes_its_figures_with_the_machines_facts(
    line, tmp_path, request, monkeypatch
):
    name, (labels, columns) = line.split()[0], BENCHMARKS[line]
    if name == "collection":
        request.getfixturevalue("data")
    if name == "tensors":
        pytest.importorskip("torch")
    if name == "ranks":
        mpiexec(2)
    monkeypatch.setattr(harness.time, "sleep", lambda _: None)
    monkeypatch.setattr(harness, "bandwidth", lambda: 1e10)
    monkeypatch.setattr("bench.petsc._library", lambda: None)
    main([*line.split(), "--quick", "--repeats", "1", "--out", str(tmp_path)])
    result = json.loads((tmp_path / f"{name}.json").read_text())
    rows = result["rows"]
    assert result["machine"]["cpus"] and result["machine"]["numpy"] == np.__version__
    assert (tmp_path / f"{name}.md").read_text("utf-8") == harness.markdown(rows)
    assert labels <= {next(iter(row.values())) for row in rows}
    figures = [value for row in rows for value in row.values() if isinstance(value, float)]
    assert all(0 <= figure < np.inf for figure in figures)
    for column in columns:
        names = (column,) if isinstance(column, str) else column
        found = [[row[k] for k in names] for row in rows if all(row.get(k) for k in names)]
        assert found, column
        for quotient, *parts in found if len(names) == 3 else ():
            assert quotient == pytest.approx(parts[0] / parts[1])


def test_a_wrong_answer_fails_a_benchmark():
    with pytest.raises(RuntimeError, match="misses the tolerance"):
        harness.residual_check(np.eye(2), np.ones(2), 1e-3)(np.zeros(2))


@pytest.mark.parametrize(
    ("dimensions", "corners", "points"), [(2, False, 5), (3, False, 7), (3, True, 27)]
)
def test_the_stencils_are_what_they_are_called(dimensions, corners, points):
    A = matrices.stencil(5, dimensions, corners=corners).A
    assert np.diff(A.indptr).max() == points and len(np.unique(A.data)) > A.nnz / 2
    assert (A != A.T).nnz == 0 and np.linalg.eigvalsh(A.toarray()).min() > 0


def test_the_papers_dense_values_follow_from_the_recipe():
    for printed in TABLES[8:]:
        (A, b, _), condition, L = paper.instance(False, printed, seed=1)
        assert paper.value_matches(-b @ np.linalg.solve(A, b) / 2, printed)
        assert (condition, L) == pytest.approx((np.linalg.cond(A), np.linalg.norm(A)))


def test_the_tables_count_a_methods_own_products_and_judge_only_enough_seeds():
    printed, arguments = TABLES[10], SimpleNamespace(seed=0, quick=True, device="cpu")
    row = paper._row(False, printed, "nesterov", 2, arguments)
    assert not row["converged"] and 1000 == row["iterations"] <= row["products"] <= 1003
    assert paper._row(False, printed, "cg", paper.ENOUGH_SEEDS, arguments)["in spread"]


def test_an_interrupted_run_of_the_tables_keeps_its_rows_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(paper, "TABLES", [printed for printed in TABLES if printed.n == 40])
    row, calls = paper._row, []

    def interrupted_once(*arguments):
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return row(*arguments)

    def table():
        return list(csv.DictReader((tmp_path / "paper.csv").read_text("utf-8").splitlines()))

    monkeypatch.setattr(paper, "_row", interrupted_once)
    line = ["paper", "--quick", "--device", "cpu", "--out", str(tmp_path)]
    with pytest.raises(SystemExit):
        main(line)
    assert len(table()) == 3
    main(line)
    assert len(table()) == 13 == len(calls) - 1
    assert "in spread" not in table()[0] and table()[0]["spread"]
    assert all(float(row["f"]) == pytest.approx(-200.5) for row in table()[:6])
