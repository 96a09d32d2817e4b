"""A few eigenvalues far above the rest: we follow wherever the textbook's CG gets to."""

import sys

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import ellipgpu
from tests.helpers import gaussian, relative_residual, with_spectrum


def rotated(rng, n, outliers):
    spectrum = np.geomspace(1, 10 ** rng.uniform(0.3, 3), n)
    spectrum[: len(outliers)] = np.minimum(outliers, 1e11)
    return with_spectrum(spectrum, rng, rng.choice([float, complex]))


def diagonal(rng, n, outliers):
    return scipy.sparse.diags_array(np.append(outliers, rng.uniform(1, 50, n - len(outliers))))


def ridge(rng, n, outliers):
    """Least squares with some features left unscaled."""
    X = rng.standard_normal((3 * n, n))
    X[:, : len(outliers)] = rng.random((3 * n, len(outliers))) * np.sqrt(outliers)
    return X.T @ X + np.eye(n)


def penalised(rng, n, outliers):
    A = ellipgpu.problems.poisson_2d(int(n**0.5)).A
    penalty = np.zeros(A.shape[0])
    penalty[rng.choice(len(penalty), 2 * len(outliers))] = outliers[0] ** 1.9
    return A + scipy.sparse.diags_array(penalty)


def counting(A, calls):
    return scipy.sparse.linalg.LinearOperator(
        A.shape, lambda v: calls.append(1) or A @ v, dtype=A.dtype
    )


@pytest.mark.parametrize("make", [rotated, diagonal, ridge, penalised])
def test_at_most_three_times_the_textbooks_products(kernels, make):
    compared = 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        outliers = 10 ** (rng.uniform(4, 16) - rng.uniform(0, 3, rng.integers(1, 7)))
        A = make(rng, int(rng.integers(30, 150)), outliers)
        b, rtol, theirs = gaussian(rng, A.shape[0], A.dtype), 10 ** rng.uniform(-11, -4), []
        x, _ = scipy.sparse.linalg.cg(counting(A, theirs), b, rtol=rtol)
        rounding = 1e-16 * np.linalg.norm(abs(A) @ abs(x)) / np.linalg.norm(b)
        if not max(relative_residual(A, x, b), rounding) <= rtol:
            continue
        compared += 1
        for method in ("cg", "cme", "drop-in"):
            ours = []
            if method == "drop-in":
                x, _ = ellipgpu.cg(counting(A, ours), b, rtol=rtol)
            else:
                x = ellipgpu.solve(
                    counting(A, ours), b, method=method, rtol=rtol, kernels=kernels
                ).x
            assert relative_residual(A, x, b) <= rtol + rounding, (seed, method)
            assert len(ours) <= 3 * len(theirs) + 10, (seed, method)
    assert compared >= 8


@pytest.mark.parametrize("M", [None, "costly"])
@pytest.mark.parametrize("method", ["cg", "cme"])
def test_on_every_back_end(on, method, M):
    A = diagonal(np.random.default_rng(0), 40, [1e15, 1e13, 3e12]).tocsr()
    M = M and on.operator(lambda v: v * np.linspace(1, 2, 40))
    solution = on.solve(A, np.ones(40), method=method, M=M, rtol=1e-10, maxiter=250)
    assert relative_residual(A, on.get(solution.x), np.ones(40)) <= 1e-10


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_healthy_solve_keeps_to_one_reduction_an_iteration(monkeypatch, dtype):
    monkeypatch.setattr(sys.modules["ellipgpu.methods.cg"], "textbook_cg", None)
    A, random, _ = ellipgpu.problems.poisson_2d(200)
    for b in (random, np.ones(len(random))):
        rtol = 1e-10 if dtype == "float64" else 1e-2
        x = ellipgpu.solve(
            A.astype(dtype), b.astype(dtype), method="cg", kernels="fused", rtol=rtol
        ).x
        assert relative_residual(A, x, b) <= 1.001 * rtol
