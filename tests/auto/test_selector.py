"""What "auto" chooses on users' problems, and what a Solver remembers."""

import re

import numpy as np
import pytest
import scipy.sparse

import ellipgpu
from bench.fields import FIELDS
from bench.kinds import workload
from ellipgpu.backends.formats.csr import Csr
from ellipgpu.operators.sample import RowSample
from ellipgpu.preconditioners.cholesky import analysis
from ellipgpu.preconditioners.cholesky.forecast import separator_size
from ellipgpu.problems import poisson_2d, poisson_3d
from tests.helpers import counted, laplacian, relative_residual, solves

eye = scipy.sparse.eye_array


@pytest.fixture
def analyses(monkeypatch):
    return counted(monkeypatch, analysis, "minimum_degree")


def path(solution):
    return re.findall(r"to '(\w+)'", solution.message)


@pytest.mark.parametrize("kind", sorted({*FIELDS, "topology"} - {"fairing"}))
def test_where_multigrid_fails_a_factor_comes_soon_and_directly(kind, analyses):
    A, b, _ = workload(kind, 0.08)
    for rtol in (1e-5, 1e-8):
        solution = ellipgpu.solve(A, b, rtol=rtol)
        assert relative_residual(A, solution.x, b) <= rtol
        assert solution.preconditioner == "cholesky" and "amg" not in path(solution)
        assert solution.matvecs <= 130
    assert len(analyses) == 2


@pytest.mark.parametrize("kind", ["poisson-3d", "heat-step", "porous-3d", "tets-p2", "power-law"])
def test_a_solid_or_an_expander_is_not_analysed(kind, analyses):
    A, b, _ = workload(kind, 0.15)
    assert relative_residual(A, ellipgpu.solve(A, b, rtol=1e-8).x, b) <= 1e-8 and not analyses


def test_public_data_changes_M_at_most_once(data):
    for file in sorted((data / "real").glob("*.npz")):
        A, b, _ = workload(file.stem)
        solution = ellipgpu.solve(A, b, rtol=1e-6)
        assert relative_residual(A, solution.x, b) <= 1e-6 and len(path(solution)) <= 1


def test_a_multigrid_that_stalls_is_left_for_a_factor(monkeypatch):
    monkeypatch.setattr(RowSample, "departure", 0.0)
    A, b, _ = workload("eddy", 0.25)
    solution = ellipgpu.solve(A, b, rtol=1e-8)
    assert relative_residual(A, solution.x, b) <= 1e-8
    assert path(solution) == ["amg", "cholesky"] and solution.iterations <= 150


def test_the_rows_tell_a_laplacian_from_other_matrices():
    K, rng = poisson_2d(60).A, np.random.default_rng(0)
    signs, scales = rng.choice([-1, 1], 3600), rng.lognormal(0, 0.3, 3600)
    for A in (K, K + eye(3600), eye(3600), 1e-200 * K, K.astype(complex)):
        assert RowSample(A.tocsr()).departure < 0.01
        assert not RowSample(A.tocsr()).rescaled
    for A in (
        workload("normalised", 0.05).A,
        workload("effects", 0.05).A,
        *(K * s * s[:, None] for s in (signs, scales, signs * scales)),
    ):
        rows = RowSample(A.tocsr())
        assert rows.rescaled and rows.departure == 0
    others = [workload(kind, 0.05).A for kind in ("plate", "poses", "interior", "eddy")]
    for A in (K @ K, K @ K * signs * signs[:, None], *others):
        assert RowSample(A.tocsr()).departure > 2
    assert RowSample(K).twins == 0 and RowSample(K).contrast < 0.1
    assert 0.5 < RowSample(scipy.sparse.kron(K, np.ones((3, 3)), "csr")).twins < 0.8


def test_separators_between_levels():
    def size(A):
        return separator_size(Csr.of(A.tocsr()))

    assert size(laplacian(500)) == pytest.approx(1, abs=0.01) and size(eye(9)) == 0
    assert size(poisson_2d(60).A) == pytest.approx(40, rel=0.03)  # the mean of its diagonals
    assert 400 < size(poisson_3d(30).A) < 900
    border = np.ones((3600, 1))
    assert size(scipy.sparse.block_array([[poisson_2d(60).A, border], [border.T, None]])) < 41


def barrier_steps(m, patterns):
    """Normal equations that get harder, on one pattern or on a new one each time."""
    rng, K = np.random.default_rng(0), poisson_2d(m).A
    edges = scipy.sparse.triu(K, 1, "coo")
    B = (eye(m * m, format="csr")[edges.row] - 0.9 * eye(m * m, format="csr")[edges.col]).T
    exponents = rng.uniform(-1, 1, B.shape[1])
    for step in range(5):
        weights = 10 ** ((3 + step / 2) * exponents)
        if patterns:
            weights[rng.integers(len(weights), size=9)] = 0
        A = ((B * weights).tocsr() @ B.T + 1e-6 * eye(m * m)).tocsr()
        yield A, rng.normal(size=m * m)


@pytest.mark.parametrize("patterns", [False, True])
@pytest.mark.parametrize("m", [40, 150])
def test_an_interior_point_loop_factorises_at_once(m, patterns, analyses):
    solver = None
    for step, (A, b) in enumerate(barrier_steps(m, patterns)):
        solver = solver or ellipgpu.Solver(A)
        if step:
            solver.update(A)
        solution = solver.solve(b)
        assert relative_residual(A, solution.x, b) <= 1e-5 and solution.preconditioner == "cholesky"
        assert solution.iterations <= 2 or not step
    assert len(analyses) == (5 if patterns else 1)


def test_a_matrix_that_has_become_easy_goes_back_to_jacobi():
    A, b, _ = poisson_2d(200)
    solver = ellipgpu.Solver(A)
    assert solves(solver, A, b).preconditioner != "jacobi"
    solver.update(A := A + A[0, 0] * eye(len(b)))
    assert solves(solver, A, b).preconditioner == "jacobi"


def test_a_factor_that_many_solves_repaid_is_not_made_again_for_each_one():
    A, b, _ = poisson_3d(20)
    solver = ellipgpu.Solver(A)
    assert [solves(solver, A, b).preconditioner for _ in range(30)][-1] == "cholesky"
    for _ in range(2):
        solver.update(A)
        last = solves(solver, A, b)
    assert last.preconditioner == "jacobi"
