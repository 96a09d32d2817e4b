"""Each step of multigrid's set-up, against a plain statement of it in NumPy and SciPy."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from bench.diffusion import elastic_block
from bench.kinds import workload
from ellipgpu.preconditioners.multigrid import (
    aggregation,
    filtered,
    galerkin,
    interpolation,
    prolongation,
    rows,
    splitting,
    strength,
    weights,
)
from ellipgpu.preconditioners.multigrid.level import HostLevel
from ellipgpu.preconditioners.multigrid.search.nodes import find_nodes
from ellipgpu.preconditioners.multigrid.spread import Block
from ellipgpu.problems import poisson_2d


@pytest.fixture(scope="module", params=["porous-3d", "tets-p2", "neighbours"])
def A(request):
    return workload(request.param, 500 / 400_000 * (4 if request.param == "tets-p2" else 1)).A


def strong(A):
    """Row i marks the unknowns on which i depends."""
    pull = np.maximum(-A.toarray(), 0)
    S = pull >= strength.THETA * pull.max(axis=1, keepdims=True)
    return S & (pull.sum(axis=1) > strength.SLIGHT * A.diagonal())[:, None]


def thresholds(A):
    return strength.thresholds(Block.whole(A), A.diagonal(), 2)


def pmis(S):
    ranks = np.random.default_rng(0).random(len(S)) + S.sum(axis=0)
    undecided, coarse = S.any(axis=0) & S.any(axis=1), np.zeros(len(S), bool)
    while undecided.any():
        rivals = np.where((S | S.T) & undecided, ranks, 0)
        coarse |= undecided & (ranks > rivals.max(axis=1))
        undecided &= ~coarse & ~(S & coarse).any(axis=1)
    return coarse


def test_strength(A):
    limits = thresholds(A)
    assert_array_equal(-A.toarray() >= limits[:, None], strong(A))


def test_splitting(A):
    coarse = splitting.coarse_unknowns(Block.whole(A), thresholds(A), 2)
    assert_array_equal(coarse, pmis(strong(A)))
    assert 0.05 < coarse.mean() < 0.6


def test_interpolation(A):
    S, a = strong(A), A.toarray()
    coarse = pmis(S)
    C, F = a * (S & coarse), a * (S & ~coarse & S.any(axis=1))
    shares = np.divide(F, a + C.sum(axis=1), out=np.zeros_like(a), where=F != 0)
    numerators = -(C + shares @ C)[:, coarse]
    divisors = (a * ~S).sum(axis=1) + (shares * a).sum(axis=1)

    limits = thresholds(A)
    P = interpolation.interpolation(Block.whole(A), limits, coarse, 2).matrix.toarray()
    assert_array_equal(P[coarse], np.eye(coarse.sum()))
    assert_truncated(P[~coarse], numerators[~coarse], divisors[~coarse])


def assert_truncated(P, numerators, divisors):
    for found, row, divisor in zip(P, numerators, divisors, strict=True):
        # Which of two equal weights is kept is left open.
        largest = np.sort(row)[::-1][: weights.MOST_WEIGHTS]
        largest = largest[largest > weights.SMALL_WEIGHT * row.max()]
        assert_allclose(np.sort(row[found != 0])[::-1], largest)
        if len(largest):
            factor = row.sum() / largest.sum() / max(divisor, row.sum() / 2)
            assert_allclose(found[found != 0], factor * row[found != 0], rtol=0, atol=weights.UNIT)


def greedy_cores(S):
    core = np.full(len(S), -1)
    for i, neighbours in enumerate(S):
        if core[i] < 0 and neighbours.any() and (core[neighbours] < 0).all():
            core[i] = core[neighbours] = core.max() + 1
    return core


def test_a_scalar_problems_aggregates(A):
    S, pull = strong(A), np.maximum(-A.toarray(), 0)
    core = greedy_cores(S & S.T)
    to_cores = pull * (S & (core >= 0))
    expected = np.where((core < 0) & to_cores.any(axis=1), core[to_cores.argmax(axis=1)], core)
    aggregate, coarse = aggregation.aggregates(Block.whole(A), thresholds(A), 2)
    assert_array_equal(aggregate[expected >= 0], expected[expected >= 0])
    assert_array_equal(aggregate >= 0, S.any(axis=1))
    assert_array_equal(np.unique(aggregate[aggregate >= 0]), np.arange(coarse.total))
    # Each of the rest is with one on which it depends, or has founded an aggregate.
    together = (S & (aggregate == aggregate[:, None])).any(axis=1)
    assert (together | (aggregate > core.max()))[(expected < 0) & (aggregate >= 0)].all()


def test_the_jacobi_step_on_a_scalar_problems_aggregates(A):
    limits, pull = thresholds(A), -A.toarray() * strong(A)
    found = aggregation.aggregates(Block.whole(A), limits, 2)
    T = found.of_row[:, None] == np.arange(found.coarse.total)
    divisors = (pull.sum(axis=1) + np.maximum(A.sum(axis=1), 0)) / filtered.OMEGA
    numerators = pull @ T + (1 - filtered.OMEGA) * divisors[:, None] * T
    P = filtered.smoothed_indicators(Block.whole(A), limits, found, 2).matrix
    assert_truncated(P.toarray(), numerators, divisors)


def triple_product(R, A, P, threads, most=np.inf):
    return galerkin.galerkin_product(R, Block.whole(A), Block.whole(P), threads, most).matrix


def test_the_pattern_of_a_product_does_not_depend_on_its_values():
    """An update relies on that. Sums that cancel, and zeros of either sign, are entries too."""
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((300, 300), density=0.02, rng=rng, format="csr")
    expected = triple_product(A, A, A, 1)
    A.data = rng.choice([-1.0, -0.0, 0.0, 1.0], A.nnz)
    found = triple_product(A, A, A, 1)
    assert_array_equal(found.indices, expected.indices)
    assert_array_equal(found.toarray(), (A @ A @ A).toarray())


@pytest.mark.parametrize("threads", [1, 3])
def test_the_triple_product_when_the_sample_of_rows_misleads(threads):
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((3000, 3000), density=0.002, rng=rng, format="csr")
    P = scipy.sparse.random_array((3000, 1500), density=0.002, rng=rng, format="csr")
    R = scipy.sparse.csr_array(P.T * (np.arange(1500) % rows.SAMPLE > 0)[:, None])
    R.eliminate_zeros()
    assert abs(triple_product(R, A, P, threads) - R @ A @ P).max() < 1e-14
    with pytest.raises(rows.TooDense):
        triple_product(R, A, P, threads, most=(R @ A @ P).nnz - 1)


def test_renumbering(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    assert_array_equal(rows.permuted(A, order, 2).toarray(), A[order][:, order].toarray())


def test_the_smoothers_diagonal_bounds_the_spectrum(A):
    root = np.sqrt(HostLevel.finest(Block.whole(A), 1e-16, 2).D)
    assert 0.5 < np.linalg.eigvalsh(A.toarray() * root * root[:, None]).max() <= 1 + 1e-12


def test_aggregation_and_its_prolongation():
    rng = np.random.default_rng(0)
    A = rows.for_loops(elastic_block(rng.uniform(1, 100, (12, 9)))[0])
    n, a, diagonal = A.shape[0], A.toarray(), A.diagonal()
    node = np.arange(n, dtype=np.int32) // 2
    squares = (a**2 / diagonal / diagonal[:, None]).reshape(n // 2, 2, -1, 2).sum(axis=(1, 3))
    np.fill_diagonal(squares, 0)
    scale = aggregation.THETA * np.sqrt(squares.max(axis=1))
    core = greedy_cores(squares > np.outer(scale, scale))
    expected = np.where(core < 0, core[np.argmax(squares * (core >= 0), axis=1)], core)
    aggregate, coarse = aggregation.nodal_aggregates(Block.whole(A), diagonal, node, 2)
    assert_array_equal(aggregate, expected)

    modes = rng.random((n, 3))
    level, of_rows = HostLevel.finest(Block.whole(A), 1e-16, 2), (aggregate[node], coarse)
    tentative, coarse_modes = prolongation.tentative(of_rows, level.unknowns, modes, 2)
    T = tentative.matrix
    assert_allclose((T.T @ T).toarray(), np.eye(3 * coarse.total), atol=1e-12)
    assert_allclose(T @ coarse_modes, modes)
    steps = prolongation.OMEGA * np.sqrt(level.D / (2 * diagonal))
    P = prolongation.smoothed(level, level.block, tentative, 2, np.inf).matrix
    assert_allclose(P.toarray(), (np.eye(n) - steps[:, None] * a) @ T.toarray(), atol=1e-13)


@pytest.mark.parametrize("cells", [(14, 9), (6, 5, 5)])
def test_nodes_are_found_with_zeros_dropped_and_in_either_layout(cells):
    A, d = elastic_block(np.ones(cells))[0], len(cells)
    A.data[abs(A.data) < 1e-12] = 0
    A.eliminate_zeros()
    unknowns = np.arange(A.shape[0])
    for order in (unknowns, unknowns.reshape(-1, d).T.ravel()):
        nodes = find_nodes(Block.whole(A[order][:, order]))
        assert_array_equal(nodes.node, order // d)
        assert_array_equal(nodes.component, order % d)


def test_a_scalar_problem_has_no_nodes(A):
    assert find_nodes(Block.whole(A)) is None


def test_a_hub_keeps_its_largest_weights():
    """Its row meets every aggregate, and so many more than are compared at a time."""
    spokes = 1e-3 * np.random.default_rng(0).uniform(0.5, 1, (1, 900))
    grid = poisson_2d(30).A + scipy.sparse.diags_array(spokes[0])
    A = scipy.sparse.block_array([[grid, -spokes.T], [-spokes, [[spokes.sum()]]]], format="csr")
    test_the_jacobi_step_on_a_scalar_problems_aggregates(rows.for_loops(A))
