"""Jacobi, Chebyshev and multigrid."""

import numpy as np
import pyamg
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import ellipgpu
from ellipgpu import ConvergenceWarning, Status
from ellipgpu.preconditioners import chebyshev
from ellipgpu.preconditioners.multigrid import coarsening
from ellipgpu.problems import poisson_2d, poisson_3d
from tests.helpers import D, dense, laplacian, relative_residual, system
from tests.inside import matrix_of


@pytest.mark.parametrize("M", ["jacobi", "chebyshev", "amg"])
@pytest.mark.parametrize("method", ["me", "cme", "cg"])
@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_each_preconditioner_with_each_method(on, method, M, dtype):
    A, b, _ = poisson_2d(12)
    scale = np.geomspace(1, 30, 144) * (np.exp(0.01j * np.arange(144)) if "complex" in dtype else 1)
    A, b = (A * scale[:, None] * scale.conj()).tocsr().astype(dtype), b.astype(dtype)
    solution = on.solve(A, b, method=method, M=M, rtol=1e-3)
    assert solution.preconditioner == M and relative_residual(A, on.get(solution.x), b) <= 1e-3


@pytest.mark.parametrize("M", ["chebyshev", "amg"])
def test_the_preconditioner_is_symmetric_positive_definite_and_good(kernels, M, monkeypatch):
    monkeypatch.setattr(coarsening, "COARSEST", 10)
    A = poisson_2d(18).A
    inverse = matrix_of(A, M, kernels)
    assert_allclose(inverse, inverse.T, atol=1e-13)
    eigenvalues = np.linalg.eigvals(inverse @ dense(A)).real
    assert (
        eigenvalues.min() > 0
        and eigenvalues.max() / eigenvalues.min() < 8 < np.linalg.cond(dense(A)) / 15
    )


def test_chebyshev_stays_definite_if_its_estimate_is_far_too_low(monkeypatch):
    monkeypatch.setattr(chebyshev, "eigenvalue_bound", lambda *_: 1.0)
    assert np.linalg.eigvalsh(matrix_of(laplacian(30), "chebyshev", "portable")).min() > 0


@pytest.mark.parametrize("scale", [1, 1e170])
def test_chebyshev_serves_operators(on, scale):
    A, b = scale * dense(poisson_2d(12).A), poisson_2d(12).b
    plain, better = (on.solve(on.operator(A.__matmul__), b, M=M) for M in (None, "chebyshev"))
    assert relative_residual(A, on.get(better.x), b) <= 1e-5
    assert better.iterations < plain.iterations / 2


@pytest.mark.parametrize("method", ["me", "cme", "cg"])
@pytest.mark.parametrize(("problem", "sides"), [(poisson_2d, (40, 320)), (poisson_3d, (12, 48))])
def test_multigrid_iterations_barely_grow_with_the_grid(method, problem, sides):
    counts = []
    for A, b, _ in map(problem, sides):
        solution = ellipgpu.solve(A, b, method=method, M="amg", rtol=1e-8)
        assert relative_residual(A, solution.x, b) <= 1e-8
        counts.append(solution.iterations * (1 if method == "cg" else 2))
    assert counts[1] <= counts[0] + 6 <= 24


def test_a_callers_hierarchy_with_its_near_null_space(on):
    A, modes = pyamg.gallery.linear_elasticity((16, 16))
    b, hierarchy = np.ones(A.shape[0]), pyamg.smoothed_aggregation_solver(A, B=modes)
    own, default = (on.solve(A, b, method="cg", M=M, rtol=1e-8) for M in (hierarchy, "amg"))
    assert relative_residual(A, on.get(own.x), b) <= 1e-8
    assert own.preconditioner == "amg" and own.iterations < default.iterations
    with pytest.raises(ValueError, match="M has 512 rows"):
        ellipgpu.solve(D, np.ones(3), M=hierarchy)


def test_multigrid_on_matrices_that_do_not_coarsen_or_are_singular(kernels):
    diagonal = scipy.sparse.diags_array(np.arange(1.0, 3001)).tocsr()
    grid = poisson_2d(30).A
    neumann = grid - scipy.sparse.diags_array(grid.sum(axis=1))
    for A in (diagonal, neumann, 1e-170 * grid):
        b = A @ np.random.default_rng(0).random(A.shape[0])
        solution = ellipgpu.solve(A, b, M="amg", kernels=kernels, rtol=1e-8)
        assert relative_residual(A, solution.x, b) <= 1e-8 and solution.iterations < 12


def test_a_solver_builds_the_hierarchy_once(monkeypatch):
    built, begin = [], coarsening.Galerkin.__init__
    monkeypatch.setattr(coarsening.Galerkin, "__init__", lambda *a: built.append(1) or begin(*a))
    A, b, _ = poisson_2d(20)
    solver, B = ellipgpu.Solver(A, M="amg"), np.column_stack([b, b[::-1]])
    assert len(built) == 1
    assert relative_residual(A, solver.solve(B).x, B) <= 1e-5 and solver.solve(b).converged
    assert len(built) == 1


@pytest.mark.parametrize(("method", "each"), [("me", 2), ("cme", 2), ("cg", 1)])
def test_a_costly_M_is_not_applied_after_the_last_step(method, each):
    (A, b, _), calls = poisson_2d(10), []
    solution = ellipgpu.solve(A, b, method=method, M=lambda v: calls.append(1) or v / 4)
    assert len(calls) == each * solution.iterations


@pytest.mark.parametrize("M", ["jacobi", "chebyshev", "amg"])
def test_a_non_positive_diagonal_is_named(M):
    for entry, word in ((0, "zero"), (-1, "negative")):
        with pytest.raises(ValueError, match=rf"positive diagonal, but A\[1, 1\] is {word}"):
            ellipgpu.solve([[1, 0.1], [0.1, entry]], np.ones(2), M=M)


@pytest.mark.parametrize("method", ["me", "cme", "cg"])
@pytest.mark.parametrize("signs", [[-1] * 20, [1, -1] * 10, [0] * 20])
def test_an_indefinite_M_is_named(on, method, signs):
    with pytest.warns(ConvergenceWarning, match="M is not positive definite"):
        solution = on.solve(*system(), method=method, M=np.diag(signs).astype(float))
    assert solution.status is Status.INDEFINITE_PRECONDITIONER


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"method": "cg"}, "try M='jacobi'"),
        ({}, "try M='amg'"),
        ({"M": "amg"}, "near-null space"),
        ({"method": "gd"}, "method='cme' with M='jacobi'"),
        ({"A": scipy.sparse.linalg.aslinearoperator(laplacian(900))}, "M='chebyshev'"),
    ],
)
def test_running_out_of_iterations_suggests_what_to_try(settings, advice):
    with pytest.warns(ConvergenceWarning, match=advice):
        ellipgpu.solve(**{"A": laplacian(900), "b": np.ones(900), "maxiter": 1} | settings)
