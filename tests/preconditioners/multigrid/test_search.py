"""Multigrid finds a near-null space by itself: a vector's signs and sizes, and uneven nodes."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import ellipgpu
from bench.diffusion import elastic_block, finite_volumes
from bench.kinds import workload
from bench.parts import smooth_noise
from ellipgpu import Multigrid
from ellipgpu.preconditioners.multigrid.level import HostLevel
from ellipgpu.preconditioners.multigrid.rows import for_loops
from ellipgpu.preconditioners.multigrid.search import near_null
from ellipgpu.preconditioners.multigrid.search.nodes import find_nodes
from ellipgpu.preconditioners.multigrid.search.signs import tree_signs
from ellipgpu.preconditioners.multigrid.search.sizes import positive_vector
from ellipgpu.preconditioners.multigrid.spread import Block
from ellipgpu.problems import poisson_2d
from tests.helpers import relative_residual, residuals_only
from tests.inside import matrix_of

from .test_solves import iterations

EPS = np.finfo(float).eps


def rescaled(A, scale):
    B = A.tocoo()
    return scipy.sparse.csr_array((B.data * (scale[B.row] * scale[B.col]), B.coords), A.shape)


def random_scale(n, how, seed=0):
    rng = np.random.default_rng(seed)
    sizes, signs = 10 ** rng.uniform(-2, 2, n), rng.choice([-1.0, 1.0], n)
    return {"sizes": sizes, "signs": signs, "both": sizes * signs}[how]


def level(A):
    return HostLevel.finest(Block.whole(for_loops(A)), EPS, 2)


def noise(A):
    return np.random.default_rng(1).standard_normal(A.shape[0]) * np.sqrt(A.diagonal())


@pytest.mark.parametrize("kind", ["normalised", "effects"])
@residuals_only
def test_graphs_whose_null_vector_is_not_constant(kind):
    assert iterations(*workload(kind, 0.1)[:2]) <= 20


@pytest.mark.parametrize("how", ["sizes", "signs", "both"])
@pytest.mark.parametrize("kind", ["poisson-3d", "anisotropic", "mesh-2d", "tets-p2", "image"])
@residuals_only
def test_diffusion_with_its_unknowns_rescaled(kind, how):
    A = workload(kind, 0.03).A
    A = rescaled(A, random_scale(A.shape[0], how))
    assert iterations(A, noise(A)) <= 20


@pytest.mark.parametrize("medium", ["layers", "inclusions", "one interface", "noise"])
@residuals_only
def test_high_contrast_with_a_unit_diagonal(medium):
    rng = np.random.default_rng(0)
    logarithm = {
        "layers": lambda: 3 * smooth_noise(rng, (35, 35, 35), (3, 3, 1)),
        "inclusions": lambda: 14 * (smooth_noise(rng, (35, 35, 35), 1) > 0.9),
        "one interface": lambda: 14 * (np.hypot(*np.mgrid[-100:100, -100:100]) < 30),
        "noise": lambda: 3 * rng.standard_normal((200, 200)),
    }[medium]()
    A = finite_volumes(np.exp(logarithm)).tocsr()
    A = rescaled(A, A.diagonal() ** -0.5)
    assert iterations(A, noise(A)) <= 30


def test_a_rescaled_matrix_on_every_back_end(on):
    A = rescaled(poisson_2d(40).A, random_scale(1600, "both"))
    solution = on.solve(A, b := noise(A), method="cg", M="amg", rtol=1e-8)
    assert relative_residual(A, on.get(solution.x), b) <= 1e-8 and solution.iterations <= 14


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@residuals_only
def test_a_rescaled_matrix_in_other_precisions(kernels, dtype):
    A = rescaled(poisson_2d(50).A, np.sqrt(random_scale(2500, "sizes"))).astype(dtype)
    if dtype == "complex128":
        skew = 1e-4j * scipy.sparse.triu(A, 1)
        A = A + skew + skew.conj().T
    assert iterations(A, A @ np.ones(2500, dtype), rtol=1e-4, kernels=kernels) <= 8


@pytest.mark.parametrize("side", [8, 25])
def test_the_rescaled_cycle_is_definite_and_near_the_inverse(kernels, side):
    """The smaller matrix is inverted, with no coarse level."""
    scale = random_scale(side**2, "both")
    A = rescaled(poisson_2d(side).A, scale)
    M = matrix_of(A, "amg", kernels) * scale * scale[:, None]
    assert_allclose(M, M.T, atol=1e-6 * abs(M).max())
    eigenvalues = np.linalg.eigvals(M @ poisson_2d(side).A).real
    assert eigenvalues.min() > 0.4 and eigenvalues.max() < 1 + 1e-5


@residuals_only
def test_an_update_follows_the_scale_as_it_comes_changes_and_goes(kernels):
    K = workload("mesh-2d", 0.03).A
    solver = ellipgpu.Solver(K, method="cg", M="amg", kernels=kernels)
    scales = (random_scale(K.shape[0], "both", seed) for seed in range(2))
    for A in (*(rescaled(K, scale) for scale in scales), K):
        solver.update(A)
        solution = solver.solve(b := noise(A), rtol=1e-8)
        assert relative_residual(A, solution.x, b) <= 1e-8 and solution.iterations <= 16


@residuals_only
def test_a_singular_part_beside_parts_that_decay():
    N = workload("normalised", 0.02).A
    eye = scipy.sparse.eye_array(N.shape[0])
    W = (eye - N) / 0.9999
    A = scipy.sparse.block_diag([eye - share * W for share in (1, 0.999, 0.9)], "csr")
    assert iterations(A, A @ noise(A)) <= 20


@pytest.mark.parametrize(
    "kind", ["poisson-2d", "heat-step", "porous-3d", "mesh-2d", "tets-p2", "neighbours", "quartic"]
)
def test_nothing_is_sought_where_the_constants_serve(kind, monkeypatch):
    for search in ("tree_signs", "positive_vector"):
        monkeypatch.setattr(near_null, search, lambda *_, **__: pytest.fail("it searched"))
    assert near_null.like_a_laplacian(level(workload(kind, 0.05).A), EPS).scale is None


def test_the_signs_are_found_in_each_component():
    K = scipy.sparse.block_diag([workload(kind, 0.01).A for kind in ("image", "tets-p2")], "csr")
    A = rescaled(K, scale := random_scale(K.shape[0], "both"))
    ratios = tree_signs(level(A)) * np.sign(scale)
    i, j = K.nonzero()
    assert_array_equal(ratios[i], ratios[j])


def test_the_sizes_are_those_of_the_null_vector():
    K = finite_volumes(np.exp(2 * smooth_noise(np.random.default_rng(0), (60, 60), 2))).tocsr()
    K = K - scipy.sparse.diags_array(K.sum(axis=1))
    root = np.sqrt(K.diagonal())
    ratios = positive_vector(level(rescaled(K, 1 / root)), 1e-30) / root
    i, j = K.nonzero()
    assert (root[i] / root[j]).max() > 3 and (ratios[i] / ratios[j]).max() < 1.3


def on_rollers(cells, zeros):
    """Return a block's A and which of its unknowns are free: two faces roll, and one is pinned."""
    K, points = elastic_block(np.ones(cells))
    if zeros == "dropped":
        K.data[abs(K.data) < 1e-12] = 0
        K.eliminate_zeros()
    free = (points > 0).ravel()
    free[len(free) // 2 + 1] = False
    return K, points, free


@pytest.mark.parametrize("zeros", ["kept", "dropped"])
@pytest.mark.parametrize("cells", [(60, 40), (20, 10, 10)])
def test_rollers_condensed_out_cost_few_iterations(cells, zeros):
    K, _, free = on_rollers(cells, zeros)
    A, d = K[free][:, free], len(cells)
    nodes, unknowns = find_nodes(Block.whole(for_loops(A))), np.flatnonzero(free)
    assert np.mean(nodes.component != unknowns % d) < 0.01
    assert np.mean(np.diff(nodes.node) != np.diff(unknowns // d)) < 0.01
    with_rows = rescaled(K, 1.0 * free) + scipy.sparse.diags_array(1.0 * ~free)
    b = noise(K) * free
    assert iterations(A, b[free]) <= 1.3 * iterations(with_rows, b)


def test_rigid_body_modes_for_condensed_rollers():
    K, points, free = on_rollers((20, 10, 10), "dropped")
    modes = [np.tile(axis, len(points)) for axis in np.eye(3)]
    modes += [np.cross(axis, points).ravel() for axis in np.eye(3)]
    A = K[free][:, free]
    assert iterations(A, noise(A), Multigrid(modes=np.column_stack(modes)[free])) <= 14


def test_quadratic_triangles_on_rollers():
    assert iterations(*workload("bracket", 0.05)[:2]) <= 60


@pytest.mark.parametrize("seed", range(8))
def test_random_signs_on_a_grid_are_not_taken_for_nodes(seed):
    """Two neighbours in a line then cancel in half of the rows."""
    A = rescaled(poisson_2d(60).A, random_scale(3600, "signs", seed))
    assert find_nodes(Block.whole(for_loops(A))) is None
