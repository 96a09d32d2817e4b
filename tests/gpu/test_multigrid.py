"""Multigrid's set-up on the device, with real CuPy. It has the figures of docs/gpu.md."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import ellipgpu
from bench.gpu import set_up_by_arrays
from bench.kinds import workload
from ellipgpu.operators import Sparse
from ellipgpu.preconditioners.multigrid import hierarchy
from ellipgpu.preconditioners.multigrid.device import build
from ellipgpu.preconditioners.multigrid.device.algebra import Compressed
from ellipgpu.problems import poisson_2d
from tests.inside import stored
from tests.preconditioners.multigrid.test_device import percolating, with_hubs

from .helpers import assert_solves, peak_memory

pytestmark = pytest.mark.gpu


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(build, "FEWEST", 0)


@pytest.fixture
def fetched(monkeypatch):
    """The shapes of the matrices that are fetched whole."""
    shapes, on_host = [], Sparse.on_host

    def recorded(matrix):
        shapes.extend([matrix.entries.shape] * matrix.place.is_cupy)
        return on_host(matrix)

    monkeypatch.setattr(Sparse, "on_host", recorded)
    return shapes


def size_of(A):
    return A.data.nbytes + A.indices.nbytes + A.indptr.nbytes


def matrices_of(build_them, monkeypatch):
    """Return each A, P and R that is stored, as SciPy's. The last level's inverse follows them."""
    matrices, store = [], hierarchy._store
    with monkeypatch.context() as patch:
        patch.setattr(hierarchy, "_store", lambda *a: matrices.append(a[1]) or store(*a))
        build_them()
    return [Sparse(matrix, "M").on_host() for matrix in matrices[:-1]]


def assert_levels_are_numpys(A, found, monkeypatch):
    with set_up_by_arrays(True):
        expected = matrices_of(lambda: stored(A, "amg"), monkeypatch)
    assert [matrix.shape for matrix in found] == [matrix.shape for matrix in expected]
    for ours, theirs in zip(found, expected, strict=True):
        assert abs(ours - theirs).max() <= 1e-9 * abs(theirs).max()


def test_levels_launches_waits_and_bytes(sparse, counting, monkeypatch):
    counts = []
    for side in (150, 500):
        A = poisson_2d(side).A
        there = sparse.csr_matrix(A)

        def set_up(there=there):
            with counting() as counted:
                stored(there, "amg", "auto")
            counts.append(counted)

        found = matrices_of(set_up, monkeypatch)
    assert_levels_are_numpys(A, found, monkeypatch)
    few, many = counts
    assert many["bytes_to_host"] + many["bytes_to_device"] <= 0.11 * size_of(A)
    assert many["launches"] + many["library_calls"] <= 2350 and many["syncs"] <= 250
    assert many["launches"] <= 1.15 * few["launches"] and many["syncs"] <= 1.15 * few["syncs"]


@pytest.mark.parametrize("kind", ["mesh-2d", "porous-3d", "hubs", "singular"])
def test_other_levels_are_numpys_too(cupy, sparse, small, fetched, monkeypatch, kind):
    made = {"hubs": lambda: with_hubs(50, 1), "singular": lambda: percolating(60, 0.6)}
    A = made.get(kind, lambda: workload(kind, 0.02).A)()
    b, answers = A @ np.cos(range(A.shape[0])), []

    def solve():
        given = sparse.csr_matrix(A), cupy.asarray(b)
        answers.append(ellipgpu.solve(*given, method="cg", M="amg", rtol=1e-8))

    assert_levels_are_numpys(A, matrices_of(solve, monkeypatch), monkeypatch)
    assert_solves(A, answers[0].x, b, 1e-8)
    assert answers[0].iterations <= 20 and A.shape not in fetched


def test_the_default_solve_of_poisson_never_fetches_A(cupy, sparse, fetched):
    A = poisson_2d(500).A
    b = np.random.default_rng(0).random(500**2)
    solution = ellipgpu.solve(sparse.csr_matrix(A), cupy.asarray(b), rtol=1e-8)
    assert_solves(A, solution.x, b, 1e-8)
    assert solution.preconditioner == "amg" and solution.iterations <= 40
    assert A.shape not in fetched


@pytest.mark.parametrize("form", ["float32", "int64", "unsorted", "on the host", "second GPU"])
def test_other_forms_of_A(cupy, sparse, small, fetched, request, form):
    A = poisson_2d(50).A.astype("f" if form == "float32" else "d")
    b, given = A @ np.cos(range(2500), dtype=A.dtype), A
    device = request.getfixturevalue("second") if form == "second GPU" else cupy.cuda.Device()
    with device:
        if form != "on the host":
            given = sparse.csr_matrix(A)
    if form == "int64":
        given.indices, given.indptr = given.indices.astype("q"), given.indptr.astype("q")
    if form == "unsorted":
        order = cupy.asarray(np.lexsort((-A.indices, A.tocoo().row)))
        given = sparse.csr_matrix((given.data[order], given.indices[order], given.indptr), A.shape)
    with device:
        before = given.indices.copy()
    solution = ellipgpu.solve(given, b, method="cg", M="amg", device=f"cuda:{device.id}")
    assert_solves(A, solution.x, b)
    assert solution.iterations <= 12 and fetched and A.shape not in fetched
    with device:
        assert (given.indices == before).all()


def test_an_update_stays_on_the_device_though_zeros_fill_in(cupy, sparse, small, fetched):
    full = workload("mesh-2d", 0.02).A
    entries, n = full.tocoo(), full.shape[0]
    A = full.copy()
    A.data[(abs(full.data) < 0.1) & (entries.row != entries.col)] = 0
    A.setdiag(A.diagonal() - np.minimum(A.sum(axis=1), 0))
    b = np.cos(range(n))
    solver = ellipgpu.Solver(sparse.csr_matrix(A), method="cg", M="amg")
    first = solver.solve(b, rtol=1e-8).x
    solver.update(sparse.csr_matrix(full))
    solution = solver.solve(b, rtol=1e-8)
    assert_solves(full, solution.x, b, 1e-8)
    assert solution.iterations <= 20 and len(fetched) == 2 and A.shape not in fetched
    solver.update(sparse.csr_matrix(A))
    assert_allclose(solver.solve(b, rtol=1e-8).x, first, rtol=1e-4)


def test_nodes_are_left_to_the_host(cupy, sparse, small, fetched):
    A, b, _ = workload("topology", 0.005)
    solution = ellipgpu.solve(sparse.csr_matrix(A), cupy.asarray(b), method="cg", M="amg")
    assert_solves(A, solution.x, b)
    assert fetched == [A.shape]


@pytest.mark.parametrize("dtype", ["f", "d"])
def test_peak_memory_with_A_and_cusparses_workspace(cupy, sparse, monkeypatch, dtype):
    product = Compressed.__matmul__

    def with_workspace(left, right):
        terms = int(np.diff(right.indptr.get())[left.indices.get()].sum())
        workspace = cupy.empty(3 * terms * (left.data.itemsize + 8), "b")
        return (product(left, right), workspace)[0]

    monkeypatch.setattr(Compressed, "__matmul__", with_workspace)
    A = poisson_2d(250).A.astype(dtype)
    peak = peak_memory(cupy, lambda: stored(sparse.csr_matrix(A), "amg", "auto"))
    assert 4 * size_of(A) < peak <= 5 * size_of(A)


def test_the_host_takes_over_when_memory_runs_out(cupy, sparse, fetched):
    A = workload("poisson-3d", 0.03).A
    b = A @ np.cos(range(A.shape[0]))
    given, outcomes = (sparse.csr_matrix(A), cupy.asarray(b)), set()
    with set_up_by_arrays(False):
        hosts = ellipgpu.solve(*given, method="cg", M="amg").x.get()
    for share in (2.8, 3.2, 4, 6):  # the solve itself needs 2.7, whoever builds the levels
        fetched.clear()
        # The default pool has free fragments from earlier tests, which a limit does not count.
        pool = type(cupy.get_default_memory_pool())()
        pool.set_limit(int(share * size_of(A)))
        with cupy.cuda.using_allocator(pool.malloc):
            x = ellipgpu.solve(*given, method="cg", M="amg").x.get()
        assert_solves(A, x, b)
        outcomes.add(A.shape in fetched)
        if A.shape in fetched:
            assert_array_equal(x, hosts)
    assert outcomes == {True, False}


def test_rows_are_fetched_alone(cupy, sparse):
    A = scipy.sparse.random_array((90, 90), density=0.02, format="csr", rng=0)
    rows = np.array([89, 3, 3, 0, 41])
    there = Sparse.of(sparse.csr_matrix(A), "A")
    assert_array_equal(there.host_rows(rows).toarray(), A.toarray()[rows])
    assert there.host_rows(rows[:0]).shape == (0, 90)
