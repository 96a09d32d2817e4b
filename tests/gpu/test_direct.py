"""`spsolve`, `factorized`, `logdet` and `sample` on CuPy's arrays."""

import numpy as np
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import ellipgpu
from ellipgpu import direct, suitability

pytestmark = pytest.mark.gpu

A, B, _ = ellipgpu.problems.poisson_2d(17)
X = scipy.sparse.linalg.spsolve(A, B)


@pytest.fixture(autouse=True)
def any_size(monkeypatch):
    for module in (direct, suitability):
        monkeypatch.setattr(module, "FEW", 0)


def test_the_drop_ins_answer_on_the_gpu_in_cupys_shapes(cupy, sparse, monkeypatch):
    monkeypatch.setattr(direct, "_linalg", None)
    matrix, b = sparse.csc_matrix(A), cupy.asarray(B)
    for x in (ellipgpu.spsolve(matrix, b[:, None]), ellipgpu.factorized(matrix)(b[:, None])):
        assert_allclose(x.get(), X[:, None], atol=1e-13)
    x = ellipgpu.spsolve(matrix.tocoo().astype(np.float32), b)
    assert x.dtype == np.float32
    assert_allclose(x.get(), X, atol=1e-6)


@pytest.mark.parametrize("change", [scipy.sparse.eye_array(289, k=1), scipy.sparse.eye_array(289)])
def test_cupys_own_solver_gets_the_rest(cupy, sparse, monkeypatch, change):
    matrix, b = sparse.csr_matrix(A - 0.1 * change), cupy.asarray(B)
    for name in ("spsolve", "factorized"):
        monkeypatch.setattr(sparse.linalg, name, lambda *given: given)
    assert ellipgpu.spsolve(matrix, b) == (matrix, b)
    assert ellipgpu.factorized(matrix) == (matrix,)


@pytest.mark.parametrize("form", ["sparse", "dense"])
def test_the_determinant_and_draws(cupy, sparse, form):
    matrix = A if form == "sparse" else A[:40, :40].toarray()
    solver = ellipgpu.Solver((sparse.csr_matrix if form == "sparse" else cupy.asarray)(matrix))
    exact = np.linalg.slogdet(scipy.sparse.csr_array(matrix).toarray()).logabsdet
    assert solver.logdet() == pytest.approx(exact, rel=1e-12)
    draws, noise = (
        solver.sample(3, 0).get(),
        np.random.default_rng(0).normal(size=(matrix.shape[0], 3)),
    )
    assert_allclose(draws.T @ (matrix @ draws), noise.T @ noise, atol=1e-9)
