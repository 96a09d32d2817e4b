"""Whole solves with M="cholesky"."""

import re
import signal
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import threadpoolctl
from numpy.testing import assert_allclose, assert_array_equal

import ellipgpu
from bench.fields import FIELDS
from bench.kinds import workload
from ellipgpu import ConvergenceWarning
from ellipgpu.arrays import Place
from ellipgpu.preconditioners.cholesky import analysis, factor, factorise, superlu
from ellipgpu.problems import poisson_2d, poisson_3d
from tests.helpers import counted, gaussian, laplacian, python, relative_residual, solves, system

from .patterns import PATTERNS, definite, untidy


def solved(A, b, rtol=1e-8, kernels="fused", **settings):
    solution = ellipgpu.solve(A, b, M="cholesky", rtol=rtol, kernels=kernels, **settings)
    assert relative_residual(A, solution.x, b) <= rtol
    return solution


@pytest.fixture
def precisions(monkeypatch):
    """Treat every factor as a large one, and list the precisions that are tried."""
    tried, make = [], factor.factorise
    monkeypatch.setattr(factor, "SMALL", 0)
    monkeypatch.setattr(factor, "factorise", lambda *a: tried.append(a[2].char) or make(*a))
    return tried


def floating(side, dimensions=2):
    A = (poisson_2d if dimensions == 2 else poisson_3d)(side).A
    return (A - scipy.sparse.diags_array(A.sum(axis=1))).tocsr()


@pytest.mark.parametrize("dtypes", ["dd", "DD", "dD", "ff"])
def test_cholesky_by_name(on, dtypes):
    A, b = system(40, 1000, dtypes[0])[0], system(40, dtype=dtypes[1])[1]
    rtol = 1e-3 if dtypes == "ff" else 1e-9
    for form in (A, np.asfortranarray(A), scipy.sparse.csr_array(A)):
        solution = on.solve(form, b, M="cholesky", rtol=rtol)
        assert relative_residual(A, on.get(solution.x), b) <= rtol
        assert solution.preconditioner == "cholesky" and solution.iterations <= 2
    with pytest.raises(ValueError, match="not positive definite"):
        on.solve(np.array([[1.0, 2], [2, 1]]), np.ones(2), M="cholesky")


@pytest.mark.parametrize("dtype", [float, complex])
def test_superlu_on_shuffled_rows_with_duplicates(dtype):
    rng = np.random.default_rng(0)
    phases = np.exp(1j * rng.random(144)) if dtype is complex else np.ones(144)
    order = rng.permutation(144)
    A = (poisson_2d(12).A * phases * phases.conj()[:, None]).tocsr()[order][:, order]
    twice = scipy.sparse.csr_array((A.data.repeat(2) / 2, A.indices.repeat(2), 2 * A.indptr))
    for part in (twice.data, twice.indices, twice.indptr):
        part.flags.writeable = False
    cost, b = superlu.Cost.of(twice), gaussian(rng, 144, dtype)
    factor = superlu.superlu_factor(twice, np.full(144, 4.0), cost, A.dtype, 0)
    assert_allclose(factor.solve(b), np.linalg.solve(A.toarray(), b))
    assert superlu.superlu_factor(twice, np.full(144, 3.5), cost, A.dtype, 0) is None


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("dtypes", ["dd", "DD", "dD", "ff", "FF", "fF"])
def test_any_pattern_in_any_precision(pattern, dtypes, kernels, monkeypatch):
    """The factors are dense, simplicial and supernodal in turn."""
    for n, short in ((1, 0), (5, 0), (300, np.inf), (300, -np.inf)):
        monkeypatch.setattr(analysis, "SHORT", short)
        rng = np.random.default_rng(n)
        A, b = untidy(definite(pattern, rng, n, dtypes[0]), rng), gaussian(rng, n, dtypes[1])
        solution = solved(A, b, 1e-3 if dtypes[0] in "fF" else 1e-10, kernels)
        assert solution.x.dtype == dtypes[1] and solution.iterations <= 2


@pytest.mark.parametrize("kind", [*FIELDS, "topology"])
def test_users_problems_take_a_few_iterations(kind, precisions):
    A, b, _ = workload(kind, 0.02)
    assert solved(A, b, 1e-7).matvecs <= 16


def test_public_data(data):
    for path in sorted((data / "real").glob("*.npz")):
        A, b, _ = workload(path.stem)
        assert solved(A, b, 1e-6, "auto").matvecs <= 12, path.stem


