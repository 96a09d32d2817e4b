"""Each step of the sparse factorisation, against dense elimination."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

from ellipgpu.backends.formats.csr import Csr
from ellipgpu.preconditioners.cholesky import factorise as numeric
from ellipgpu.preconditioners.cholesky import schedule
from ellipgpu.preconditioners.cholesky.analysis import Analysis, Counts
from ellipgpu.preconditioners.cholesky.coarsen import Weighted
from ellipgpu.preconditioners.cholesky.dissection import nested_dissection
from ellipgpu.preconditioners.cholesky.factor import SupernodalFactor
from ellipgpu.preconditioners.cholesky.graph import compressed_graph
from ellipgpu.preconditioners.cholesky.minimum_degree import minimum_degree
from ellipgpu.preconditioners.cholesky.separator import LEFT, RIGHT, SEPARATOR, separator
from ellipgpu.preconditioners.cholesky.simplicial import simplicial_factor
from ellipgpu.preconditioners.cholesky.tree import elimination_tree
from ellipgpu.problems import poisson_2d, poisson_3d
from tests.helpers import gaussian
from tests.preconditioners.cholesky import patterns

from .patterns import PATTERNS, definite, untidy

each_pattern = pytest.mark.parametrize("pattern", PATTERNS)


def matrices(pattern, dtype=float, sizes=(1, 2, 7, 40, 150, 450)):
    for seed, n in enumerate(sizes):
        rng = np.random.default_rng(seed)
        yield rng, definite(pattern, rng, n, dtype)


def stored(A):
    """Where A or its transpose stores an entry, or the diagonal lies."""
    mask = np.eye(A.shape[0], dtype=bool)
    mask[np.arange(A.shape[0]).repeat(np.diff(A.indptr)), A.indices] = True
    return mask | mask.T


def filled(mask):
    """L's pattern."""
    L = np.tril(mask)
    for j in range(len(L)):
        rows = j + np.flatnonzero(L[j:, j])
        L[np.ix_(rows, rows)] = True
    return np.tril(L)


def adjacency(graph):
    parts = (np.ones(graph.edges, int), graph.neighbours[: graph.edges], graph.start)
    return scipy.sparse.csr_array(parts, (graph.size, graph.size))


def unpacked(panels, values):
    L = np.zeros((panels.first[-1],) * 2, values.dtype)
    for p, height in enumerate(panels.height):
        rows = panels.rows[panels.row_start[p] :][:height]
        panel = values[panels.offset[p] : panels.offset[p + 1]].reshape(-1, height).T
        L[rows, panels.first[p] : panels.first[p + 1]] = np.tril(panel)
    return L


def factorised(A, symbolic, dtype, diagonal=1.0, report=lambda _: None):
    scale = 1 / np.sqrt(A.diagonal().real[symbolic.order].astype(float))
    scaled = numeric.Scaled(
        Csr.of(A), symbolic.order, symbolic.position, scale, np.full(len(scale), diagonal)
    )
    return numeric.factorise(symbolic, scaled, np.dtype(dtype), report), scale


@pytest.fixture
def finely_shared(monkeypatch):
    """Even a small factor is shared among the threads, and made in several rounds."""
    monkeypatch.setattr(schedule, "SMALL", 0)
    monkeypatch.setattr(schedule, "LEAST_TASK", 1e4)
    monkeypatch.setattr(numeric, "ROUND", 1e5)


@each_pattern
@pytest.mark.parametrize("tidy", [True, False])
def test_the_graph_is_that_of_A_with_twins_merged(pattern, tidy):
    for rng, A in matrices(pattern):
        A = A if tidy else untidy(A, rng)
        (graph, node), mask = compressed_graph(Csr.of(A), 2), stored(A)
        edges = adjacency(graph).toarray()
        assert edges.max() <= 1 and not edges.diagonal().any()
        assert_array_equal((edges + np.eye(graph.size))[node][:, node], mask)
        assert_array_equal(graph.weight, np.bincount(node))
        assert not tidy or graph.size == len(np.unique(mask, axis=0))


