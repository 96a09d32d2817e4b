"""Solves in a loop: what the process and a `Solver` keep from one to the next."""

import gc
import tracemalloc
import weakref

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import ellipgpu
from ellipgpu.backends import formats, workspace
from ellipgpu.operators import scipy_sparse
from ellipgpu.preconditioners.cholesky import analysis
from ellipgpu.problems import poisson_2d
from tests.backends.sweeps import banded
from tests.helpers import METHODS, counted, relative_residual, solves, system


@pytest.mark.parametrize("method", METHODS)
def test_kept_sweeps_serve_another_matrix_with_the_same_bits(kernels, method, monkeypatch):
    (A, b), (other, _) = system(), system(seed=1)
    A, other = map(scipy.sparse.csr_array, (A, other))
    settings = {"method": method, "kernels": kernels}
    monkeypatch.setattr(workspace, "_traced", {})
    cold = ellipgpu.solve(A, b, **settings).x
    workspace._traced.clear()
    ellipgpu.solve(other, b, **settings)
    traces = counted(monkeypatch, workspace, "_trace")
    assert_array_equal(ellipgpu.solve(A, b, **settings).x, cold)
    assert not traces or method in ("bfgs", "nesterov")


def test_a_kept_pass_follows_each_matrix_and_precision():
    """The same sweep on the same number of rows, with other formats, bandwidths and types.

    The guards of `cg` would cover for a wrong product.
    """
    n = 30_000
    b = np.random.default_rng(0).normal(size=n)
    forms = [banded(n, [1, 9]), banded(n, [1, 5000]), banded(n, [1, 5000], constant=True)]
    for B in [*forms, banded(n, [1, 9], "float32"), *forms]:
        A = (B + scipy.sparse.diags_array(2 * abs(B).sum(axis=1))).tocsr()
        fused, portable = (
            ellipgpu.solve(A, b.astype(A.dtype), method="gd", rtol=0.1, kernels=kernels).x
            for kernels in ("fused", "portable")
        )
        assert_allclose(fused, portable, atol=1e-4)


@pytest.mark.filterwarnings("ignore::ellipgpu.ConvergenceWarning")
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_a_guess_that_the_stored_matrix_measures_is_never_reported_so(scale):
    A = (scipy.sparse.eye_array(250**2) + 0.5 * poisson_2d(250).A).tocsr()
    rng, solver = np.random.default_rng(0), ellipgpu.Solver(A)
    answer = rng.normal(size=250**2)
    b = A @ answer
    for error, maxiter in [(1, None), (1, 0), (1, 2), (1e-5, None), (1e-9, None), (1e9, None)]:
        guess = scale * (answer + error * rng.normal(size=250**2))
        solution = solver.solve(scale * b, guess, maxiter=maxiter)
        residual = np.linalg.norm(b - A @ (solution.x / scale))
        assert_allclose(solution.residual_norm / scale, residual, rtol=1e-5)
        assert solution.converged == (maxiter is None) == (residual <= 1e-5 * np.linalg.norm(b))
        assert not np.shares_memory(solution.x, guess)
    with pytest.raises(ValueError, match=r"x0\[7\] is nan"):
        solver.solve(b, np.where(np.arange(len(b)) == 7, np.nan, b))
    A.data *= 2  # so that the answer fits the stored matrix alone
    with pytest.raises(ValueError, match="update"):
        solver.solve(b, answer, maxiter=1)


def damped_mesh(excess):
    """A shuffled grid. With positive couplings its rows look damped, however small the excess."""
    rng = np.random.default_rng(0)
    scales, order = scipy.sparse.diags_array(1 + rng.random(150**2)), rng.permutation(150**2)
    A = scales @ (abs(poisson_2d(150).A) + excess * scipy.sparse.eye_array(150**2)) @ scales
    return A.tocsr()[order][:, order], rng.normal(size=150**2)


@pytest.mark.parametrize("form", ["grid", "mesh"])
def test_a_step_frees_its_memory_without_the_collector(form):
    A, b = damped_mesh(40)
    A = A if form == "mesh" else poisson_2d(150).A + 9 * scipy.sparse.eye_array(len(b))
    ellipgpu.solve(A, b, b)
    gc.disable()
    tracemalloc.start()
    try:
        for _ in range(5):
            ellipgpu.solve(A, b, b)
        assert tracemalloc.get_traced_memory()[0] < b.nbytes
    finally:
        tracemalloc.stop()
        gc.enable()


def test_storage_is_converted_only_once_that_pays(monkeypatch):
    A, b = damped_mesh(40)
    conversions = counted(monkeypatch, formats, "choose")
    assert relative_residual(A, ellipgpu.solve(A, b).x, b) <= 1e-5
    assert not conversions
    several = ellipgpu.solve(A, np.column_stack([b] * 9))
    assert relative_residual(A, several.x[:, 0], b) <= 1e-5
    ellipgpu.Solver(A)
    assert len(conversions) == 2


