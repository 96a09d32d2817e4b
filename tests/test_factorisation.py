"""`Solver.logdet` and `Solver.sample`, against dense linear algebra."""

import pickle

import array_api_strict
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import ellipgpu
from ellipgpu.preconditioners.cholesky import analysis, build, factor

from .helpers import counted, dense, laplacian, relative_residual, system

RNG = np.random.default_rng(0)
GRID, B, _ = ellipgpu.problems.poisson_2d(17)
N = len(B)
EYE = sp.eye_array(N, format="csr")
SCALES = sp.diags_array(10 ** RNG.uniform(-2, 2, N))
PHASES = sp.diags_array(np.exp(1j * np.arange(N)))
NEUMANN = sp.csr_array(GRID - sp.diags_array(GRID.sum(axis=1)))
MATRICES = {
    "unevenly scaled": sp.csr_array(SCALES @ GRID @ SCALES),
    "complex": sp.csr_array(PHASES.conj() @ GRID @ PHASES),
    "single": GRID.astype(np.float32),
    "huge": 2.0**601 * GRID,
}


class Identity(np.random.Generator):
    """Its draws are the identity's columns, so samples show the matrix that they go through."""

    def __init__(self):
        super().__init__(np.random.PCG64())

    def standard_normal(self, shape):
        return np.eye(N) if shape == (N, N) else np.sqrt(2) * np.eye(N, dtype=complex).view(float)


@pytest.fixture(params=["simplicial", "supernodal", "superlu", "lapack", "library"])
def solver_of(request, monkeypatch):
    """Return a maker of solvers that get this kind of factor."""
    if request.param == "supernodal":
        monkeypatch.setattr(analysis.Analysis, "layout", analysis.Analysis.symbolic)
    forms = {"lapack": dense, "library": lambda A: array_api_strict.asarray(dense(A))}
    form = forms.get(request.param, lambda A: A)
    kernels = "portable" if request.param == "superlu" else "auto"
    return lambda A: ellipgpu.Solver(form(A), kernels=kernels)


def logdet(A):
    return np.linalg.slogdet(dense(A).astype(complex)).logabsdet


@pytest.mark.parametrize("name", MATRICES)
def test_the_determinant_and_the_covariance(solver_of, name):
    A = MATRICES[name]
    solver = solver_of(A)
    assert solver.logdet() == pytest.approx(logdet(A), rel=1e-12)
    W = np.from_dlpack(solver.sample(N, Identity()))
    assert W.dtype == A.dtype
    assert_allclose(W.conj().T @ (A @ W), np.eye(N), atol=1000 * np.finfo(A.dtype).eps)


@pytest.mark.parametrize("dtype", [float, complex])
def test_draws_have_the_moments_of_the_gaussian(dtype):
    A, count = system(4, dtype=dtype)[0], 100_000
    X = ellipgpu.Solver(A).sample(count, 0)
    covariance = np.linalg.inv(A)
    assert_allclose(X.mean(axis=1), 0, atol=0.015)
    assert_allclose(X @ X.conj().T / count, covariance, atol=0.015)
    assert_allclose(X @ X.T / count, covariance * (dtype is float), atol=0.015)


def test_a_seed_repeats_its_draws_and_a_generator_moves_on(solver_of):
    solver, rng = solver_of(GRID), np.random.default_rng(5)
    first, second, seeded = (np.from_dlpack(solver.sample(2, k)) for k in (rng, rng, 5))
    assert_array_equal(first, seeded)
    assert (first != second).all() and solver.sample(1).shape == (N, 1)
    assert solver.sample(0).shape == (N, 0)


