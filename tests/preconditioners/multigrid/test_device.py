"""The device's set-up, run on NumPy and SciPy. tests/gpu/test_multigrid.py runs it on CuPy."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components

import ellipgpu
from bench.gpu import SCALAR, set_up_by_arrays
from bench.kinds import workload
from bench.parts import graph
from ellipgpu import Multigrid
from ellipgpu.operators import Sparse
from ellipgpu.preconditioners.multigrid.device import build
from ellipgpu.preconditioners.multigrid.device.aggregation import cores, strength
from ellipgpu.preconditioners.multigrid.device.algebra import Compressed, stacked
from ellipgpu.preconditioners.multigrid.device.level import DeviceLevel
from ellipgpu.preconditioners.multigrid.device.prolongation import prolongation
from ellipgpu.preconditioners.multigrid.search.nodes import find_nodes, may_have_nodes
from ellipgpu.preconditioners.multigrid.spread import Block
from ellipgpu.problems import poisson_2d
from tests.helpers import laplacian, relative_residual
from tests.inside import matrix_of, stored

from .test_solves import iterations


@pytest.fixture
def steps(monkeypatch):
    """Let the device's set-up take small matrices too, and list the rows of what it coarsens."""
    sizes, coarser = [], DeviceLevel.coarser

    def recorded(level, *arguments, **settings):
        sizes.append(level.A.shape[0])
        return coarser(level, *arguments, **settings)

    monkeypatch.setattr(DeviceLevel, "coarser", recorded)
    monkeypatch.setattr(build, "FEWEST", 0)
    with set_up_by_arrays(True):
        yield sizes


def count(A, b, **settings):
    return iterations(A, b, kernels="portable", xtol=np.inf, **settings)


def percolating(side, open_share, seed=0):
    """A singular Laplacian with many components, and empty rows."""
    edges = scipy.sparse.triu(poisson_2d(side).A, 1).tocoo()
    is_open = np.random.default_rng(seed).random(edges.nnz) < open_share
    return graph(edges.row, edges.col, 1.0 * is_open, np.zeros(side**2)).tocsr()


