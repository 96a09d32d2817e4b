"""With no tolerance given, x is right where a direct solver's is, or the solve warns."""

import math
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

import ellipgpu
from bench.scaled import SCALED, second_differences, system
from ellipgpu import AccuracyWarning, ConvergenceWarning
from ellipgpu.auto import monitor
from ellipgpu.problems import poisson_2d
from tests.helpers import dense, gaussian, relative_residual

#: Kinds whose residual meets the tolerance long before their light part has been solved.
HIDDEN = ["film", "few_ties", "weighted_fit", "incompressible", "curl_curl", "mixed_model"]


def error_of(A, x, b):
    A, b = (v.astype(np.result_type(v.dtype, float)) for v in (A, b))
    exact = scipy.sparse.linalg.spsolve(A.tocsc(), b) if sp.issparse(A) else np.linalg.solve(A, b)
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


def power_of_second_differences(n, power, dtype):
    """Its entries, and those of A times small whole numbers, are exact."""
    return sp.linalg.matrix_power(second_differences(n), power).astype(dtype).tocsr()


@pytest.mark.parametrize("name", SCALED)
@pytest.mark.parametrize("n", [200, 1500])
@pytest.mark.parametrize("xtol", [None, 1e-4])
def test_badly_scaled_systems_are_solved_with_no_warning(name, n, xtol):
    A, b = system(name, n, 1e7, seed=1)
    solution = ellipgpu.solve(A, b, xtol=xtol)
    assert error_of(A, solution.x, b) <= (3 * xtol if xtol else 0.005)
    assert solution.converged and solution.matvecs < 2000


@pytest.mark.parametrize("name", HIDDEN)
@pytest.mark.parametrize("M", ["jacobi", "amg"])
def test_a_named_method_keeps_to_the_residual_and_warns_unless_x_is_right(name, M):
    A, b = system(name, 1500, 1e9)
    with warnings.catch_warnings(record=True, action="always") as heard:
        solution = ellipgpu.solve(A, b, method="cg", M=M)
    assert solution.iterations == ellipgpu.solve(A, b, method="cg", M=M, xtol=math.inf).iterations
    assert solution.converged and bool(heard) == (solution.error > 0.01)
    assert heard or error_of(A, solution.x, b) <= 0.02


@pytest.mark.parametrize("dtype", "dD")
def test_every_back_end_goes_on(on, dtype):
    A, b = system("film", 300, 1e9)
    assert error_of(A, on.get(on.solve(A.astype(dtype), b.astype(dtype)).x), b) <= 0.005


@pytest.mark.parametrize("M", [None, "jacobi", "chebyshev", "amg"])
def test_columns_and_a_guess_that_meets_the_tolerance_go_on(M, kernels):
    A, b = system("film", 900, 1e9)
    B = np.column_stack([b, 0 * b, np.ones(900), *(b + k for k in range(6))])
    X = ellipgpu.solve(A, B, M=M, kernels=kernels).x
    assert all(error_of(A, X[:, j], B[:, j]) <= 0.005 for j in (0, 2, 3, 8))
    guess = X[:, 0].copy()
    assert relative_residual(A, guess, B[:, 8]) < 1e-5 and error_of(A, guess, B[:, 8]) > 0.5
    assert error_of(A, ellipgpu.solve(A, B[:, 8], guess, M=M, kernels=kernels).x, B[:, 8]) <= 0.005
    assert np.array_equal(guess, X[:, 0])


def test_an_operator_goes_on():
    A = power_of_second_differences(100, 2, float)
    b = A @ (1 + gaussian(np.random.default_rng(0), 100))
    assert error_of(A, ellipgpu.solve(A.__matmul__, b, xtol=math.inf).x, b) > 0.1
    assert error_of(A, ellipgpu.solve(A.__matmul__, b).x, b) <= 0.005


def test_the_callback_hears_every_iteration_once():
    (A, b), heard = system("film", 900, 1e9), []
    solution = ellipgpu.solve(A, b, callback=lambda iterate: heard.append(iterate.iteration))
    assert heard == list(range(1, solution.iterations + 1)) and len(solution.history) == len(heard)


@pytest.mark.parametrize("obstacle", ["maxiter", "callback stopped", "is long"])
def test_what_stops_it_is_named_and_the_solve_has_still_converged(obstacle, monkeypatch):
    def stop(iterate):
        if iterate.iteration == 6:
            raise StopIteration

    A, b = system("film", 2500, 1e9)
    settings = {"maxiter": {"maxiter": 6}, "callback stopped": {"callback": stop}, "is long": {}}
    if obstacle == "is long":
        monkeypatch.setattr(monitor, "ANY_ITERATIONS", 0)
    with pytest.warns(AccuracyWarning, match=obstacle) as heard:
        solution = ellipgpu.solve(A, b, M="jacobi", **settings[obstacle])
    assert len(heard) == 1 and solution.iterations < 40 and error_of(A, solution.x, b) > 0.02
    assert solution.converged and relative_residual(A, solution.x, b) <= 1e-5