@pytest.mark.filterwarnings("ignore::ellipgpu.ConvergenceWarning")
@pytest.mark.parametrize(
    ("method", "M"),
    [("gd", None), ("nesterov", None)]
    + [(method, M) for method in ("me", "cme", "cg") for M in (None, "jacobi", "own")],
)
def test_a_run_goes_on_unchanged_across_the_conversion(method, M, monkeypatch):
    A, b = damped_mesh(0.01)
    M = scipy.sparse.diags_array(1 / A.diagonal()) if M == "own" else M
    settings = {"method": method, "M": M, "maxiter": 30}
    settings["options"] = {"lipschitz": 40} if method == "nesterov" else None
    conversions, counts = counted(monkeypatch, formats, "narrower_order"), []
    fused = ellipgpu.solve(A, b, callback=lambda _: counts.append(len(conversions)), **settings)
    assert (counts[0], counts[-1]) == (0, fused.preconditioner != "custom")
    assert_allclose(fused.x, ellipgpu.solve(A, b, kernels="portable", **settings).x, atol=1e-8)


@pytest.mark.parametrize("M", [None, "amg", "chebyshev", "cholesky"])
def test_a_matrix_that_only_looks_damped_takes_any_preconditioner(M):
    A, b = damped_mesh(0)
    solution = ellipgpu.solve(A, b, M=M, rtol=1e-8)
    assert relative_residual(A, solution.x, b) <= 1e-8


def test_the_process_keeps_nothing_of_a_matrix(kernels, monkeypatch):
    monkeypatch.setattr(workspace, "_traced", {})
    A, b = system()
    ellipgpu.solve(A, b, method="cme", kernels=kernels)
    entries = weakref.ref(A)
    del A
    gc.collect()
    assert workspace._traced and entries() is None


def test_a_solver_that_hands_over_to_cg_in_either_way(kernels):
    """`cme` leaves its planes at two places, which share the sweeps that follow."""
    A = scipy.sparse.diags_array(np.r_[np.linspace(1, 30, 57), 1e3, 1e5, 1e7]).tocsr()
    solver, rng = ellipgpu.Solver(A, method="cme", kernels=kernels), np.random.default_rng(0)
    for _ in range(12):
        b = rng.normal(size=60) * 10.0 ** rng.integers(-6, 1, 60)
        alone = ellipgpu.solve(A, b, method="cme", kernels=kernels, rtol=1e-8)
        assert_array_equal(solves(solver, A, b).x, alone.x)


def test_without_scipys_private_loops(monkeypatch):
    A, b, _ = poisson_2d(9)
    expected = ellipgpu.solve(A, b, method="cg").x
    for name in ("_BY_ROWS", "_BY_COLUMNS", "_DIAGONAL"):
        monkeypatch.setattr(scipy_sparse, name, None)
    assert_array_equal(ellipgpu.solve(A, b, method="cg").x, expected)


@pytest.mark.filterwarnings("ignore::ellipgpu.ConvergenceWarning")
@pytest.mark.parametrize("M", [None, "chebyshev", "amg"])
@pytest.mark.parametrize("dense", [False, True])
def test_cg_reads_nothing_that_its_vectors_held(dense, M):
    A, b, _ = poisson_2d(15)
    A = A.toarray() if dense else A
    solver = ellipgpu.Solver(A, method="cg", M=M, kernels="fused")
    first = solves(solver, A, b).x
    for v in solver._cache.latest.system.vectors("x p q u"):
        v.data[:] = np.nan
    assert_array_equal(solves(solver, A, b).x, first)


@pytest.mark.parametrize("array", ["indptr", "indices", "data"])
def test_a_preconditioner_that_is_cut_short_before_the_first_solve(kernels, array):
    A, b, _ = poisson_2d(15)
    M = scipy.sparse.eye_array(len(b), format="csr")
    solver = ellipgpu.Solver(lambda v: A @ v, M=M, kernels=kernels)
    setattr(M, array, getattr(M, array)[:9].copy())
    with pytest.raises(ValueError, match="M is malformed"):
        solver.solve(b)


@pytest.mark.parametrize("maxiter", [None, 1000])
def test_a_small_solve_looks_at_its_factor_only_if_it_is_slow(maxiter, monkeypatch):
    A, b, _ = poisson_2d(40)
    b = np.random.default_rng(0).normal(size=len(b))
    orderings = counted(monkeypatch, analysis, "minimum_degree")
    damped = A + 9 * scipy.sparse.eye_array(len(b))
    assert relative_residual(damped, ellipgpu.solve(damped, b, maxiter=maxiter).x, b) <= 1e-5
    assert not orderings
    slow = ellipgpu.solve(A @ A, b, maxiter=maxiter)
    assert slow.preconditioner == "cholesky" and relative_residual(A @ A, slow.x, b) <= 1e-5
    assert len(orderings) == 1


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_the_drop_in_cg_scales_by_the_entries_in_use(scale):
    A, b, _ = poisson_2d(9)
    loose = scale * A
    loose.data = np.r_[loose.data, 1e308, np.nan]
    x, info = ellipgpu.cg(loose, b)
    assert info == 0 and relative_residual(A, scale * x, b) <= 1e-5