@pytest.mark.parametrize(
    ("settings", "M"),
    [
        ({}, "cholesky"),
        ({"M": "cholesky"}, "cholesky"),
        ({"M": "amg"}, "amg"),
        ({"M": lambda v: v}, "custom"),
        ({"method": "cg"}, None),
    ],
)
def test_a_likelihood_loop_orders_once_and_factorises_once_for_each_matrix(
    settings, M, monkeypatch
):
    orders, factors = (
        counted(monkeypatch, analysis, "minimum_degree"),
        counted(monkeypatch, build, "factor_of"),
    )
    solver = ellipgpu.Solver(GRID, **settings)
    for shift in (0.1, 1, 0.01):
        A = GRID + shift * EYE
        factors.clear()
        solver.update(A)
        assert solver.logdet() == solver.logdet() == pytest.approx(logdet(A), rel=1e-12)
        solver.sample(1)
        solution = solver.solve(B, rtol=1e-9)
        assert solution.preconditioner == M and relative_residual(A, solution.x, B) <= 1e-9
        assert (len(orders), len(factors)) == (1, 1)
    solver.update(GRID @ GRID)
    assert solver.logdet() == pytest.approx(2 * logdet(GRID), rel=1e-12)
    if not callable(settings.get("M")):
        assert pickle.loads(pickle.dumps(solver)).logdet() == solver.logdet()


def test_updates_stop_making_a_factor_that_is_no_longer_asked_for(monkeypatch):
    solver = ellipgpu.Solver(GRID, method="cg")
    solver.logdet()
    factors = counted(monkeypatch, build, "factor_of")
    for shift in (1, 2, 3):
        solver.update(GRID + shift * EYE)
    assert len(factors) == 1


def test_a_factor_in_single_precision_is_replaced(monkeypatch):
    monkeypatch.setattr(analysis.Analysis, "layout", analysis.Analysis.symbolic)
    monkeypatch.setattr(build, "first_precision", lambda A, _: factor.single(A.dtype))
    solver = ellipgpu.Solver(GRID, M="cholesky")
    factors = counted(monkeypatch, build, "factor_of")
    assert solver.logdet() == pytest.approx(logdet(GRID), rel=1e-13) and factors
    assert solver.solve(B, rtol=1e-11).iterations == 1


@pytest.mark.parametrize(
    ("A", "cause"),
    [
        (NEUMANN, "singular"),
        (sp.csr_array(SCALES @ NEUMANN @ SCALES), "singular"),
        (sp.block_diag([GRID, sp.csr_array((1, 1))]), rf"A\[{N}, {N}\] is zero"),
        (GRID - 0.1 * EYE, "indefinite"),
        (-GRID, "negative"),
    ],
)
def test_a_matrix_that_is_not_definite_is_refused(solver_of, A, cause):
    solver = solver_of(A)
    for call in (solver.logdet, lambda: solver.sample(1)):
        with pytest.raises(ValueError, match=f"not positive definite.*{cause}"):
            call()


def test_a_loop_goes_on_after_a_matrix_that_is_refused():
    solver = ellipgpu.Solver(GRID)
    solver.logdet()
    solver.update(GRID - 0.1 * EYE)
    with pytest.raises(ValueError, match="indefinite"):
        solver.logdet()
    solver.update(2 * GRID)
    assert solver.logdet() == pytest.approx(logdet(2 * GRID))


def test_other_refusals():
    for operator in (aslinearoperator(GRID), GRID.dot):
        with pytest.raises(ValueError, match="needs the entries of A"):
            ellipgpu.Solver(operator).logdet()
    held = laplacian(5).tolil()
    held[0] = [1, 0, 0, 0, 0]
    with pytest.raises(ValueError, match="not symmetric"):
        ellipgpu.Solver(held).logdet()

    solver = ellipgpu.Solver(A := GRID.copy())
    for count, error in ((-1, ValueError), (2.0, TypeError), (10**12, MemoryError)):
        with pytest.raises(error, match=r"count|sample.*Draw fewer"):
            solver.sample(count)
    A.data *= 2
    with pytest.raises(ValueError, match="changed in place"):
        solver.logdet()


@pytest.mark.parametrize("library", ["torch", "jax.numpy"])
def test_draws_come_in_the_matrixs_library_and_the_factor_is_in_double_all_the_same(library):
    A = system(30, condition=1e4, dtype=np.float32)[0]
    given = pytest.importorskip(library).asarray(A)
    solver = ellipgpu.Solver(given)
    assert solver.logdet() == pytest.approx(logdet(A), rel=1e-12)
    X = solver.sample(3, 0)
    assert (type(X), X.dtype) == (type(given), given.dtype)
    assert_allclose(np.asarray(X), ellipgpu.Solver(A).sample(3, 0), atol=1e-6)
