"""Public matrices from the SuiteSparse collection."""

import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse.linalg

import ellipgpu
from tests.helpers import METHODS, relative_residual, residuals_only


def load(path):
    return scipy.io.mmread(path, spmatrix=False).tocsr()


@residuals_only
def test_cme_needs_no_more_products_than_scipys_cg_under_jacobi(data, kernels):
    paths = sorted(data.glob("spd/*.mtx.gz"))
    assert len(paths) == 28
    for path in paths:
        A, steps = load(path), []
        b = A @ np.random.default_rng(0).standard_normal(A.shape[0])
        M = scipy.sparse.diags_array(1 / A.diagonal())
        scipy.sparse.linalg.cg(A, b, rtol=1e-8, M=M, callback=steps.append)
        for settings in ({}, {"method": "cme", "M": "jacobi"}):
            solution = ellipgpu.solve(A, b, rtol=1e-8, kernels=kernels, **settings)
            assert relative_residual(A, solution.x, b) <= 1e-8, path.name
        assert solution.matvecs <= 1.15 * len(steps) + 10, path.name


@pytest.mark.parametrize("method", ["auto", *METHODS])
@residuals_only
def test_matrices_that_are_not_positive_definite(data, kernels, method):
    def solve(name, consistent):
        A = load(data / f"not-spd/{name}.mtx.gz")
        b = np.random.default_rng(0).standard_normal(A.shape[0])
        b = A @ b if consistent else b
        with warnings.catch_warnings(action="ignore", category=ellipgpu.ConvergenceWarning):
            limit = 5 if method == "bfgs" else 1000
            solution = ellipgpu.solve(A, b, method=method, kernels=kernels, maxiter=limit)
        assert solution.converged == (relative_residual(A, solution.x, b) <= 1e-5)
        return solution.status

    for name in ("west0479", "sherman5"):
        with pytest.raises(ValueError, match="not symmetric"):
            solve(name, consistent=True)
    for name in ("hangGlider_2", "zenios", "bcsstm13"):
        assert solve(name, consistent=False) == "not-positive-definite"
    allowed = ["converged"] + ["max-iterations"] * (method not in ("auto", "cme", "cg"))
    assert solve("bcsstm13", consistent=True) in allowed
