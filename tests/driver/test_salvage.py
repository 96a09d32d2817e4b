"""Singular systems, and what a solve that cannot converge returns and says."""

import re

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_array_equal
from scipy.sparse import coo_array, kron

import ellipgpu
from ellipgpu import ConvergenceWarning, Status
from ellipgpu.driver import salvage
from ellipgpu.preconditioners import jacobi
from ellipgpu.preconditioners.contract import Convergence
from tests.helpers import counted, relative_residual

csr, diags, eye = scipy.sparse.csr_array, scipy.sparse.diags_array, scipy.sparse.eye_array


def neumann(side, contrast=0.0):
    step = eye(side - 1, side, k=1) - eye(side - 1, side)
    G = scipy.sparse.vstack([kron(step, eye(side)), kron(eye(side), step)])
    weights = 10 ** np.random.default_rng(0).uniform(-contrast, contrast, G.shape[0])
    return csr(G.T @ diags(weights) @ G)


def off_by(share, n):
    """Return a b with this share of its norm along the constants."""
    b = np.random.default_rng(1).standard_normal(n)
    return b - b.mean() + share


def random_graph(rng, n, edges):
    W = coo_array((rng.uniform(0.5, 2, edges), rng.integers(n, size=(2, edges))), (n, n))
    return csr(scipy.sparse.csgraph.laplacian(csr(W + W.T)))


def scaled_forest(rng):
    scales = diags(10 ** rng.uniform(-1, 1, 1500))
    return csr(scales @ random_graph(rng, 1500, 1000) @ scales)


def underdetermined(rng, n=1500, m=700):
    columns = (rng.integers(n, size=(m, 1)) + rng.integers(60, size=(m, 3))) % n
    B = csr((rng.standard_normal(3 * m), (np.arange(m).repeat(3), columns.ravel())), (m, n))
    return csr(B.T @ B)


def failing(A, b, match, solve=ellipgpu.solve, **settings):
    with pytest.warns(ConvergenceWarning, match=match):
        return solve(A, b, **{"rtol": 1e-9} | settings)


@pytest.mark.parametrize(
    ("make", "seeds", "most"),
    [
        (lambda rng: random_graph(rng, n := int(rng.integers(5, 100)), 3 * n), 60, 3),
        (scaled_forest, 6, 100),
        (underdetermined, 6, 150),
    ],
)
def test_multigrid_solves_consistent_systems(kernels, make, seeds, most):
    for rng in map(np.random.default_rng, range(seeds)):
        A = make(rng)
        b = A @ rng.standard_normal(A.shape[0])
        solver = ellipgpu.Solver(A, method="cg", M="amg", kernels=kernels)
        for factor in (1, 3):
            solver.update(factor * A)
            solution = solver.solve(b, rtol=1e-10)
            assert relative_residual(factor * A, solution.x, b) <= 1e-10
            assert solution.iterations <= most


@pytest.mark.parametrize("M", [None, "jacobi", "chebyshev", "amg", "cholesky"])
@pytest.mark.parametrize("share", [1e-7, 1e-3])
def test_an_inconsistent_b_is_named_and_x_is_near_the_best(on, M, share):
    A, b = neumann(12), off_by(share, 144)
    solution = failing(A, b, "b seems to lie outside the range", on.solve, M=M)
    residual = relative_residual(A, on.get(solution.x), b)
    assert solution.status is Status.NOT_POSITIVE_DEFINITE and residual <= 30 * share
    assert solution.residual_norm == pytest.approx(residual * np.linalg.norm(b), rel=1e-3)
    assert solution.matvecs <= 1500 and abs(on.get(solution.x)).max() < 1e4


@pytest.mark.parametrize("form", ["matrix", "operator", "complex", "scaled"])
@pytest.mark.parametrize("method", ["auto", "cg", "cme"])
def test_each_form_of_a_large_inconsistent_system(form, method):
    A, b, seen = neumann(130), off_by(1e-7, 130**2), []
    A, b = (1e150 * A if form == "scaled" else A), (1j * b if form == "complex" else b)
    given = A.__matmul__ if form == "operator" else A
    solution = failing(given, b, "outside the range", method=method, callback=seen.append)
    assert relative_residual(A, solution.x, b) <= 1e-5
    assert len(seen) == solution.iterations == len(solution.history) and solution.matvecs < 5000


