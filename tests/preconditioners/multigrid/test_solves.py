"""Multigrid as a user meets it."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import ellipgpu
from bench.diffusion import DIFFUSION, elastic_block
from bench.kinds import workload
from bench.parts import graph
from ellipgpu import ConvergenceWarning, Multigrid, Status
from ellipgpu.native import CompileError, Loop
from ellipgpu.preconditioners.multigrid import build, coarsening, hierarchy
from ellipgpu.preconditioners.multigrid.level import HostLevel
from ellipgpu.preconditioners.multigrid.rows import for_loops
from ellipgpu.preconditioners.multigrid.search.nodes import interleaved
from ellipgpu.preconditioners.multigrid.spread import Block
from ellipgpu.problems import poisson_2d
from tests.helpers import laplacian, python, relative_residual, residuals_only
from tests.inside import matrix_of


def iterations(A, b, M="amg", rtol=1e-8, **settings):
    solution = ellipgpu.solve(A, b, method="cg", M=M, rtol=rtol, **settings)
    assert relative_residual(A, solution.x, b) <= rtol
    return solution.iterations


@pytest.mark.parametrize("kind", sorted(DIFFUSION.keys() - {"beam-3d", "topology", "power-law"}))
def test_few_iterations_on_each_scalar_kind(kind):
    assert iterations(*workload(kind, 0.02, seed=1)[:2]) <= 14


@pytest.mark.parametrize(
    ("kind", "without", "within"), [("beam-3d", 60, 20), ("topology", 200, 60)]
)
def test_elasticity_and_its_rigid_body_modes(kind, without, within):
    A, b, coordinates = workload(kind, 0.03, seed=2)
    plain, told = iterations(A, b), iterations(A, b, Multigrid(coordinates=coordinates))
    assert told <= within and 1.5 * told < plain <= without


def test_modes_take_the_place_of_the_constants(on):
    A, b, _ = poisson_2d(30)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], 900)
    A = (A * signs * signs[:, None]).tocsr()
    solution = on.solve(A, b, method="cg", M=Multigrid(modes=on.put(signs)), rtol=1e-8)
    assert relative_residual(A, on.get(solution.x), b) <= 1e-8
    assert solution.iterations <= 14 < iterations(A, b, Multigrid(modes=np.ones(900)))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"coordinates": np.ones((2, 10))}, "need transposing"),
        ({"coordinates": np.ones((9, 2))}, "for 18 unknowns, but A has 20 rows"),
        ({"coordinates": np.ones((10, 2, 1))}, "a vector or a table"),
        ({"coordinates": np.ones((10, 2)) * 1j}, "must be real"),
        ({"modes": np.ones((3, 20))}, "a row per unknown"),
        ({"modes": np.ones((20, 0))}, "a vector or a table"),
        ({"modes": np.full(20, np.nan)}, "modes is not finite"),
    ],
)
def test_wrong_coordinates_and_modes_are_named(given, words):
    with pytest.raises((ValueError, TypeError), match=words):
        ellipgpu.solve(laplacian(20), np.ones(20), M=Multigrid(**given))


@pytest.mark.parametrize("seed", range(3))
def test_the_cycle_is_positive_definite_for_thin_bars_in_a_void(kernels, seed, monkeypatch):
    monkeypatch.setattr(coarsening, "COARSEST", 20)
    young = np.where(np.random.default_rng(seed).random((14, 10)) < 0.1, 1, 1e-9)
    young[:, 4] = young[7] = 1
    A, coordinates = elastic_block(young)
    root = np.sqrt(A.diagonal())
    for M in ("amg", Multigrid(coordinates=coordinates)):
        inverse = matrix_of(A, M, kernels) * root * root[:, None]
        assert_allclose(inverse, inverse.T, atol=1e-6 * abs(inverse).max())
        assert np.linalg.eigvalsh(inverse + inverse.T).min() > 0


@pytest.mark.parametrize("M", ["jacobi", "chebyshev", "amg"])
@pytest.mark.parametrize("open_share", [0.3, 0.52, 0.9])
def test_singular_systems_with_many_components_and_empty_rows(kernels, M, open_share):
    rng = np.random.default_rng(0)
    edges = scipy.sparse.triu(poisson_2d(50).A, 1).tocoo()
    A = graph(edges.row, edges.col, 1.0 * (rng.random(edges.nnz) < open_share), np.zeros(2500))
    count = iterations(A.tocsr(), A @ rng.random(2500), M, kernels=kernels)
    assert M != "amg" or count <= 20


def test_coarsening_stops_where_hubs_would_fill_the_levels_in(monkeypatch):
    entries, store = [], hierarchy._store
    monkeypatch.setattr(
        hierarchy, "_store", lambda *a, **k: entries.append(a[1].size) or store(*a, **k)
    )
    A, b, _ = workload("power-law", 0.1)
    assert iterations(A, b) <= 60 and sum(entries) <= 4 * A.nnz


@pytest.mark.parametrize("way", ["classical", "nodal"])
def test_no_neighbour_of_a_hub_walks_a_long_row(way, monkeypatch):
    """Two joined hubs, each with a third of a grid. Otherwise the set-up would be quadratic."""
    n, edges = 3600, scipy.sparse.triu(poisson_2d(60).A, 1).tocoo()
    spokes = np.r_[np.arange(1200), np.arange(2450, n), n]
    hubs = np.r_[np.full(1200, n), np.full(1151, n + 1)]
    i, j = np.r_[edges.row, spokes], np.r_[edges.col, hubs]
    weights = np.r_[np.ones(edges.nnz), np.full(len(hubs), 1 if way == "classical" else 1e-3)]
    A = for_loops(graph(i, j, weights, np.full(n + 2, 1e-6)).tocsr())
    b, ones = A @ np.cos(np.arange(n + 2)), np.ones((n + 2, 1))
    assert iterations(A, b) <= 25
    block = Block.whole(A)
    if way == "classical":
        monkeypatch.setattr(coarsening, "SMALL", 1)
        coarsen, M = coarsening.Scalar(block, 2), "amg"
    else:
        coarsen = coarsening.Aggregation(block, 2, interleaved(n + 2, 1), ones)
        M = Multigrid(modes=ones)
    P = coarsen.prolongation(block, HostLevel.finest(block, 1e-16, 2)).matrix
    assert np.diff(P.indptr)[n:].tolist() == [1, 1]
    assert iterations(A, b, M) <= 25


@pytest.mark.parametrize("classical", [False, True])
def test_single_precision_holds_the_weights_and_a_constant_stays_one(classical, monkeypatch):
    monkeypatch.setattr(coarsening, "SMALL", classical)
    A = workload("mesh-2d", 0.01).A
    A = Block.whole(for_loops((A - scipy.sparse.diags_array(A.sum(axis=1))).tocsr()))
    P = coarsening.Scalar(A, 2).prolongation(A, HostLevel.finest(A, 1e-16, 2)).matrix
    assert (P.data.astype(np.float32) == P.data).all() and len(np.unique(P.data)) > 100
    assert (P.sum(axis=1) == 1).mean() > 0.99


@pytest.mark.parametrize("dtype", ["float32", "complex64", "complex128"])
@residuals_only
def test_other_precisions(kernels, dtype):
    A, b, _ = workload("image", 0.01)
    if dtype != "float32":
        skew = 0.001j * scipy.sparse.triu(A, 1)
        A = A + skew + skew.conj().T + 0.005 * scipy.sparse.diags_array(A.diagonal())
    A = A.astype(dtype)
    assert iterations(A, A @ b.astype(dtype), rtol=1e-4, kernels=kernels) <= 8


@pytest.mark.parametrize("kind", ["neighbours", "topology", "normalised", "bracket"])
def test_the_set_up_gives_the_same_bits_on_any_number_of_threads(kind, monkeypatch):
    (A, b, _), answers = workload(kind, 0.06), []
    for threads in (1, 2, 2, 5):
        monkeypatch.setattr(build, "thread_count", lambda _, threads=threads: threads)
        answers.append(ellipgpu.solve(A, b, M="amg", rtol=0.01, kernels="fused").x)
    assert_array_equal(answers[1:], [answers[0]] * 3)


def test_an_indefinite_matrix_is_blamed_and_not_our_cycle(kernels):
    A, b, _ = poisson_2d(40)
    for shift in (0.05, 1, 3):
        with pytest.warns(ConvergenceWarning):
            solution = ellipgpu.solve(
                A - shift * scipy.sparse.eye_array(1600), b, M="amg", kernels=kernels
            )
        assert solution.status is Status.NOT_POSITIVE_DEFINITE


def test_without_a_compiler_it_warns_and_smooths(monkeypatch):
    def fail(*_):
        raise CompileError("no compiler")

    monkeypatch.setattr(Loop, "bind", fail)
    with pytest.warns(RuntimeWarning, match="fewer levels"):
        assert iterations(*poisson_2d(40)[:2]) > 20


def test_it_needs_no_pyamg_and_shows_its_set_up():
    code = """
        import sys, ellipgpu
        assert ellipgpu.solve(*ellipgpu.problems.poisson_2d(40), M="amg", progress=True).converged
        assert "pyamg" not in sys.modules
    """
    shown = python(code, env={"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "150"}).stderr
    assert "multigrid: level 2 has" in shown