def with_hubs(side, weight):
    n, edges = side**2, scipy.sparse.triu(poisson_2d(side).A, 1).tocoo()
    spokes = np.arange(0, n, 2)
    i, j = np.r_[edges.row, spokes], np.r_[edges.col, n + (spokes > n // 2)]
    weights = np.r_[np.ones(edges.nnz), np.full(len(spokes), weight)]
    return graph(i, j, weights, np.full(n + 2, 1e-6)).tocsr()


@pytest.mark.parametrize("seed", range(5))
def test_the_algebra_agrees_with_dense_matrices(seed):
    rng = np.random.default_rng(seed)
    A, B = (rng.random(shape) * (rng.random(shape) < 0.1) for shape in ((40, 30), (30, 20)))
    A[rng.integers(40, size=9)], A[7 * seed], A[-1] = 0, 1, 0
    left, right = (Compressed.of(scipy.sparse.csr_array(dense)) for dense in (A, B))
    assert_allclose(left.sums(left.data), A.sum(axis=1))
    assert_array_equal(left.maxima(left.data), A.max(axis=1))
    assert_array_equal(left.where(left.data > 0.5).matrix.toarray(), A * (A > 0.5))
    first = left.where(left.first(left.data > 0.5, 2)).matrix.toarray()
    assert_array_equal(first, A * (A > 0.5) * (np.cumsum(A > 0.5, axis=1) <= 2))
    blocks = list(left.blocks(right, terms=25))
    assert_allclose(stacked([rows @ right for rows in blocks]).matrix.toarray(), A @ B)
    for rows in blocks:  # only a block's last row may pass the bound
        assert right.lengths()[rows.indices[: rows.indptr[-2]]].sum() < 25
    assert len(blocks) > 2


@pytest.mark.parametrize("kind", ["poisson-3d", "anisotropic", "mesh-2d", "porous-3d"])
def test_cores_are_connected_and_within_two_steps_of_every_row(kind):
    A = workload(kind, 0.005).A
    strong, mutual = strength(Compressed.of(A), A.diagonal())
    core, total = cores(strong, mutual)
    assert set(core) == set(range(-1, total)) and total < 0.4 * len(core)
    inside = core[mutual.rows()]
    links = mutual.where((inside >= 0) & (inside == core[mutual.indices])).matrix
    assert connected_components(links)[0] == total + np.count_nonzero(core < 0)
    step = abs(strong.matrix)
    assert_array_equal(step @ (step @ (core >= 0)) > 0, strong.lengths() > 0)


@pytest.mark.parametrize("dtype", ["f", "d"])
def test_single_precision_holds_the_weights_and_the_coarse_matrix_is_galerkins(dtype):
    A = percolating(40, 0.9).astype(dtype)
    level = DeviceLevel.finest(A, A.diagonal(), np.finfo(dtype).eps)
    P = prolongation(level.entries, level.diagonal, terms=1000)
    assert P.data.dtype == dtype and (P.data.astype("f") == P.data).all() and P.data.min() > 0
    sums = P.matrix.astype(float).sum(axis=1)
    assert_allclose(sums, A.diagonal() > 0, rtol=0, atol=0 if dtype == "d" else 3e-7)
    dense = P.matrix.toarray().astype(float)
    RAP = level.coarser(P.T, P, terms=1000, most=np.inf).A.toarray()
    assert_allclose(RAP, dense.T @ A @ dense, atol=50 * np.finfo(dtype).eps)


def test_coarsening_stops_where_a_level_would_outgrow_A(steps):
    A, b, _ = workload("power-law", 0.05)
    assert count(A, b) <= 40 and steps == [len(b)] and len(stored(A, "amg").M.levels) == 1


@pytest.mark.parametrize("kind", [kind for kind in SCALAR if kind != "power-law"])
def test_iterations_and_entries_are_near_the_hosts(steps, kind):
    A, b, _ = workload(kind, 0.03, seed=1)
    found = count(A, b)
    assert steps[0] == len(b)
    levels = stored(A, "amg").M.levels
    assert sum(level.entries for level in levels) <= 2 * A.nnz
    with set_up_by_arrays(False):
        assert found <= 1.5 * count(A, b)


def test_every_run_gives_the_same_bits(steps):
    A, b, _ = workload("mesh-2d", 0.02)
    first, second = (ellipgpu.solve(A, b, M="amg", kernels="portable").x for _ in range(2))
    assert_array_equal(first, second)


def test_the_cycle_is_positive_definite(steps):
    A = workload("porous-3d", 0.002).A
    inverse = matrix_of(A, "amg") * np.sqrt(np.outer(A.diagonal(), A.diagonal()))
    assert_allclose(inverse, inverse.T, atol=1e-9 * abs(inverse).max())
    assert steps and np.linalg.eigvalsh(inverse).min() > 0


@pytest.mark.parametrize(("dtype", "rtol"), [("d", 1e-8), ("f", 1e-4)])
@pytest.mark.parametrize("open_share", [0.3, 0.52, 0.9, 1])
def test_singular_systems_with_many_components_and_empty_rows(steps, open_share, dtype, rtol):
    A = percolating(120, open_share).astype(dtype)
    b = A @ np.random.default_rng(0).random(120**2).astype(dtype)
    assert count(A, b, rtol=rtol) <= 20 and steps


@pytest.mark.parametrize("weight", [1e-3, 1, 30])
def test_dense_rows(steps, weight):
    A = with_hubs(100, weight)
    assert count(A, A @ np.cos(range(A.shape[0]))) <= 25 and steps
    assert sum(level.entries for level in stored(A, "amg").M.levels) <= 2 * A.nnz


def test_a_chain(steps):
    assert count(laplacian(20_000), np.cos(range(20_000))) <= 16 and len(steps) == 3


def test_a_matrix_with_no_strong_coupling_is_smoothed(steps):
    A = (poisson_2d(40).A + 100 * scipy.sparse.eye_array(1600)).tocsr()
    assert count(A, np.ones(1600)) <= 14 and len(stored(A, "amg").M.levels) == 1


@pytest.mark.parametrize("kind", ["topology", "beam-3d", "normalised", "effects", "eddy", "modes"])
def test_the_host_keeps_what_is_not_like_a_laplacian(steps, kind):
    A, b, _ = workload("image" if kind == "modes" else kind, 0.02)
    M = Multigrid(modes=np.ones(len(b))) if kind == "modes" else "amg"
    found = count(A, b, M=M, rtol=1e-6)
    with set_up_by_arrays(False):
        assert found == count(A, b, M=M, rtol=1e-6) and not steps


@pytest.mark.parametrize("kind", ["tets-p2", "mesh-2d", "topology", "bracket", "poses", "cloth"])
def test_a_few_rows_tell_whether_there_are_nodes(kind):
    A = Sparse(workload(kind, 0.01).A, "A")
    assert may_have_nodes(A) == (find_nodes(Block.of(A)) is not None)


def test_an_update_keeps_P_until_the_matrix_needs_the_host(steps, monkeypatch):
    A, b, _ = workload("image", 0.03)
    solver = ellipgpu.Solver(A, method="cg", M="amg", kernels="portable")
    sizes = steps.copy()
    monkeypatch.setattr(build, "prolongation", None)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(b))
    heavier = (3 * A + scipy.sparse.diags_array(np.linspace(0, 0.01, len(b)))).tocsr()
    for changed, repeats in ((heavier, 2), ((A * signs * signs[:, None]).tocsr(), 2), (A, 2)):
        solver.update(changed)
        solution = solver.solve(b, rtol=1e-8)
        assert relative_residual(changed, solution.x, b) <= 1e-8 and solution.iterations <= 16
        assert steps == repeats * sizes