@each_pattern
def test_the_tree_and_its_counts_for_any_order(pattern):
    for rng, A in matrices(pattern):
        graph, node = compressed_graph(Csr.of(A), 1)
        order = rng.permutation(graph.size).astype(np.int32)
        tree = elimination_tree(graph, order)
        asked, got = (np.argsort(np.argsort(o)[node], kind="stable") for o in (order, tree.order))
        L = filled(stored(A)[got][:, got])
        lengths, first = L.sum(axis=0), np.r_[0, tree.width.cumsum()]
        assert Counts.of(tree) == pytest.approx((len(L), L.sum(), (lengths**2).sum()), rel=1e-12)
        assert L.sum() == filled(stored(A)[asked][:, asked]).sum()
        assert_array_equal(tree.height, lengths[first[:-1]])
        for step, end in enumerate(first[1:]):
            below = end + np.flatnonzero(L[end:, end - 1])
            assert tree.parent[step] == (first.searchsorted(below[0]) if len(below) else -1)


def exact_minimum_degree(mask):
    """The entries of L under the method that ours approximates."""
    mask, entries = mask.copy(), 0
    for _ in range(len(mask)):
        pivot = np.where(mask.diagonal(), mask.sum(axis=1), len(mask) + 1).argmin()
        rows = np.flatnonzero(mask[pivot])
        mask[np.ix_(rows, rows)] = True
        mask[pivot] = mask[:, pivot] = False
        entries += len(rows)
    return entries


@each_pattern
def test_minimum_degree_fills_about_as_the_exact_method_does(pattern):
    for _, A in matrices(pattern, sizes=(1, 3, 30, 100, 200, 300, 400)):
        graph, _ = compressed_graph(Csr.of(A), 1)
        order = minimum_degree(graph)
        assert sorted(order) == list(range(graph.size))
        entries = elimination_tree(graph, order).entries().sum()
        assert entries <= 1.15 * exact_minimum_degree(stored(A))


@pytest.mark.parametrize("count", [1, 8, 60])
def test_hubs_and_dense_rows_add_no_fill_beyond_their_own(count):
    rng, n = np.random.default_rng(count), 20_000
    heads = n - count + rng.integers(count, size=n)
    spokes = scipy.sparse.csr_array((np.ones(n), (np.arange(n), heads)), (n, n))
    A = (spokes + spokes.T + scipy.sparse.eye_array(n)).tocsr()
    assert Analysis(Csr.of(A), 2).counts.entries <= 2 * n + count**2


@each_pattern
def test_a_separator_separates_and_dissection_is_an_order(pattern):
    for _, A in matrices(pattern, sizes=(250, 700, 1500)):
        graph, _ = compressed_graph(Csr.of(A), 1)
        side = separator(Weighted(graph, np.ones(graph.edges, np.int32)))
        assert set(side) <= {LEFT, RIGHT, SEPARATOR}
        assert not adjacency(graph)[side == LEFT][:, side == RIGHT].nnz
        order = nested_dissection(graph, 2)
        assert sorted(order) == list(range(graph.size))
        assert_array_equal(order, nested_dissection(graph, 1))


@pytest.mark.parametrize(("A", "plane"), [(poisson_2d(90).A, 90), (poisson_3d(24).A, 24**2)])
def test_a_grid_is_cut_about_as_a_plane_cuts_it(A, plane):
    graph, _ = compressed_graph(Csr.of(A), 1)
    side = separator(Weighted(graph, np.ones(graph.edges, np.int32)))
    left, right, between = (np.count_nonzero(side == s) for s in (LEFT, RIGHT, SEPARATOR))
    assert between <= 1.2 * plane and min(left, right) > graph.size / 4


def test_dissection_is_kept_only_where_it_counts_less():
    cube = Analysis(Csr.of(poisson_3d(30).A), 2)
    path = Analysis(Csr.of(definite(patterns.forest, np.random.default_rng(0), 5000)), 2)
    before = cube.counts, path.counts
    assert not path.dissection_pays(100) and cube.dissection_pays(100)
    cube.dissect(), path.dissect()
    assert cube.counts.flops < 0.6 * before[0].flops and path.counts == before[1]


@each_pattern
@pytest.mark.parametrize("threads", [1, 2, 5])
def test_the_panels_hold_the_factor_and_few_zeros(pattern, threads, finely_shared):
    for _, A in matrices(pattern):
        symbolic = Analysis(Csr.of(A), threads).symbolic()
        order, panels = symbolic.order, symbolic.panels
        assert_array_equal(symbolic.position[order], np.arange(len(order)))
        L, room = filled(stored(A)[order][:, order]), unpacked(panels, np.ones(panels.offset[-1]))
        assert room[L].all() and L.sum() == symbolic.counts.entries
        assert room.sum() <= 1.1 * L.sum() + 16 * len(panels.height)


