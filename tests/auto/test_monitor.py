"""How "auto" follows a solve: its changes of M, its ways back, and its early warning."""

import re
import warnings

import numpy as np
import pytest
import scipy.sparse
import scipy.spatial
from numpy.testing import assert_array_equal

import ellipgpu
from bench.diffusion import elastic_block
from bench.kinds import workload
from ellipgpu import ConvergenceWarning, Status
from ellipgpu.arrays import Place
from ellipgpu.auto import monitor
from ellipgpu.backends.cpu import FusedCpu
from ellipgpu.backends.functions import external
from ellipgpu.driver import Inputs, SetupCache
from ellipgpu.native import CompileError
from ellipgpu.preconditioners import PRECONDITIONERS
from ellipgpu.preconditioners.cholesky import factor
from ellipgpu.preconditioners.contract import Forecast, Preconditioner
from ellipgpu.preconditioners.multigrid import hierarchy
from ellipgpu.problems import poisson_2d, poisson_3d
from tests.helpers import counted, laplacian, python, relative_residual, sampled


def solved(A, b, rtol=1e-8, **settings):
    solution = ellipgpu.solve(A, b, rtol=rtol, **settings)
    assert relative_residual(A, solution.x, b) <= rtol
    return solution


def rbf(n):
    points = np.random.default_rng(0).random((n, 2))
    K = np.exp(-5 * scipy.spatial.distance.cdist(points, points, "sqeuclidean"))
    return K + 1e-6 * np.eye(n), np.sin(6 * points[:, 0])


def neumann(side):
    A = poisson_2d(side).A
    return (A - scipy.sparse.diags_array(A.sum(axis=1))).tocsr()


@pytest.fixture(scope="module")
def image():
    return workload("image", 0.05)[:2]


@pytest.mark.parametrize(
    ("problem", "M"),
    [
        (lambda: workload("heat-step", 0.05)[:2], "jacobi"),
        (lambda: workload("power-law", 0.05)[:2], "jacobi"),
        (lambda: workload("porous-3d", 0.05)[:2], "amg"),
        (lambda: (laplacian(3000), np.ones(3000)), "cholesky"),
        (lambda: rbf(600), "cholesky"),
    ],
)
def test_the_choice_and_its_bits(problem, M):
    first, second = solved(*problem()), solved(*problem())
    assert first.preconditioner == M and first.iterations < 150
    assert_array_equal(first.x, second.x)


def test_the_count_runs_on_across_the_change(image, no_factor):
    steps = []
    solution = solved(*image, rtol=1e-5, callback=steps.append)
    assert [step.iteration for step in steps] == list(range(1, solution.iterations + 1))
    assert len(solution.history) == solution.iterations
    before, _, after = solution.message.partition(
        "M changed from 'jacobi' to 'amg' after iteration"
    )
    assert before.startswith("Converged") and 0 < solution.iterations - int(after[:-1]) <= 14
    assert_array_equal(steps[-1].x, solution.x)


def test_maxiter_buys_no_less_than_that_many_iterations_of_cme():
    A, b, _ = poisson_2d(20)
    needed = solved(A, b, method="cme", M="jacobi").iterations
    assert solved(A, b, maxiter=needed).iterations <= needed


def test_an_eigenvector_needs_no_set_up():
    wave = np.sin(np.pi * np.arange(1, 401) / 401)
    assert solved(poisson_2d(400).A, np.outer(wave, wave).ravel()).preconditioner == "jacobi"


def test_a_solver_counts_its_solves_and_keeps_what_it_built(monkeypatch):
    built = counted(monkeypatch, factor, "factorise")
    A, b, _ = poisson_3d(12)
    assert solved(A, b).preconditioner == "jacobi"
    solver = ellipgpu.Solver(A)
    last = [solver.solve(b, rtol=1e-8) for _ in range(12)][-1]
    assert (last.preconditioner, last.iterations, len(built)) == ("cholesky", 1, 1)
    assert relative_residual(A, last.x, b) <= 1e-8
    many = solved(A, np.tile(b[:, None], 12))
    assert many.columns[0].preconditioner == "cholesky" and "Column 0: M changed" in many.message


@pytest.mark.parametrize("error", [MemoryError, CompileError])
def test_it_carries_on_if_multigrid_cannot_be_built(error, monkeypatch):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(hierarchy, "_store", fail)
    assert solved(*workload("porous-3d", 0.03)[:2], rtol=1e-6).preconditioner != "amg"


def test_it_goes_back_if_memory_runs_out_in_the_cycle(image, monkeypatch, no_factor):
    vector = FusedCpu.vector

    def only_the_finest(backend, size):
        if size != len(image[1]) and len(backend.scratch._vectors) > 1:
            raise MemoryError
        return vector(backend, size)

    monkeypatch.setattr(FusedCpu, "vector", only_the_finest)
    assert "from 'amg' to 'jacobi'" in solved(*image, rtol=1e-5).message