@pytest.mark.parametrize("M", [None, "jacobi", "chebyshev", "amg", "cholesky"])
def test_plain_me_stalls_and_says_why(M):
    A, b = neumann(14), off_by(1e-4, 196)
    solution = failing(A, b, "outside the range", method="me", M=M, maxiter=300)
    assert relative_residual(A, solution.x, b) <= 2e-3


def test_the_best_iterate_may_belong_to_an_earlier_M(monkeypatch):
    monkeypatch.setattr(jacobi, "WARY", Convergence(0.3, 2))  # so that Jacobi gets far
    rng = np.random.default_rng(0)
    A, reached = random_graph(rng, 900, 450), []
    b = A @ rng.standard_normal(900) + 1e-7

    def note(iterate):
        reached.append(relative_residual(A, iterate.x, b))

    solution = failing(A, b, "outside the range.*to 'cholesky'", callback=note)
    assert relative_residual(A, solution.x, b) <= 20 * min(reached) < 1e-4


def test_maxiter_in_the_middle_of_the_flight():
    A, b = neumann(40), off_by(1e-7, 1600)
    history = failing(A, b, "outside", method="cg").history
    limit = history.argmin() + np.argmax(history[history.argmin() :] > 1e3 * history.min())
    solution = failing(A, b, "maxiter", method="cg", maxiter=limit)
    assert solution.iterations == limit and relative_residual(A, solution.x, b) < 1e-5


def test_a_definite_system_keeps_its_last_iterate_however_its_residual_rises(monkeypatch):
    replays, seen = counted(monkeypatch, salvage.Salvage, "_replayed"), []
    K = ellipgpu.problems.poisson_2d(40).A
    A, b = csr(K @ K), np.ones(1600)
    b[::2] = 100
    solution = failing(A, b, "maxiter", method="cg", maxiter=90, callback=seen.append)
    assert_array_equal(solution.x, seen[-1].x)
    assert "range" not in solution.message
    whole = ellipgpu.solve(A, b, method="cg")
    assert (whole.history / np.minimum.accumulate(whole.history)).max() > salvage.FAR
    assert whole.matvecs <= whole.iterations + 2 and not replays


@pytest.mark.parametrize("fault", ["inconsistent", "indefinite"])
def test_auto_believes_what_multigrid_has_shown(fault, no_factor):
    A, b = neumann(150, contrast=2), off_by(0.1, 150**2)
    A = csr(A - 1e-3 * eye(150**2)) if fault == "indefinite" else A
    named, default = (failing(A, b, "not positive definite", M=M) for M in ("amg", None))
    assert default.preconditioner == "amg" and default.matvecs <= 3 * named.matvecs + 150
    assert ("outside the range" in default.message) == (fault == "inconsistent")


@pytest.mark.parametrize("stiffness", [1e11, 2e11, 1e12])
def test_a_second_try_at_the_precisions_limit_is_short(stiffness):
    n, rng = 1500, np.random.default_rng(0)
    D = diags([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    A, b = csr(eye(n) + stiffness * D.T @ D), np.sin(np.linspace(0, 6, n)) + rng.normal(0, 0.05, n)
    bands = [np.r_[A.diagonal(k), np.zeros(k)] for k in range(3)]
    floor = relative_residual(A, scipy.linalg.solveh_banded(bands, b, lower=True), b)
    solution = failing(A, b, "stagnated at the limit of float64", rtol=floor / 6)
    assert "from 'cholesky' to 'jacobi'" in solution.message and solution.iterations <= 300
    assert relative_residual(A, solution.x, b) <= 3 * floor


@pytest.mark.parametrize("method", ["auto", "me"])
def test_a_negative_laplacian_with_an_empty_row(on, method):
    A = csr(scipy.sparse.block_diag([-neumann(4), csr((1, 1))]))
    failing(A, np.r_[off_by(0, 16), 0], "diagonal is negative.*negate", on.solve, method=method)


def test_the_message_tells_what_going_back_has_cost():
    problem = ellipgpu.problems.paper_dense(500, ones=241)
    settings = {"rtol": 0, "atol": 1e-8, "options": {"lipschitz": np.linalg.norm(problem.A)}}
    with pytest.warns(ConvergenceWarning, match="Going back to the best iterate took"):
        solution = ellipgpu.solve(*problem, method="nesterov", maxiter=1000, **settings)
    told = int(re.search(r"took ([\d,]+) of the products", solution.message)[1].replace(",", ""))
    assert 1000 < solution.matvecs - told < 1020 < solution.matvecs