@pytest.mark.parametrize("dtypes", ["dd", "DD", "dD"])
def test_a_factor_in_single_precision_gives_an_answer_in_double(dtypes, precisions):
    rng = np.random.default_rng(0)
    phases = np.exp(1j * rng.random(4096)) if dtypes[0] == "D" else np.ones(4096)
    A = (poisson_3d(16).A * phases * phases.conj()[:, None]).tocsr()
    assert solved(A, gaussian(rng, 4096, dtypes[1]), 1e-13).iterations <= 3
    assert precisions == ["F" if dtypes[0] == "D" else "f"]


@pytest.mark.parametrize("power", [-120, 120])
def test_entries_beyond_single_precisions_range(power, precisions):
    A, b, _ = poisson_3d(12)
    scale = 10.0 ** np.random.default_rng(0).uniform(-25, 25, len(b))
    solution = solved((A * scale * scale[:, None] * 10.0**power).tocsr(), scale * b)
    assert solution.iterations <= 3 and precisions == ["f"]


def test_a_small_factor_is_in_double_precision():
    assert solved(*poisson_3d(16)[:2], 1e-12).iterations == 1


def test_the_tiny_entries_of_a_heat_kernel_are_right(precisions):
    A, b = (scipy.sparse.eye_array(14400) + poisson_2d(120).A).tocsr(), np.eye(1, 14400)[0]
    exact = scipy.sparse.linalg.spsolve(A, b)
    assert exact.min() < 1e-60
    assert_allclose(solved(A, b).x, exact, rtol=1e-9)


def test_double_precision_follows_a_breakdown(precisions):
    K = poisson_2d(60).A
    A = (K @ K @ K @ K).tocsr()
    assert solved(A, A @ np.ones(3600), 1e-10).iterations <= 3 and precisions == ["f", "d"]


def test_double_precision_follows_slow_convergence(precisions, monkeypatch):
    make = factor.factorise

    def roughly(symbolic, A, dtype, report):
        shift = 2 if dtype == "f" else 0
        return make(symbolic, A._replace(diagonal=(1 + shift) * A.diagonal), dtype, report)

    monkeypatch.setattr(factor, "factorise", roughly)
    analyses, (A, b, _) = counted(monkeypatch, analysis, "minimum_degree"), poisson_2d(200)
    solver = ellipgpu.Solver(A, M="cholesky")
    first = solves(solver, A, b)
    assert "afresh" in first.message and first.iterations <= 20
    solver.update(2 * A)
    assert solves(solver, 2 * A, b).iterations == 1
    assert precisions == ["f", "d", "d"] and len(analyses) == 1


@pytest.mark.parametrize("dtype", ["d", "f"])
@pytest.mark.parametrize("A", [floating(70), floating(17, 3)], ids=["2-D", "3-D"])
def test_a_singular_system(A, dtype, precisions):
    A = scipy.sparse.block_diag([A, floating(9), scipy.sparse.csr_array((2, 2))], "csr", dtype)
    x = gaussian(np.random.default_rng(0), A.shape[0], dtype)
    solution = solved(A, A @ x, 1e-10 if dtype == "d" else 1e-5)
    assert solution.matvecs <= 12 and abs(solution.x).max() <= 100 * abs(x).max()
    with pytest.warns(ConvergenceWarning, match="range"):
        assert ellipgpu.solve(A, A @ x + 1, M="cholesky", kernels="fused").matvecs <= 100


@pytest.mark.parametrize("shift", [0.2, 5.0])
def test_an_indefinite_matrix_is_named(shift, kernels, precisions):
    A, b, _ = poisson_3d(14)
    with pytest.raises(ValueError, match=r"not positive definite.*MINRES"):
        solved(A - shift * A[0, 0] / 6 * scipy.sparse.eye_array(len(b)), b, kernels=kernels)


@pytest.mark.parametrize("M", [None, "cholesky"])
def test_an_update_on_the_same_pattern_is_not_analysed(M, monkeypatch):
    analyses = counted(monkeypatch, analysis, "minimum_degree")
    A, b, _ = workload("plate", 0.05)
    solver = ellipgpu.Solver(A, M=M)
    assert solves(solver, A, b).preconditioner == "cholesky"
    for step in range(1, 4):
        B = A.copy()
        B.setdiag(A.diagonal() * (1 + 1e-6 * step))
        solver.update(B)
        assert solves(solver, B, b).iterations <= 2
    assert len(analyses) == 1
    solver.update(B := (A + laplacian(len(b))).tocsr())
    assert solves(solver, B, b).preconditioner == "cholesky" and len(analyses) == 2


