"""What a user does on a GPU, on its default stream and on others."""

import threading

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import ellipgpu
from tests.helpers import ROOT
from tests.test_docs import blocks

from .helpers import COLUMNS, A, B, assert_solves

pytestmark = pytest.mark.gpu
NAMED = [None, "jacobi", "chebyshev", "amg", "cholesky"]


@pytest.fixture
def apart(cupy):
    """Make each call on a non-blocking stream of its own, which must be idle when it returns."""

    def call(function, *arguments, **settings):
        cupy.cuda.Device().synchronize()  # the caller orders the caller's own work
        with cupy.cuda.Stream(non_blocking=True) as stream:
            result = function(*arguments, **settings)
            assert stream.done
        return result

    return call


def test_the_streams_that_these_tests_use_can_be_seen_to_be_busy(cupy, apart, counting):
    with pytest.raises(AssertionError):
        apart(cupy.ones, 5)


@pytest.mark.parametrize("M", NAMED)
@pytest.mark.parametrize("resident", [False, True])
def test_a_solver_from_its_set_up_to_its_update(cupy, sparse, apart, M, resident):
    matrix, vector = (sparse.csr_matrix, cupy.asarray) if resident else (lambda A: A, np.asarray)
    solver = apart(ellipgpu.Solver, matrix(A), M=M, device="cuda")
    x = apart(solver.solve, vector(B)).x
    assert_solves(A, x, B)
    later = (2 * A + scipy.sparse.eye_array(len(B))).tocsr()
    apart(solver.update, matrix(later))
    solution = apart(solver.solve, vector(COLUMNS), x)
    assert solution.backend == "fused (cuda:0)" and type(solution.x) is type(x)
    assert_solves(later, solution.x, COLUMNS)
    assert solution.iterations <= {"amg": 8, "cholesky": 2}.get(M, 30)


@pytest.mark.parametrize("dtype", ["f", "d", "D"])
@pytest.mark.parametrize("count", [3, 40])
def test_columns(cupy, sparse, apart, dtype, count):
    b = np.cos(np.outer(range(len(B)), range(count))).astype(dtype)
    b[:, 1] = 0
    there = sparse.csr_matrix(A.astype(dtype))
    assert_solves(A, apart(ellipgpu.solve, there, cupy.asarray(b), rtol=1e-3).x, b, 1e-3)


def test_an_operator_and_an_M_that_is_converted(cupy, sparse, apart):
    there, M = sparse.csr_matrix(A), sparse.coo_matrix(scipy.sparse.diags_array(1 / A.diagonal()))
    solver = apart(ellipgpu.Solver, lambda v: there @ v, M=M, device="cuda")
    assert_solves(A, apart(solver.solve, cupy.asarray(B)).x, B)


def test_a_solve_that_raises_leaves_nothing_queued(cupy, sparse, apart):
    def callback(iterate):
        raise KeyError

    def solve():
        with pytest.raises(KeyError):
            solver.solve(B, callback=callback)

    solver = ellipgpu.Solver(sparse.csr_matrix(A))
    apart(solve)


def test_cg_agrees_with_cupys(cupy, sparse, apart):
    there, b, steps = sparse.csr_matrix(A), cupy.asarray(B), ([], [])
    theirs, _ = sparse.linalg.cg(there, b, rtol=1e-8, callback=steps[0].append)
    x, info = apart(ellipgpu.cg, there, b, rtol=1e-8, callback=steps[1].append)
    assert info == 0 and abs(len(steps[0]) - len(steps[1])) <= 1
    assert_solves(A, x, B, 1e-8)
    assert_allclose(x.get(), theirs.get(), atol=1e-6)


@pytest.mark.parametrize("method", ["me", "gd-wolfe", "bb-long", "nesterov", "bfgs"])
def test_minimize(cupy, apart, method):
    centre = cupy.linspace(-1, 1, 12).reshape(3, 4)
    f, gradient = lambda x: cupy.cosh(x - centre).sum(), lambda x: cupy.sinh(x - centre)
    x = apart(ellipgpu.minimize, f, cupy.zeros((4, 3)).T, jac=gradient, method=method).x
    assert_allclose(x.get(), centre.get(), atol=1e-4)


@pytest.mark.parametrize("M", NAMED)
def test_M_is_the_hosts_on_any_stream(cupy, sparse, apart, M):
    wanted = ellipgpu.Solver(A, M=M or "jacobi").aspreconditioner() @ COLUMNS
    moved = apart(ellipgpu.Solver(A, M=M or "jacobi", device="cuda").aspreconditioner)
    assert_allclose(apart(moved.matmat, COLUMNS), wanted, atol=1e-4)
    P = apart(ellipgpu.Solver(sparse.csr_matrix(A), M=M).aspreconditioner)
    assert isinstance(P, sparse.linalg.LinearOperator)
    V = cupy.asarray(COLUMNS)
    W = apart(P.matmat, V).get()
    assert_allclose(apart(P.matvec, V[:, 2] * (1 + 1j)).get(), W[:, 2] * (1 + 1j), atol=1e-9)
    assert_allclose(COLUMNS.T @ W, W.T @ COLUMNS, atol=1e-6)
    if M:
        assert_allclose(W, wanted, atol=1e-4)


def test_threads_with_streams_of_their_own_share_an_M(cupy, sparse):
    M = ellipgpu.Solver(sparse.csr_matrix(A), M="amg").aspreconditioner()
    V, found = cupy.asarray(COLUMNS), {}
    wanted = [(M @ V[:, j]).get() for j in range(4)]

    def apply(j):
        with cupy.cuda.Stream(non_blocking=True):
            found[j] = [M @ V[:, j] for _ in range(3)]

    threads = [threading.Thread(target=apply, args=(j,)) for j in range(4)]
    for act in (threading.Thread.start, threading.Thread.join):
        list(map(act, threads))
    for j in range(4):
        assert all(np.array_equal(result.get(), wanted[j]) for result in found[j])


@pytest.mark.parametrize("name", ["cg", "cgs", "minres", "gmres"])
def test_cupys_solvers_take_our_M(cupy, sparse, name):
    there, solve = sparse.csr_matrix(A), getattr(sparse.linalg, name)
    M = ellipgpu.Solver(there, M="amg").aspreconditioner()
    limits = {"restart": 12} if name == "gmres" else {}
    x, _ = solve(there, cupy.asarray(B), M=M, maxiter=12, **limits)
    assert_solves(A, x, B, 1e-3)


def test_the_manuals_example(cupy):
    exec("\n".join(blocks(ROOT / "docs/gpu.md", "python")), names := {})
    for name in ("moved", "stays"):
        assert_solves(names["A"], names[name].x, names["b"])
