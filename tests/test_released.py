"""What has been released stays. Add to these lists, and take nothing from them."""

import inspect
import operator
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ellipgpu
from ellipgpu.cli import main

RELEASED = Path(__file__).with_name("released")
SIGNATURES = dict(
    line.partition("(")[::2] for line in (RELEASED / "signatures.txt").read_text().splitlines()
)

STATUSES = """converged max-iterations stagnated not-positive-definite not-symmetric
    indefinite-preconditioner non-finite diverged stopped unbounded bad-gradient"""
SHARED_FLAGS = """--problem -n --seed --x0 --precond --rtol --atol --xtol --maxiter --device
    --kernels --coordinates --json --plot paper-diagonal paper-dense poisson-2d poisson-3d
    jacobi chebyshev amg cholesky auto fused portable"""
FLAGS = {
    "": "--version solve compare doctor",
    "solve": f"""{SHARED_FLAGS} -o --output --method
        me cme cg gd bb-long bb-short nesterov gd-wolfe bfgs""",
    "compare": f"{SHARED_FLAGS} --methods --budget",
    "doctor": "--quick",
}


def test_the_public_names():
    public = set(ellipgpu.__all__)
    for module in ("problems", "mpi"):
        public |= {f"{module}.{name}" for name in getattr(ellipgpu, module).__all__}
    methods = {f"Solver.{name}" for name in vars(ellipgpu.Solver) if not name.startswith("_")}
    warnings = ("AccuracyWarning", "ConvergenceWarning")
    assert public | methods == {*SIGNATURES, *warnings, "Status", "mpi", "problems"}
    assert all(issubclass(getattr(ellipgpu, name), UserWarning) for name in warnings)
    for value in STATUSES.split():
        assert ellipgpu.Status[value.upper().replace("-", "_")] == value


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    signature = inspect.signature(operator.attrgetter(name)(ellipgpu))
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    assert str(inspect.Signature(bare)) == f"({SIGNATURES[name]}"


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "500")
    with pytest.raises(SystemExit):
        main([*command.split(), "--help"])
    assert set(FLAGS[command].split()) <= set(re.findall(r"[\w-]+", capsys.readouterr().out))


def test_solvers_that_the_second_release_pickled_load():
    """Their Ms are a `Multigrid` with modes, one with coordinates, and a name."""
    A, b, _ = ellipgpu.problems.poisson_2d(6)
    solvers = pickle.loads((RELEASED / "solvers-1.pickle").read_bytes())
    solutions = [solver.solve(b, rtol=1e-10) for solver in solvers]
    assert [solution.preconditioner for solution in solutions] == ["amg", "amg", "cholesky"]
    for solution in solutions:
        assert_allclose(solution.x, np.linalg.solve(A.toarray(), b), atol=1e-8)


def test_a_solution_that_the_first_release_pickled_loads():
    """It is that of [[4, 1], [1, 3]] and [[6, 5], [7, 4]], by "cg" with c = 1."""
    solution = pickle.loads((RELEASED / "solution.pickle").read_bytes())
    assert isinstance(solution, ellipgpu.Solution) and solution.status is ellipgpu.Status.CONVERGED
    assert_allclose(solution.x, [[1, 1], [2, 1]])
    assert_allclose([column.fun for column in solution.columns], [-9, -3.5])
    assert solution.converged and solution.method == "cg" and np.shape(solution.history) == (2,)
    assert np.isnan([solution.error, solution.columns[0].error]).all()
    assert all(hasattr(solution, name) for name in ellipgpu.Solution.__dataclass_fields__)
