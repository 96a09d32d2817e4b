"""Several columns at once: each must fare as it does on its own."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import ellipgpu
from bench.kinds import workload
from bench.matrices import kernel_matrix, stencil
from ellipgpu import ConvergenceWarning, Status
from ellipgpu.backends import portable
from ellipgpu.backends.blocks import maps_of
from ellipgpu.backends.cpu.backend import CpuBlocks
from ellipgpu.driver.batched_run import BatchedRun
from ellipgpu.driver.batched_system import BatchedSystem
from ellipgpu.driver.solve import ColumnSolve
from ellipgpu.problems import poisson_2d
from tests.helpers import counted, dense, gaussian, laplacian, relative_residual, residuals_only
from tests.inside import stored

pytestmark = residuals_only


def mesh(n=150, dtype=float):
    """Its rows are of much the same length, and lie on no few diagonals."""
    W = sp.random_array((n, n), density=4 / n, rng=np.random.default_rng(0))
    A = sp.csgraph.laplacian(W + W.T) + 0.05 * sp.eye_array(n)
    if np.dtype(dtype).kind == "c":
        phases = sp.diags_array(np.exp(1j * np.arange(n)))
        A = phases @ A @ phases.conj()
        A = (A + A.conj().T) / 2
    return A.tocsr().astype(dtype)


def load(A, k, dtype=float):
    return gaussian(np.random.default_rng(1), (A.shape[0], k), dtype)


def assert_solved(A, X, B, rtol):
    for x, b in zip(X.T, B.T, strict=True):
        assert relative_residual(A, x, b) <= rtol if b.any() else not x.any()


@pytest.fixture
def however_small(monkeypatch):
    """On NumPy, so few short columns would not repay a batch."""
    monkeypatch.setattr(portable, "OVERHEAD", 0)


@pytest.fixture
def on(on, however_small):
    return on


@pytest.fixture
def alone(monkeypatch, however_small):
    """Lists the columns that are solved on their own."""
    return counted(monkeypatch, ColumnSolve, "result")


@pytest.mark.parametrize("M", [None, "jacobi", "chebyshev", "amg", "cholesky"])
@pytest.mark.parametrize("method", ["me", "cme", "cg"])
def test_each_column_fares_as_it_does_alone(on, method, M, alone):
    A = mesh()
    B = load(A, 6) * [1, 1e9, 1e-9, 1, 3, 1]
    B[:, 3] = A @ (A @ B[:, 3])
    together = on.solve(A, B, method=method, M=M, rtol=1e-7, c=2)
    if not (method == "me" and M in ("amg", "cholesky")):  # their planes have collapsed to lines
        assert not alone
    assert_solved(A, on.get(together.x), B, 1e-7)
    for j in (1, 3):
        column = together.columns[j]
        single = on.solve(A, B[:, j], method=method, M=M, rtol=1e-7, c=2)
        if method != "cme":  # where one column's need of CG steps is that of all
            assert abs(column.iterations - single.iterations) <= 1 + 0.1 * single.iterations
            assert_allclose(column.history[:3][:-1], single.history[:3][:-1], rtol=1e-4)
        set_up = 20 * (M == "chebyshev")  # which the first column pays for
        assert abs(column.matvecs + set_up - single.matvecs) <= 10 + 0.1 * single.matvecs
        assert column.fun == pytest.approx(single.fun)
        r = B[:, j] - A @ on.get(column.x)
        assert column.residual_norm == pytest.approx(
            np.linalg.norm(r), rel=1e-3, abs=1e-14 * abs(B[:, j]).sum()
        )
        assert 0.01 < column.error / single.error < 100


@pytest.mark.parametrize("dtypes", ["ff", "FF", "DD", "dD"])
@pytest.mark.parametrize("M", ["jacobi", "amg", "cholesky"])
def test_precisions_and_a_narrow_last_batch(on, M, dtypes):
    A = mesh(dtype=dtypes[0])
    B = load(A, 13, dtypes[1])
    solution = on.solve(A, B, M=M, rtol=1e-4)
    assert on.get(solution.x).dtype == dtypes[1]
    assert_solved(A, on.get(solution.x), B, 1e-4)


FORMATS = {
    "constant bands": lambda: poisson_2d(131).A,
    "varying bands": lambda: stencil(29, 3).A,
    "many bands": lambda: stencil(17, 3, corners=True).A,
    "slices": lambda: workload("mesh-2d", 0.03).A,
    "uneven rows": lambda: workload("power-law", 0.02).A,
    "complex": lambda: mesh(3001, complex),
}


@pytest.mark.parametrize("M", ["jacobi", "amg"])
@pytest.mark.parametrize("kind", FORMATS)
def test_the_cpus_block_kernels_agree_with_scipy(kind, M, poisoned):
    A = FORMATS[kind]()
    system = stored(A, M, "fused")
    work, V = BatchedSystem(system, CpuBlocks(system.backend)), load(A, 8, A.dtype)
    x, r, (u, z) = work.x, work.r, work.vectors("u z")

    def sweep(s, t):
        s[x] = t * r
        s[u] = work.A @ x
        s[z] = work.M @ (work.A @ u)
        s.dots((u, x), (z, r))

    def precondition(s):
        s[system.x] = system.M @ system.r

    work.backend.write(r, V)
    uAu, _ = work.run((sweep, t := np.arange(1.0, 9)))
    assert maps_of(system.A) == {system.A}
    U = A @ (V * t)
    assert_allclose(work.backend.read(u), U, atol=1e-12 * abs(U).max())
    assert_allclose(np.asarray(uAu), (U.conj() * V * t).sum(axis=0).real)
    system.backend.write(system.r, A @ U[:, 5])
    system.run((precondition,))
    wanted = system.backend.read(system.x)
    assert_allclose(work.backend.read(z)[:, 5], wanted, atol=1e-10 * abs(wanted).max())


def test_an_iteration_of_me_is_two_products_and_one_batch_of_5k(however_small):
    A, B = mesh(), load(mesh(), 7)
    events, program = [], BatchedSystem._program

    def spy(self, sweep):
        run = program(self, sweep)

        def spied(parameters):
            batch = run(parameters)
            events.extend([7 * len(sweep.pairs)] * bool(batch))
            return batch

        return spied

    def matmat(V):
        events.append(V.shape)
        return A @ V

    operator = LinearOperator(A.shape, A.__matmul__, matmat=matmat, dtype=float)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(BatchedSystem, "_program", spy)
        ellipgpu.solve(A, B, method="me", rtol=1e-2)
        assert events[2:6] == [35] * 4
        events.clear()
        ellipgpu.solve(operator, B, method="me", rtol=1e-2)
    assert events.count((150, 7)) > 8


def test_an_operator_is_given_only_the_columns_that_are_still_going():
    A, widths = kernel_matrix(200).A, []
    B = load(A, 9)
    B[:, 0], B[:, 1] = 0, np.linalg.eigh(A)[1][:, :3].sum(axis=1)

    def matmat(V):
        widths.append(V.shape[1])
        return A @ V

    operator = LinearOperator(A.shape, A.__matmul__, matmat=matmat, dtype=float)
    solution = ellipgpu.solve(operator, B, rtol=1e-8)
    assert_solved(A, solution.x, B, 1e-8)
    assert widths[0] == 8 and widths[8] == 7
    assert len(widths) <= 1.2 * max(column.matvecs for column in solution.columns)


class Halved:
    shape = (30, 30)

    def matvec(self, v):
        assert v.shape == (30,)
        return v * np.arange(1, 31)

    def matmat(self, V):
        raise NotImplementedError


def test_what_has_no_matmat_of_its_own_is_given_vectors(however_small):
    class Subclass(LinearOperator):
        _matvec = staticmethod(Halved().matvec)

    plain, B = LinearOperator((30, 30), Halved().matvec, dtype=float), load(laplacian(30), 5)
    summed = aslinearoperator(np.zeros((30, 30))) + plain
    for A in (Halved().matvec, Halved(), plain, Subclass(float, (30, 30)), 1.0 * plain, summed):
        assert_allclose(ellipgpu.solve(A, B, rtol=1e-10).x, B / np.arange(1, 31)[:, None], 1e-6)
    solution = ellipgpu.solve(dense(laplacian(30)), B, M=plain, rtol=1e-9)
    assert_solved(laplacian(30), solution.x, B, 1e-9)


@pytest.mark.parametrize("M", [None, "jacobi", "amg", "cholesky"])
def test_a_bad_column_spoils_no_other(on, M):
    A = mesh() - 0.05 * sp.eye_array(150)
    B = A @ load(A, 8)
    B[:, 1], B[:, 2], B[:, 5] = 0, B[:, 2] * 1e250, B[:, 5] + 1
    with pytest.warns(ConvergenceWarning, match="1 of 8 columns failed. Column 5"):
        solution = on.solve(A, B, M=M, rtol=1e-8)
    with pytest.warns(ConvergenceWarning):
        single = on.solve(A, B[:, 5], M=M, rtol=1e-8)
    assert solution.columns[5].status is single.status is not Status.CONVERGED
    good = [0, 1, 2, 3, 4, 6, 7]
    assert_solved(A, on.get(solution.x)[:, good], B[:, good], 1e-8)


@pytest.mark.parametrize("method", ["me", "cme", "cg", "gd"])
def test_callbacks_hear_each_iteration_once_and_stop_one_column(on, method):
    A = mesh() + sp.eye_array(150)
    B, heard, alone = load(A, 6) * 1e12, [], []

    def listen(iterate):
        heard.append(iterate)
        if (iterate.column, iterate.iteration) == (2, 3):
            raise StopIteration

    with pytest.warns(ConvergenceWarning, match="Column 2: .* callback stopped"):
        solution = on.solve(A, B, method=method, callback=listen)
    for j, column in enumerate(solution.columns):
        own = [iterate for iterate in heard if iterate.column == j]
        assert [iterate.iteration for iterate in own] == list(range(1, column.iterations + 1))
        assert_allclose(on.get(own[-1].x), on.get(column.x))
        assert column.converged == (j != 2)
    on.solve(A, B[:, 1], method=method, callback=alone.append)
    for name in ("residual_norm", "t", "alpha", "beta", "delta"):
        assert getattr(heard[1], name) == pytest.approx(getattr(alone[0], name))


@pytest.mark.parametrize("shape", [(150,), (150, 1), (150, 6)])
def test_guesses_and_maxiter(on, shape):
    A = mesh()
    B, x0 = load(A, 6), gaussian(np.random.default_rng(2), shape)
    given = B.copy(), x0.copy()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        cut = on.solve(A, B, x0, method="cg", maxiter=7)
        single = on.solve(A, B[:, 5], x0.reshape(150, -1)[:, -1], method="cg", maxiter=7)
    assert {(c.status, c.iterations) for c in cut.columns} == {(Status.MAX_ITERATIONS, 7)}
    assert_allclose(on.get(cut.x)[:, 5], on.get(single.x), atol=1e-9)
    assert cut.columns[5].error == pytest.approx(single.error)
    assert_solved(A, on.get(on.solve(A, B, x0).x), B, 1e-5)
    assert_array_equal(B, given[0]), assert_array_equal(x0, given[1])


@pytest.mark.parametrize("form", ["identity", "penalty"])
def test_rows_that_fix_a_value(on, form, alone):
    K, fixed = mesh(), np.arange(150) < 9
    B = load(K, 6)
    exact = np.linalg.solve(
        dense(sp.diags_array(1.0 * ~fixed) @ K + sp.diags_array(1.0 * fixed)), B
    )
    if form == "identity":
        A = sp.diags_array(1.0 * ~fixed) @ K + sp.diags_array(1.0 * fixed)
    else:
        A, B = K + sp.diags_array(1e30 * fixed), np.where(fixed[:, None], 1e30 * B, B)
    assert_allclose(on.get(on.solve(A.tocsr(), B, M="jacobi", rtol=1e-9).x), exact, atol=1e-6)
    assert not alone


@pytest.mark.parametrize("M", ["jacobi", "amg", "cholesky"])
def test_xtol(on, M, alone):
    A = mesh() @ mesh()
    X = load(A, 6)
    found = on.get(on.solve(A, A @ X, M=M, rtol=1e-2, xtol=1e-7).x)
    assert np.all(np.linalg.norm(found - X, axis=0) <= 3e-7 * np.linalg.norm(X, axis=0))
    assert not alone


def test_auto_changes_M_for_a_whole_batch(kernels, alone):
    A = (laplacian(300) @ laplacian(300)).toarray() + 1e-4 * np.eye(300)
    B = load(A, 70)
    solution = ellipgpu.solve(A, B, rtol=1e-8, kernels=kernels)
    assert solution.preconditioner == "cholesky" and solution.iterations < 40 and not alone
    assert_solved(A, solution.x, B, 1e-8)


@pytest.mark.parametrize("scale", [1, 2.0**-300])
def test_a_factor_alone_finishes_a_batch_that_needs_no_more(on, scale, monkeypatch):
    runs = counted(monkeypatch, BatchedRun, "make")
    A = scale * mesh() @ mesh()
    X = load(A, 6)
    solution = on.solve(A, A @ X, X[::-1].copy(), M="cholesky", rtol=1e-9)
    error = np.linalg.norm(on.get(solution.x) - X, axis=0) / np.linalg.norm(X, axis=0)
    assert not runs and solution.iterations == 1 and error.max() < 1e-10
    assert 0.1 < solution.error / error.max() < 100
    assert_solved(A, on.get(solution.x), A @ X, 1e-9)


def test_batches_are_no_wider_at_any_k(monkeypatch):
    widths, start = [], BatchedSystem.__init__
    monkeypatch.setattr(
        BatchedSystem, "__init__", lambda *a: widths.append(a[2].columns) or start(*a)
    )
    A = kernel_matrix(20).A
    assert_solved(A, ellipgpu.solve(A, B := load(A, 1100)).x, B, 1e-5)
    assert 100 < max(widths) <= portable.WIDEST


def test_without_the_memory_for_a_batch_the_columns_go_one_by_one(monkeypatch, alone):
    def run(*_):
        raise MemoryError

    monkeypatch.setattr(BatchedSystem, "run", run)
    A = mesh()
    assert_solved(A, ellipgpu.solve(A, B := load(A, 6), M="jacobi").x, B, 1e-5)
    assert len(alone) == 6


@pytest.mark.parametrize(
    ("make", "M"),
    [
        (mesh, None),
        (mesh, "amg"),
        (lambda: poisson_2d(20).A, "jacobi"),
        (lambda: dense(mesh()), "jacobi"),
    ],
)
@pytest.mark.parametrize("method", ["me", "cme", "cg"])
def test_on_a_gpu_8_columns_take_at_most_twice_the_launches_and_waits(machine, make, M, method):
    A, counts = make(), []
    B = load(A, 8)
    for b in (B[:, 0], B[:, 0], B):
        machine.counts.clear()
        solution = ellipgpu.solve(A, b, method=method, M=M, device="cuda", rtol=1e-4)
        counts.append(machine.counts.copy())
    assert_solved(A, solution.x, B, 1e-4)
    for name in ("launches", "to host"):
        assert counts[2][name] <= 2 * counts[1][name]


def test_the_backward_pass_is_batched(alone):
    torch = pytest.importorskip("torch")
    A = dense(mesh())
    B, G = torch.tensor(load(A, 6), requires_grad=True), load(A, 6)[::-1].copy()
    ellipgpu.solve(torch.tensor(A), B, rtol=1e-10).x.backward(torch.tensor(G))
    assert_allclose(B.grad, np.linalg.solve(A, G), atol=1e-7)
    assert not alone
