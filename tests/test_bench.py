"""The benchmarks run, at small sizes. Nothing here judges a time."""

import csv
import json

import numpy as np
import pytest

from bench import harness, matrices, paper
from bench.__main__ import main
from bench.printed import TABLES

from .helpers import mpiexec, residuals_only


@pytest.mark.parametrize(
    "line",
    [
        "peers --problems 27-point p1-mesh",
        "workloads --kinds image topology",
        "cholesky --kinds poses effects",
        "logistic",
        "steps",
        pytest.param("tensors", marks=pytest.mark.filterwarnings("ignore:Sparse:UserWarning")),
        "costs --parts dense kernel checks reading scaling multigrid",
        pytest.param("collection", marks=residuals_only),
        "columns --kinds dense operator image",
        "accuracy --kinds image plate",
        "ranks",
    ],
)
def test_a_benchmark_writes_its_figures_with_the_machines_facts(
    line, tmp_path, request, monkeypatch
):
    name = line.split()[0]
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
    assert result["machine"]["cpus"] and len(result["rows"]) >= 2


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
    assert all(float(row["f"]) == pytest.approx(-200.5) for row in table()[:6])
