"""`solve` and `Solver`, on every back end."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

import ellipgpu
from ellipgpu import ConvergenceWarning, Status

from .helpers import METHODS, D, dense, laplacian, relative_residual, system


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128", "complex64"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_in_every_dtype(on, method, dtype):
    A, b = system(condition=5, dtype=dtype)
    solution = on.solve(scipy.sparse.csr_array(A), b, method=method, rtol=1e-4, c=3)
    x = on.get(solution.x)
    assert type(solution.x) is type(on.put(b)) and x.dtype == dtype
    assert solution.converged and relative_residual(A, x, b) <= 1e-4
    assert solution.residual_norm == pytest.approx(
        relative_residual(A, x, b) * np.linalg.norm(b), abs=1e-9
    )
    assert solution.fun == pytest.approx((x.conj() @ (A @ x / 2 - b)).real + 3, rel=1e-4)
    assert len(solution.history) == solution.iterations
    assert (solution.method, solution.preconditioner) == (method, None)
    assert solution.backend.startswith(
        "fused" if on.name in ("fused", "stand-in", "gpu") else "portable"
    )


class Multiplies:
    def __init__(self, function):
        self.function = function

    def __matmul__(self, v):
        return self.function(v)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", ["dense", "fortran", "function", "matmul"])
def test_forms_of_A_and_M(on, form, dtype):
    A, b = system(dtype=dtype)

    def shaped(matrix):
        function = on.operator(matrix.__matmul__)
        forms = {"dense": matrix, "fortran": np.asfortranarray(matrix), "function": function}
        return forms.get(form, Multiplies(function))

    for M in (None, shaped(np.linalg.inv(A + 0.01 * np.eye(20)))):
        solution = on.solve(shaped(A), b, M=M, rtol=1e-10)
        assert_allclose(on.get(solution.x), np.linalg.solve(A, b), rtol=1e-7)
    assert solution.preconditioner == "custom" and solution.iterations <= 4


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"])
def test_scipys_formats(layout, kind, kernels):
    A, b = laplacian(12), np.arange(12.0)
    solution = ellipgpu.solve(getattr(scipy.sparse, f"{layout}_{kind}")(A), b, kernels=kernels)
    assert relative_residual(A, solution.x, b) <= 1e-5


def test_auto_adds_jacobi_only_where_the_diagonal_can_be_read():
    A, b = scipy.sparse.diags_array(np.geomspace(1, 1e3, 30)), np.ones(30)
    direct, hidden = (
        ellipgpu.solve(A, b),
        ellipgpu.solve(scipy.sparse.linalg.aslinearoperator(A), b),
    )
    assert (direct.preconditioner, direct.iterations) == ("jacobi", 1)
    assert (hidden.method, hidden.preconditioner) == ("cme", None)
    assert relative_residual(A, hidden.x, b) <= 1e-5


def test_x_comes_back_in_the_library_of_b(on):
    A, b = laplacian(9), np.ones(9)
    x = ellipgpu.solve(A, on.put(b)).x
    assert type(x) is type(on.put(b)) and relative_residual(A, on.get(x), b) <= 1e-5
    x = ellipgpu.solve(on.put(dense(A)), b, kernels="fused").x
    assert isinstance(x, np.ndarray) and relative_residual(A, x, b) <= 1e-5


@pytest.mark.parametrize("method", METHODS)
def test_matvecs_counts_every_call(method):
    (A, b), calls = system(), []
    solution = ellipgpu.solve(lambda v: calls.append(1) or A @ v, b, b, method=method)
    assert solution.matvecs == len(calls)


@pytest.mark.parametrize("method", METHODS)
def test_a_solver_gives_the_same_bits_each_time(on, method):
    A, b = system(condition=4)
    solver = ellipgpu.Solver(on.put(scipy.sparse.csr_array(A)), method=method, kernels=on.kernels)
    first, other, again = (on.get(solver.solve(on.put(v), rtol=1e-3).x) for v in (b, b[::-1], b))
    assert_array_equal(first, again)
    assert relative_residual(A, other, b[::-1]) <= 1e-3


def test_a_solver_follows_the_dtype_of_each_b(kernels):
    A = laplacian(10, np.float32)
    solver = ellipgpu.Solver(A, kernels=kernels)
    for dtype in (np.float32, np.complex128, np.float64):
        x = solver.solve(b := np.ones(10, dtype)).x
        assert x.dtype == dtype and relative_residual(A, x, b) <= 1e-5


def test_a_solver_refuses_to_be_entered_from_its_own_callback():
    solver = ellipgpu.Solver(D)
    with pytest.raises(RuntimeError, match="middle of a solve"):
        solver.solve(np.ones(3), callback=lambda _: solver.solve(np.ones(3)))
    assert_allclose(solver.solve(np.ones(3)).x, [1, 1 / 2, 1 / 3])


def test_a_solve_that_raised_leaves_no_products_to_the_next(kernels):
    (A, b), calls = system(), []
    solver = ellipgpu.Solver(lambda v: calls.append(1) or A @ v, kernels=kernels)
    with pytest.raises(ZeroDivisionError):
        solver.solve(b, callback=lambda iterate: 1 / (iterate.iteration - 3))
    calls.clear()
    assert solver.solve(b).matvecs == len(calls)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, dense])
@pytest.mark.parametrize("asymmetry", [1e-9, 1e-12])
def test_slight_asymmetry_costs_the_fused_path_no_restart(form, asymmetry):
    A = laplacian(400)
    A.data *= 1 + asymmetry * np.random.default_rng(0).standard_normal(A.nnz)
    b, rtol = np.ones(400), 100 * asymmetry
    portable, fused = (
        ellipgpu.solve(form(A), b, method="cme", rtol=rtol, kernels=k)
        for k in ("portable", "fused")
    )
    assert relative_residual(A, fused.x, b) <= 1.01 * rtol
    assert fused.matvecs <= 1.1 * portable.matvecs


def test_a_callback_can_stop_the_solve():
    def stop(iterate):
        seen.append(iterate.x)
        if iterate.iteration == 2:
            raise StopIteration

    seen = []
    with pytest.warns(ConvergenceWarning, match="callback"):
        solution = ellipgpu.solve(*system(), M="jacobi", callback=stop)
    assert (solution.status, solution.iterations) == (Status.STOPPED, 2)
    assert_array_equal(solution.x, seen[-1])


def test_columns_fail_one_by_one():
    A, b = laplacian(50), np.column_stack([np.zeros(50), np.arange(50.0)])
    with pytest.warns(ConvergenceWarning, match="1 of 2 columns failed. Column 1"):
        solution = ellipgpu.solve(A, b, np.zeros((50, 2)), M="jacobi", maxiter=2)
    assert not solution.converged
    assert [column.status for column in solution.columns] == ["converged", "max-iterations"]
    assert solution.residual_norm == pytest.approx(np.linalg.norm(b - A @ solution.x))
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.x = b


def test_the_progress_bar_goes_to_standard_error(capsys):
    ellipgpu.solve(*system(), progress=True)
    out, error = capsys.readouterr()
    assert not out and "residual" in error


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"A": np.ones((3, 2))}, ValueError, r"square.*\(3, 2\)"),
        ({"A": np.ones(3)}, ValueError, "square"),
        ({"A": np.ones((0, 0))}, ValueError, "empty"),
        ({"A": "A.mtx"}, TypeError, "A must be an array"),
        ({"A": [[1, 2], [3]]}, ValueError, "A is not a rectangular"),
        ({"A": D.astype(object)}, TypeError, "A has dtype object"),
        ({"A": lambda v: v[:2]}, ValueError, r"A returned shape \(2,\)"),
        ({"A": lambda v: None}, ValueError, "A returned shape"),
        ({"b": np.ones(4)}, ValueError, r"b has shape \(4,\), but A has 3 rows"),
        ({"b": np.ones((3, 1, 1))}, ValueError, "b must have shape"),
        ({"b": np.ones((3, 0))}, ValueError, "b must have shape"),
        ({"b": ["1", "2", "3"]}, TypeError, "b has dtype"),
        ({"b": np.ma.array([1, 2, 3], mask=[0, 1, 0])}, ValueError, "masked"),
        ({"x0": np.ones(2)}, ValueError, "x0 has shape"),
        ({"method": "newton"}, ValueError, "unknown method 'newton'.*'cme'"),
        ({"kernels": "fast"}, ValueError, "unknown kernels"),
        ({"device": "tpu"}, ValueError, "unknown device"),
        ({"M": "ilu"}, ValueError, "unknown preconditioner"),
        ({"M": np.eye(2)}, ValueError, "M has 2 rows"),
        ({"M": np.diag([1, np.nan, 1])}, ValueError, r"M\[1, 1\] is nan"),
        ({"M": "jacobi", "method": "gd"}, ValueError, "'gd' takes no preconditioner"),
        ({"M": "jacobi", "A": lambda v: v}, ValueError, "needs the entries of A"),
        ({"options": {"lipschitz": 3}}, ValueError, "unknown option"),
        ({"options": {"lipschitz": -1}, "method": "nesterov"}, ValueError, "positive"),
        ({"options": {"m1": 0.95}, "method": "bfgs"}, ValueError, "m1 < m2"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"atol": np.nan}, ValueError, "atol"),
        ({"rtol": "1e-3"}, TypeError, "rtol"),
        ({"maxiter": 2.5}, ValueError, "maxiter"),
        ({"c": np.inf}, ValueError, "c must be finite"),
        ({"callback": 3}, TypeError, "callback"),
    ],
)
def test_bad_arguments_are_named(change, error, cause):
    with pytest.raises(error, match=cause):
        ellipgpu.solve(**{"A": D, "b": np.ones(3)} | change)


def test_bfgs_refuses_a_matrix_that_will_not_fit():
    with pytest.raises(ValueError, match=r"BFGS needs .* GiB.*cme"):
        ellipgpu.solve(lambda v: v, np.ones(2_000_000), method="bfgs", kernels="portable")
