"""`Solver.aspreconditioner`."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator, gmres, lobpcg, minres

import ellipgpu
from bench.kinds import workload
from ellipgpu.problems import poisson_2d

from .backends.sweeps import ragged
from .helpers import dense, gaussian, relative_residual

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("scale", [1, 2.0**-400])
@pytest.mark.parametrize("M", [None, "jacobi", "chebyshev", "amg", "cholesky"])
def test_it_is_symmetric_linear_unscaled_and_in_the_callers_numbering(M, scale, kernels):
    A = scale * workload("mesh-2d", 0.03).A
    P = ellipgpu.Solver(A, M=M, kernels=kernels).aspreconditioner()
    V = gaussian(RNG, (A.shape[0], 13))
    W = P.matmat(V)
    for j in (0, 12):
        assert_allclose(P.matvec(V[:, j]), W[:, j], atol=1e-9 * abs(W).max())
    assert_allclose(P @ (V[:, 0] + 2j * V[:, 1]), W[:, 0] + 2j * W[:, 1], atol=1e-9 * abs(W).max())
    G = V.T @ W
    assert_allclose(G, G.T, atol=1e-9 * abs(G).max())
    if M == "jacobi":
        assert_allclose(W, V / A.diagonal()[:, None])
    else:
        assert relative_residual(A, W[:, 0], V[:, 0]) < (1e-4 if M == "cholesky" else 1)


def test_auto_lends_what_many_solves_would_get():
    A = poisson_2d(60).A
    b = gaussian(RNG, 3600)
    assert relative_residual(A, ellipgpu.Solver(A).aspreconditioner() @ b, b) < 0.3
    assert_allclose(ellipgpu.Solver(5 * sp.eye_array(3600)).aspreconditioner() @ b, b / 5)


def test_it_stays_as_it_is():
    A, b, _ = poisson_2d(30)
    solver = ellipgpu.Solver(A, M="amg", kernels="fused")
    P = solver.aspreconditioner()
    before = P @ b
    solver.solve(b)
    solver.update(1e200 * A)
    solver.solve(b)
    assert_array_equal(P @ b, before)


def test_scipys_solvers_take_it():
    A, b, _ = poisson_2d(40)
    P = ellipgpu.Solver(A, M="amg").aspreconditioner()
    for solve in (minres, gmres):
        x, info = solve(A, b, M=P, rtol=1e-10, maxiter=20)
        assert info == 0 and relative_residual(A, x, b) < 1e-6
    values, _ = lobpcg(A, gaussian(RNG, (1600, 4)), M=P, largest=False, tol=1e-6, maxiter=60)
    assert_allclose(values, np.linalg.eigvalsh(dense(A))[:4], rtol=1e-7)


def test_other_forms_of_A_and_M():
    A, b, _ = poisson_2d(9)
    own = ellipgpu.Solver(A, M=lambda v: 1e100 * v).aspreconditioner()
    assert_allclose(own @ np.c_[b, b, b], 1e100 * np.c_[b, b, b])
    assert_array_equal(ellipgpu.Solver(A, method="cg").aspreconditioner() @ b, b)
    P = ellipgpu.Solver(aslinearoperator(A), M="chebyshev").aspreconditioner()
    assert relative_residual(A, P @ b, b) < 0.6
    P = ellipgpu.Solver(dense(A).astype("f"), M="cholesky").aspreconditioner()
    assert P.dtype == "f" and relative_residual(A, (P @ np.c_[b, b])[:, 1], b) < 1e-4
    with pytest.raises(ValueError, match="size is not known"):
        ellipgpu.Solver(A.__matmul__).aspreconditioner()


def uneven():
    B = abs(ragged(1600, 1))
    return sp.csr_array(sp.diags_array(1 + (B + B.T).sum(axis=1)) - B - B.T)


@pytest.mark.parametrize("M", [None, "jacobi", "chebyshev", "amg", "cholesky"])
@pytest.mark.parametrize(
    "make", [lambda: workload("mesh-2d", 0.003).A, uneven, lambda: dense(poisson_2d(8).A)]
)
def test_it_outlasts_a_change_to_A_in_place(on, make, M):
    if on.name == "stand-in":
        pytest.skip("it has no LinearOperator; real CuPy runs this")
    A = make()
    if sp.issparse(A) and not on.sparse:
        A = A[:100, :100]
    V, A = gaussian(RNG, (A.shape[0], 5)), on.put(A)
    solver = ellipgpu.Solver(A, M=M, kernels=on.kernels)
    P, V = solver.aspreconditioner(), on.put(V) if on.sparse else V
    before = [on.get(W) for W in (P.matvec(V[:, 0]), P.matmat(V))]
    values = A.data if hasattr(A, "indptr") else A
    values[...] = 3 * values
    solver.update(A)
    for W, wanted in zip((P.matvec(V[:, 0]), P.matmat(V)), before, strict=True):
        assert_array_equal(on.get(W), wanted)


@pytest.mark.parametrize("shape", [(36,), (3,), (2, 3)])
def test_batches_as_scipy_1_18_passes_them(shape):
    """An older SciPy refuses them in the public methods, and not in those that they call."""
    A = poisson_2d(6).A
    P = ellipgpu.Solver(A, M="cholesky").aspreconditioner()
    rows, blocks = gaussian(RNG, (*shape, 36)), gaussian(RNG, (*shape, 36, 2))
    assert_allclose(P._matvec(rows) @ dense(A), rows, atol=1e-9)
    assert_allclose(dense(A) @ P._matmat(blocks), blocks, atol=1e-9)
    assert_array_equal(P._matvec(blocks[..., :1].reshape(-1, 36, 1)[0]).shape, (36, 1))
