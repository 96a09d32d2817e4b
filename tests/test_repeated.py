"""Solves in a loop: what the process keeps, `Solver.update`, and copies of a `Solver`."""

import copy
import gc
import pickle
import tracemalloc
import weakref

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import ellipgpu
from bench.kinds import finite_volumes, smooth_noise, workload
from ellipgpu.backends import formats, workspace
from ellipgpu.operators import scipy_sparse
from ellipgpu.preconditioners.multigrid import coarsening
from ellipgpu.preconditioners.multigrid.grouped import grouped_triple_product
from ellipgpu.problems import poisson_2d

from .helpers import METHODS, ROOT, laplacian, relative_residual, system
from .sweeps import banded


def solves(solver, A, b, **settings):
    solution = solver.solve(b, rtol=1e-8, **settings)
    assert relative_residual(A, solution.x, b) <= 1e-8
    return solution


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a: calls.append(1) or function(*a))
    return calls


def rock(seed, contrast):
    field = smooth_noise(np.random.default_rng(seed), (150, 150), 2)
    return finite_volumes(np.exp(contrast * field)).tocsr()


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
    conversions, counts = counted(monkeypatch, formats, "narrower_order"), []
    fused = ellipgpu.solve(A, b, callback=lambda _: counts.append(len(conversions)), **settings)
    assert (counts[0], counts[-1]) == (0, fused.preconditioner != "custom")
    assert_allclose(fused.x, ellipgpu.solve(A, b, kernels="portable", **settings).x, atol=1e-8)


@pytest.mark.parametrize("M", [None, "amg", "chebyshev", "cholesky"])
def test_a_matrix_that_only_looks_damped_takes_any_preconditioner(M):
    A, b = damped_mesh(0)
    solution = ellipgpu.solve(A, b, M=M, rtol=1e-8)
    assert relative_residual(A, solution.x, b) <= 1e-8


@pytest.mark.parametrize("group", [2, 3])
def test_a_grouped_triple_product_is_scipys(group):
    A = scipy.sparse.random_array((5000, 5000), density=1e-3, rng=0, format="csr")
    P = scipy.sparse.random_array((5000, 1206), density=2e-3, rng=1, format="csr")
    R = P.T.tocsr()
    expected = R @ A @ P
    pattern = (expected.indices, expected.indptr)
    assert_allclose(grouped_triple_product(pattern, R, A, P, group, 5).data, expected.data)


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


@pytest.mark.parametrize("M", [None, "jacobi", "chebyshev", "amg", "cholesky"])
def test_update_with_any_pattern_and_form(on, M):
    A, b, _ = poisson_2d(12)
    solver = ellipgpu.Solver(on.put(A), M=M, kernels=on.kernels)
    turned = 0.1j * scipy.sparse.triu(A, 1)
    others = [3 * A, 1e100 * A, A.toarray(), laplacian(144), A @ A, 2 * A @ A]
    for other in [*others, *(k * A + turned + turned.conj().T for k in (9, 10, 11))]:
        solver.update(on.put(other))
        assert relative_residual(other, on.get(solver.solve(on.put(b)).x), b) <= 1e-5


@pytest.mark.parametrize("kind", ["mesh-2d", "topology", "beam-3d"])
def test_update_reuses_the_numbering_and_the_coarsening(kind, monkeypatch):
    A, b, coordinates = workload(kind, 0.03, seed=2)
    solver = ellipgpu.Solver(A, M=ellipgpu.Multigrid(coordinates=coordinates))
    first = solves(solver, A, b).iterations
    searches = counted(monkeypatch, formats, "narrower_order")
    coarsenings = counted(monkeypatch, coarsening.Galerkin, "step")
    for _ in range(3):
        A.data *= 4
        solver.update(A)
        assert solves(solver, A, b).iterations == first
    assert not searches and not coarsenings


@pytest.mark.parametrize("M", [None, "amg"])
def test_update_coarsens_afresh_when_it_must(M):
    A, b = rock(0, 2), np.random.default_rng(0).normal(size=150**2)
    solver = ellipgpu.Solver(A, M=M)
    assert solves(solver, A, b).preconditioner == "amg"
    solver.update(A := rock(0, 2.1))
    assert solves(solver, A, b).iterations <= 14
    solver.update(A := rock(1, 3))
    assert sum(solves(solver, A, b).iterations for _ in range(2)) > 30
    assert solves(solver, A, b).iterations <= 14


def test_a_refused_update_leaves_the_solver_as_it_was(kernels):
    A, b, _ = poisson_2d(15)
    solver = ellipgpu.Solver(A, M="amg", kernels=kernels)
    before = solves(solver, A, b).x
    skewed, infinite, wild = A.copy(), A.copy(), A.copy()
    skewed.data[1], infinite.data[7], wild.indices[3] = 9, np.inf, 10**6
    refusals = [("symmetric", skewed), ("finite", infinite), ("malformed", wild)]
    for words, wrong in [*refusals, ("same size", laplacian(7)), ("positive diagonal", -A)]:
        with pytest.raises(ValueError, match=words):
            solver.update(wrong)
        assert_array_equal(solver.solve(b, rtol=1e-8).x, before)
    solves(copy.deepcopy(solver), A, b)


@pytest.mark.parametrize("M", [None, "amg", "cholesky"])
@pytest.mark.parametrize("change", ["scale", "slight", "skew", "negate", "nan"])
def test_a_change_in_place_is_answered_or_named(kernels, M, change):
    A, b, _ = poisson_2d(25)
    old, solver = A.copy(), ellipgpu.Solver(A, M=M, kernels=kernels)
    if change == "skew":
        A.data[1::5] *= 3
    else:
        A.data *= {"scale": 3, "slight": 1.001, "negate": -1, "nan": np.nan}[change]
    try:
        x = solver.solve(b).x
    except ValueError as error:
        assert "update" in str(error)
    else:
        assert min(relative_residual(old, x, b), relative_residual(A, x, b)) <= 1e-5


def test_copies_solve_and_hold_the_arguments_alone(kernels):
    A, b, _ = poisson_2d(20)
    solver = ellipgpu.Solver(A, M=ellipgpu.Multigrid(modes=np.ones(400)), kernels=kernels)
    solver.update(2 * A)
    solves(solver, 2 * A, b)
    saved = pickle.dumps(solver)
    assert len(saved) < len(pickle.dumps(A)) + 8 * 400 + 600
    for twin in (pickle.loads(saved), copy.deepcopy(solver), copy.copy(solver)):
        assert solves(twin, 2 * A, b).preconditioner == "amg"
        twin.update(A)
    solves(solver, 2 * A, b)


def test_the_first_format_of_pickle_loads_and_a_later_one_is_named():
    saved = (ROOT / "tests/released/solver-1.pickle").read_bytes()
    assert_allclose(pickle.loads(saved).solve([6, 7]).x, [1, 2])
    with pytest.raises(ValueError, match="format 2"):
        pickle.loads(saved.replace(b"version\x94K\x01", b"version\x94K\x02"))
