"""Boundary values imposed by identity rows and by penalties."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import skfem
from numpy.testing import assert_allclose, assert_array_equal
from skfem.models.poisson import laplace, unit_load

import ellipgpu
from ellipgpu import ConvergenceWarning
from tests.helpers import METHODS, dense, laplacian, relative_residual

diags = scipy.sparse.diags_array


def identity(K, fixed, weight=1.0):
    return diags(1.0 - fixed) @ K + diags(weight * fixed)


def penalty(K, fixed, weight=1e12):
    return K + diags(weight * fixed)


def mixed(K, fixed):
    odd = np.arange(len(fixed)) % 2 == 1
    return identity(penalty(K, fixed & odd, 1e30), fixed & ~odd, -3.0)


FORMS = [identity, penalty, mixed]


def plate(impose, *weight, side=9, dtype=float):
    """Return A and b with values fixed on two edges, which rows those are, and the answer."""
    K, load, _ = ellipgpu.problems.poisson_2d(side)
    rows = np.arange(side * side)
    fixed = (rows < side) | (rows % side == side - 1)
    phases = np.exp(0.3j * rows) if np.dtype(dtype).kind == "c" else rows**0
    A = impose(diags(phases, dtype=None) @ K @ diags(phases.conj(), dtype=None), fixed, *weight)
    A = A.tocsr().astype(dtype)
    b = np.where(fixed, A.diagonal() * (2 + np.sin(rows)) * (rows % 5 > 0), load).astype(dtype)
    scale = 1 / A.diagonal().astype(np.promote_types(dtype, float))
    return A, b, fixed, scipy.sparse.linalg.spsolve((diags(scale) @ A).tocsc(), scale * b)


def check(A, b, fixed, exact, x, rtol):
    others = (b - A @ np.where(fixed, exact, 0))[~fixed]
    assert relative_residual(A, x, b) <= rtol
    assert np.linalg.norm((b - A @ x.astype(exact.dtype))[~fixed]) <= 1.01 * rtol * np.linalg.norm(
        others
    )
    assert_allclose(x, exact, atol=200 * rtol * abs(exact).max())


@pytest.mark.parametrize("M", [None, "jacobi", "chebyshev", "amg"])
@pytest.mark.parametrize("impose", FORMS)
def test_the_other_rows_meet_the_tolerance(on, impose, M):
    for dtype, rtol in (("float64", 1e-10), ("complex128", 1e-10), ("float32", 1e-4)):
        A, b, fixed, exact = plate(impose, side=12, dtype=dtype)
        check(A, b, fixed, exact, on.get(on.solve(A, b, M=M, rtol=rtol).x), rtol)


@pytest.mark.parametrize("M", [None, "chebyshev", "amg"])
@pytest.mark.parametrize("weight", [1e3, 1e6, 1e10, 1e20, 1e30])
@pytest.mark.parametrize("impose", [identity, penalty])
def test_any_weight(kernels, impose, weight, M):
    for dtype, rtol in (("float64", 1e-9), ("float32", 1e-4)):
        A, b, fixed, exact = plate(impose, weight, side=20, dtype=dtype)
        x = ellipgpu.solve(A, b, M=M, rtol=rtol, kernels=kernels).x
        check(A, b, fixed, exact, x, rtol)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_identity_rows(kernels, method):
    A, b, fixed, exact = plate(identity)
    for form in (A, dense(A)):
        x = ellipgpu.solve(form, b, method=method, kernels=kernels).x
        check(A, b, fixed, exact, x, 1e-5)
        assert_array_equal(x[fixed], b[fixed])


@pytest.mark.parametrize("method", ["cg", "cme"])
@pytest.mark.parametrize("weight", [1e8, 1e30])
def test_conjugate_methods_need_no_M_for_penalties(kernels, method, weight):
    A, b, fixed, exact = plate(penalty, weight)
    x = ellipgpu.solve(A, b, method=method, kernels=kernels, rtol=1e-8).x
    check(A, b, fixed, exact, x, 1e-8)


@pytest.mark.parametrize("scale", [1e-14, 1, 1e3])
@pytest.mark.parametrize("impose", [skfem.enforce, skfem.penalize])
def test_scikit_fem(impose, scale):
    basis = skfem.Basis(skfem.MeshTri().refined(4), skfem.ElementTriP2())
    K, load = scale * laplace.assemble(basis), scale * unit_load.assemble(basis)
    given = {"x": np.cos(basis.doflocs[0]), "D": basis.get_dofs()}
    exact = skfem.solve(*skfem.condense(K, load, **given))
    A, b = impose(K, load, **given)
    before = A.copy()
    assert_allclose(ellipgpu.solve(A, b, rtol=1e-9).x, exact, atol=1e-6)
    assert_array_equal(A.data, before.data)


@pytest.mark.parametrize("impose", FORMS)
def test_guesses_columns_and_a_kept_solver(impose):
    A, b, fixed, exact = plate(impose)
    solver = ellipgpu.Solver(A)
    assert solver.solve(b, exact, rtol=1e-10).iterations == 0
    guess = np.full(len(b), 7.0)
    X = solver.solve(np.column_stack([b, 0 * b, -b]), guess, rtol=1e-10).x
    check(A, b, fixed, exact, X[:, 0], 1e-10)
    assert_allclose(X[:, 1:], np.column_stack([0 * b, -X[:, 0]]), atol=1e-8)
    assert (guess == 7).all()
    only_fixed = np.where(fixed, exact, 0)
    assert_allclose(solver.solve(A @ only_fixed, rtol=1e-8).x, only_fixed, atol=1e-9)


def test_penalties_on_a_matrix_that_is_nearly_diagonal_or_mostly_fixed():
    n = 200
    for K, fixed in (
        (scipy.sparse.eye_array(n) + 1e-3 * laplacian(n), np.arange(n) % 50 == 0),
        (laplacian(n), np.arange(n) % 50 > 5),
    ):
        A, exact = penalty(K, fixed).tocsr(), np.cos(np.arange(n))
        assert_allclose(ellipgpu.solve(A, A @ exact, rtol=1e-12).x, exact, atol=1e-9)


@pytest.mark.parametrize("M", [None, "jacobi", "chebyshev", "amg", "cholesky"])
@pytest.mark.parametrize("empty_rows", [0, 3])
def test_identity_rows_where_every_other_looks_like_a_penalty(on, M, empty_rows):
    heavy, fixed = laplacian(40) + 1000 * scipy.sparse.eye_array(40), np.arange(40) % 13 == 0
    A = scipy.sparse.block_diag([identity(heavy, fixed), diags(np.zeros(1 + empty_rows))]).tocsr()
    A, exact = A[:-1, :-1], np.r_[2 + np.cos(np.arange(40)), np.zeros(empty_rows)]
    assert_allclose(on.get(on.solve(A, A @ exact, M=M, rtol=1e-10).x), exact, atol=1e-8)


def test_falling_short_on_the_other_rows_is_a_failure():
    A, b, _, _ = plate(penalty)
    with pytest.warns(ConvergenceWarning, match="apart from the fixed values.*maxiter"):
        solution = ellipgpu.solve(A, b, M="jacobi", maxiter=2)
    assert relative_residual(A, solution.x, b) <= 1e-5 and not solution.converged


def test_a_tolerance_below_the_rounding_of_a_penalty_is_named():
    A, b, _, exact = plate(penalty, 1e30)
    b *= 1.1
    with pytest.warns(ConvergenceWarning, match="rounding in rows that fix"):
        x = ellipgpu.solve(A, np.nextafter(b, 1), rtol=0, atol=1e-9).x
    assert_allclose(x, 1.1 * exact, atol=1e-7)


def test_the_rest_of_the_matrix_gets_its_own_diagnosis(on):
    A, b, fixed, _ = plate(identity)
    with pytest.warns(ConvergenceWarning, match="negate A and b"):
        on.solve(identity(-A, fixed).tocsr(), b)
    lopsided = A.tolil()
    lopsided[40, 41] = -0.5
    with pytest.raises(ValueError, match=r"not symmetric: A\[4[01], 4[01]\]"):
        on.solve(lopsided.tocsr(), b)
    for triangle in (scipy.sparse.triu, scipy.sparse.tril):
        with pytest.raises(ValueError, match="one triangle"):
            on.solve(triangle(laplacian(2)).tocsr(), np.ones(2))
    assert_allclose(
        on.get(on.solve(np.array([[1.0, 0, 0], [-1, 2, -1], [0, 0, 1]]), np.array([1.0, 0, 3])).x),
        [1, 2, 3],
    )