@pytest.mark.parametrize("side", [30, 200])
def test_singular_and_indefinite_matrices_keep_their_diagnosis(side):
    A, b, _ = poisson_2d(side)
    singular = neumann(side)
    assert abs(solved(singular, singular @ b).x).max() < 10 * abs(b).max()
    for wrong in (singular, A - 40 / side**2 * scipy.sparse.eye_array(side**2)):
        with pytest.warns(ConvergenceWarning):
            solution = ellipgpu.solve(wrong, b + 1, rtol=1e-8)
        assert solution.status is Status.NOT_POSITIVE_DEFINITE and solution.iterations < 20 * side


@pytest.mark.parametrize("room", [True, False])
def test_jacobi_is_left_where_it_does_harm(room, monkeypatch):
    def refuse(*_):
        raise MemoryError

    if not room:
        monkeypatch.setattr(Place, "require_memory", refuse)
    X = np.random.default_rng(1).random((700, 3)) * [80, 9, 1]
    K, y = (X @ X.T + 1) ** 2 + np.eye(700), np.cos(X[:, 2])
    assert solved(K, y, rtol=1e-5).matvecs < 150


@pytest.mark.parametrize("set_up", [1e5, 1e15])
def test_a_line_in_the_table_makes_a_candidate(monkeypatch, kernels, set_up):
    def build(given):
        inverse = np.linalg.inv(given.matrix.on_host().toarray())
        return external(given.workspace.backend, len(inverse), inverse.__matmul__)

    def forecast(given):
        return Forecast(set_up, 3 * given.iteration, rate=12)

    toy = Preconditioner("inverse", build, forecast, costly=True)
    monkeypatch.setitem(PRECONDITIONERS, "inverse", toy)
    A, b = laplacian(400), np.ones(400)
    solution = solved(A, b, kernels=kernels)
    assert solution.preconditioner == ("inverse" if set_up == 1e5 else "cholesky")
    assert solution.matvecs <= 60 and solved(A, b, M="inverse").iterations == 1


def test_an_operator_stays_with_cme():
    A, b, _ = poisson_2d(30)
    solution = ellipgpu.solve(A.__matmul__, b)
    assert (solution.method, solution.preconditioner) == ("cme", None)


def test_the_portable_path_finds_its_factor_with_no_compiler():
    python("""
        import sys, ellipgpu
        solver = ellipgpu.Solver(ellipgpu.problems.poisson_2d(70).A, kernels="portable")
        assert solver.solve([[1.0] * 9] * 4900).preconditioner == "cholesky"
        assert "llvmlite" not in sys.modules
    """)


def test_a_gpu_changes_later_than_a_cpu(machine):
    looks = []
    for device in ("cpu", "cuda"):
        cache = SetupCache(Inputs(poisson_3d(50).A, device=device))
        cache.prepare()
        policy = cache.latest.selector.policy
        (amg,) = (other for other in policy.others if other.M is PRECONDITIONERS["amg"])
        looks.append(amg.forecast.set_up / policy.iteration)
    assert looks[1] > 3 * looks[0]


@pytest.fixture(params=sampled(["small", "full size"], "small"))
def hopeless(request, monkeypatch):
    """A plate with no room for a factor. A small one is uneven, and less work counts as long."""
    monkeypatch.setattr(Place, "has_room", lambda _, size: size < 10**6)
    if request.param == "full size":
        return workload("plate", 0.3)[:2]
    monkeypatch.setattr(monitor, "WORK", monitor.WORK / 30)
    monkeypatch.setattr(monitor, "SOON", monitor.SOON / 30)
    K, b, _ = poisson_2d(80)
    stiffness = 10 ** np.random.default_rng(0).uniform(0, 4, len(b))
    return (K @ scipy.sparse.diags_array(stiffness) @ K).tocsr(), b


def stop_at(iteration):
    def callback(iterate):
        if iterate.iteration == iteration:
            raise StopIteration

    return callback


def test_a_solve_that_will_not_end_soon_says_so_once_and_early(hopeless):
    A, b = hopeless
    solver = ellipgpu.Solver(A)
    with warnings.catch_warnings(record=True, action="always") as heard:
        for iterations in (1500, 1000):
            solver.solve(b, rtol=1e-8, callback=stop_at(iterations))
            (warning,) = (w for w in heard if w.category is not ConvergenceWarning)
    assert warning.category is RuntimeWarning
    assert re.search(r"predicts .*[\d,]{5,} (more )?iterations.*may help", str(warning.message))


def test_nothing_is_said_of_a_short_solve_or_of_a_named_M(hopeless):
    for settings in ({"maxiter": 1500}, {"M": "amg", "callback": stop_at(500)}):
        with warnings.catch_warnings(record=True, action="always") as heard:
            assert not ellipgpu.solve(*hopeless, rtol=1e-8, **settings).converged
        assert RuntimeWarning not in [w.category for w in heard]


def test_nothing_is_said_of_a_solve_that_is_merely_large(monkeypatch, no_factor):
    monkeypatch.setattr(monitor, "SOON", 0)
    monkeypatch.setattr(monitor, "WORK", 0)
    A = elastic_block(np.ones((300, 6, 6)))[0].tocsr()
    b = np.random.default_rng(0).normal(size=A.shape[0])
    assert relative_residual(A, ellipgpu.solve(A, b, rtol=1e-6).x, b) <= 1e-6