@each_pattern
@pytest.mark.parametrize("dtype", ["d", "D"])
def test_the_simplicial_factor_and_its_solves(pattern, dtype):
    for k, (rng, A) in enumerate(matrices(pattern, dtype)):
        A = untidy(A, rng) if k % 2 else A
        symbolic, whole = Analysis(Csr.of(A), 1).simplicial(), A.toarray()
        order = symbolic.order
        scale = 1 / np.sqrt(whole.diagonal().real[order])
        scaled = numeric.Scaled(Csr.of(A), order, symbolic.position, scale, np.ones(len(scale)))
        factor = simplicial_factor(symbolic, scaled, A.dtype)
        start, end, rows, values, reciprocals, n = factor.L
        assert start[-1] + n == symbolic.counts.entries and np.all(end[:-1] <= start[1:])
        L = np.diag(1 / reciprocals).astype(A.dtype)
        for j in range(n):
            L[rows[start[j] : end[j]], j] = values[start[j] : end[j]]
        expected = np.linalg.cholesky(whole[order][:, order] * scale * scale[:, None])
        assert_allclose(L, expected, atol=1e-12)
        for shape in ((), (1,), (3,), (0,)):
            b = gaussian(rng, (n, *shape), A.dtype)
            x = np.linalg.solve(whole, b)
            assert_allclose(factor.solve(b), x, atol=1e-10 * abs(x).max(initial=0))
        least = np.linalg.eigvalsh(expected @ expected.conj().T)[0]
        for diagonal in (1 - 1.01 * least, np.nan):
            assert (
                simplicial_factor(
                    symbolic, scaled._replace(diagonal=np.full(len(scale), diagonal)), A.dtype
                )
                is None
            )


@each_pattern
@pytest.mark.parametrize("dtypes", ["dd", "df", "ff", "fd", "DD", "DF"])
def test_the_factor_and_its_solves(pattern, dtypes, finely_shared):
    given, precision = dtypes
    tolerance, double = 2000 * np.finfo(precision).eps, np.promote_types(given, float)
    for threads, (rng, A) in enumerate(matrices(pattern, given)):
        A = untidy(A, rng) if threads % 2 else A
        symbolic = Analysis(Csr.of(A), 1 + threads % 4).symbolic()
        values, scale = factorised(A, symbolic, precision)
        order, L = symbolic.order, unpacked(symbolic.panels, values).astype(double)
        expected = np.linalg.cholesky(A.toarray()[order][:, order] * scale * scale[:, None])
        assert values.dtype == precision
        assert_allclose(L, expected, atol=tolerance)

        # Whatever L's precision is, the solves are exact for it to double precision.
        root = (L / scale[:, None])[symbolic.position]
        factor = SupernodalFactor(symbolic, values, scale)
        for shape in ((), (1,), (3,), (17,), (0,)):
            b = gaussian(rng, (len(L), *shape), double)
            x = np.linalg.solve(root @ root.conj().T, b)
            assert_allclose(factor.solve(b), x, atol=1e-10 * abs(x).max(initial=0))


@pytest.mark.parametrize("dtype", ["f", "d"])
def test_a_factor_with_tall_panels_has_the_same_bits_each_time(dtype):
    A, b, _ = poisson_3d(26)
    symbolic, shares = Analysis(Csr.of(A), 3).symbolic(), []
    assert symbolic.panels.height.max() > numeric.CHUNK and len(symbolic.tasks.work) > 10
    factors = [
        SupernodalFactor(symbolic, *factorised(A, symbolic, dtype, report=shares.append))
        for _ in "abc"
    ]
    B = np.column_stack([b, b[::-1]])
    for factor in factors:
        assert_array_equal(factor.solve(b), factors[0].solve(b))
        assert_array_equal(factor.solve(B), factors[0].solve(B))
    assert abs(A @ factors[0].solve(B) - B).max() <= 2000 * np.finfo(dtype).eps * abs(B).max()


@each_pattern
@pytest.mark.parametrize("dtype", ["f", "d", "D"])
def test_it_breaks_down_just_when_an_eigenvalue_is_negative(pattern, dtype, finely_shared):
    for _, A in matrices(pattern, np.promote_types(dtype, float)):
        scale = A.diagonal().real ** -0.5
        least = np.linalg.eigvalsh(A.toarray() * scale * scale[:, None])[0]
        symbolic = Analysis(Csr.of(A), 3).symbolic()
        assert factorised(A, symbolic, dtype, 1.001 - least)[0] is not None
        assert factorised(A, symbolic, dtype, 0.999 - least)[0] is None
        assert factorised(A, symbolic, dtype, np.nan)[0] is None