def test_a_factor_that_will_not_fit_is_refused_before_it_is_allocated(monkeypatch, kernels):
    monkeypatch.setattr(Place, "free_memory", lambda _: 10**8)
    A, b, _ = poisson_3d(50)
    analysis.Analysis(analysis.Csr.of(poisson_3d(9).A), 2).dissect()  # the compiler is not counted
    tracemalloc.start()
    with pytest.raises(MemoryError, match=r"cholesky.* \d+\.\d GB"):
        solved(A, b, kernels=kernels)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**8


def test_a_wide_tree_is_not_refused(monkeypatch, kernels):
    monkeypatch.setattr(Place, "free_memory", lambda _: 10**8)
    n = 30_000
    children = np.arange(1, n)
    tree = scipy.sparse.coo_array((-np.ones(n - 1), (children, (children - 1) // 3)), (n, n))
    A = (tree + tree.T + 4.01 * scipy.sparse.eye_array(n)).tocsr()
    assert solved(A, np.ones(n), kernels=kernels).iterations == 1


def test_single_precision_serves_alone_where_double_will_not_fit(monkeypatch, precisions):
    A = floating(20, 3)
    room = 6 * analysis.Analysis(analysis.Csr.of(A), 1).counts.entries
    monkeypatch.setattr(Place, "has_room", lambda _, size: size <= room)
    assert solved(A, A @ np.arange(8000.0)).matvecs <= 20 and set(precisions) == {"f"}


def test_a_thin_factor_is_refused_where_only_single_precision_would_fit(monkeypatch):
    A = laplacian(8000).tocsr()
    room = 6 * analysis.Analysis(analysis.Csr.of(A), 1).counts.entries
    monkeypatch.setattr(Place, "has_room", lambda _, size: size <= room)
    with pytest.raises(MemoryError, match="cholesky"):
        solved(A, np.ones(8000))


def test_dense_rows_take_memory_in_proportion_to_A(kernels):
    n, rng = 6000, np.random.default_rng(0)
    border = scipy.sparse.csr_array(rng.random((n, 5)) / n)
    blocks = [[laplacian(n) + scipy.sparse.eye_array(n), border], [border.T, np.eye(5)]]
    A, b = scipy.sparse.block_array(blocks, format="csr"), np.ones(n + 5)
    solved(A, b, kernels=kernels)
    tracemalloc.start()
    solved(A, b, kernels=kernels)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 150 * A.nnz


def test_progress_shows_a_factorisation_and_ctrl_c_ends_it(monkeypatch):
    monkeypatch.setattr(factorise, "ROUND", 1e7)
    A, b, _ = poisson_3d(24)
    report, heard = factor._report, []

    def interrupting(narrate, *facts):
        report(heard.append, *facts)
        if len(heard) == 3:
            signal.raise_signal(signal.SIGINT)

    before = solved(A, b).x
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(factor, "_report", interrupting)
        solved(A, b)
    shares = [int(re.search(r"factorising, (\d+)%", line)[1]) for line in heard]
    assert len(shares) == 3 and shares == sorted(shares) and shares[-1] < 50
    assert_array_equal(solved(A, b).x, before)


def test_solves_in_threads_leave_the_number_of_blas_threads_as_it_was():
    A, b, _ = poisson_3d(20)
    alone = solved(A, b).x
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        with ThreadPoolExecutor(3) as pool:
            for solution in pool.map(lambda _: solved(A, b), range(6)):
                assert_allclose(solution.x, alone, atol=1e-10 * abs(alone).max())
        assert threadpoolctl.threadpool_info() == before


def test_a_tiny_problem_and_the_portable_path_need_no_compiler():
    python("""
        import sys, ellipgpu
        tiny, large = ellipgpu.problems.poisson_2d(15), ellipgpu.problems.poisson_2d(200)
        assert ellipgpu.solve(*tiny, M="cholesky").iterations == 1
        assert ellipgpu.solve(*large, M="cholesky", kernels="portable").iterations == 1
        assert "llvmlite" not in sys.modules
    """)


def test_a_gpus_solve_uses_the_hosts_factor(machine, precisions):
    assert solved(*poisson_3d(24)[:2], kernels="auto", device="cuda").iterations <= 3
    assert precisions == ["f"]