@pytest.mark.parametrize(("power", "dtype"), [(2, "f"), (3, "d"), (3, "f"), (4, "d")])
@pytest.mark.parametrize("n", [100, 300, 500, 1000, 1500, 3000])
@pytest.mark.parametrize("xtol", [None, 1e-4])
def test_a_small_eigenvalue_is_not_taken_for_a_null_vector(power, dtype, n, xtol):
    A, exact = power_of_second_differences(n, power, dtype), np.ones(n, dtype)
    with warnings.catch_warnings(record=True, action="always") as heard:
        solution = ellipgpu.solve(A, A @ exact, xtol=xtol)
    error = np.linalg.norm(solution.x - exact) / n**0.5
    assert heard or error <= (10 * xtol if xtol else 0.02)
    assert not any("M='cholesky'" in str(warning.message) for warning in heard)
    assert power > 2 or not heard


@pytest.mark.parametrize("M", [None, "cholesky"])
@pytest.mark.parametrize("n", [5, 40, 300])
@pytest.mark.parametrize("lost", [1, 3])
def test_a_null_vector_is_not_taken_for_an_error(M, n, lost):
    for seed in range(5):
        X = gaussian(rng := np.random.default_rng(seed), (n - lost, n))
        A, b = X.T @ X, X.T @ gaussian(rng, n - lost)
        solution = ellipgpu.solve(A, b, M=M, rtol=1e-10)
        assert np.linalg.norm(X @ (solution.x - np.linalg.lstsq(A, b, 1e-12)[0])) < 1e-6
        assert solution.error < 1e-5


def test_rows_that_hold_a_boundary_value_are_not_taken_for_light_ones():
    A = sp.block_diag([1e11 * poisson_2d(30).A, sp.eye_array(60)], "csr")
    b = np.append(1e6 * gaussian(np.random.default_rng(0), 900), np.zeros(60))
    assert ellipgpu.solve(A, b, method="cg", M="jacobi").error < 1e-3


@pytest.mark.parametrize("form", [dense, sp.csr_array])
def test_a_tiny_system_is_factorised_at_once_unless_few_digits_are_wanted(form):
    A, b = form(poisson_2d(12).A), gaussian(np.random.default_rng(0), 144)
    solution = ellipgpu.solve(A, b)
    assert solution.matvecs <= 2 and error_of(A, solution.x, b) < 1e-14
    assert ellipgpu.solve(A, b, rtol=0.1).preconditioner == "jacobi"


@pytest.mark.parametrize("dtype", "fF")
def test_a_factor_is_as_accurate_as_lapacks_in_single_precision(on, dtype):
    A, _ = system("contacts", 480, 1e3)
    A = A.astype(dtype)
    b = A @ gaussian(np.random.default_rng(0), 60, dtype)
    lapack = scipy.linalg.cho_solve(scipy.linalg.cho_factor(A), b)
    assert error_of(A, on.get(on.solve(A, b, M="cholesky").x), b) <= 3 * error_of(A, lapack, b)


@pytest.mark.parametrize("columns", [1, 6])
def test_a_factor_in_single_precision_goes_on_to_a_direct_solvers_accuracy(columns, monkeypatch):
    monkeypatch.setattr("ellipgpu.preconditioners.cholesky.factor.SMALL", 0)
    A = ellipgpu.problems.poisson_3d(14).A
    B = gaussian(np.random.default_rng(0), (A.shape[0], columns)).squeeze()
    solution = ellipgpu.solve(A, B, M="cholesky")
    assert solution.iterations <= 5 and error_of(A, solution.x, B) < 1e-14
    if columns == 1:  # several repay a factor in double precision
        assert error_of(A, ellipgpu.solve(A, B, M="cholesky", rtol=1e-3).x, B) > 1e-9


def test_a_factor_returns_its_x_where_rounding_x_leaves_a_large_residual():
    A, b = power_of_second_differences(300, 2, "f"), np.ones(300, "f")
    with pytest.warns(ConvergenceWarning, match="limit of float32"):
        solution = ellipgpu.solve(A, b, M="cholesky")
    assert error_of(A, solution.x, b) < 1e-6 and solution.error < 1e-5


@pytest.mark.parametrize(("power", "n"), [(2, 2000), (3, 300)])
def test_one_solve_refines_past_a_direct_solvers_error_and_a_kept_solver_takes_one_step(power, n):
    A = power_of_second_differences(n, power, float)
    b = A @ np.ones(n)
    superlu = np.linalg.norm(scipy.sparse.linalg.spsolve(A, b) - 1)
    assert np.linalg.norm(ellipgpu.solve(A, b, M="cholesky").x - 1) <= 3 * superlu
    assert ellipgpu.Solver(A, M="cholesky").solve(b).iterations == 1
