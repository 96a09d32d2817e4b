"""CuPy's arrays in every layout. Kernels and cuSPARSE see only their pointers."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_array_equal

import ellipgpu
from ellipgpu.cli import selfcheck
from ellipgpu.operators import as_operator, cupy_sparse
from tests.helpers import relative_residual, residuals_only

from .helpers import COLUMNS, A, B, assert_solves

pytestmark = pytest.mark.gpu


def strided(array):
    return array.repeat(2, axis=0)[::2]


def with_spare_room(matrix, cupy):
    matrix.data = cupy.concatenate([matrix.data, cupy.full(9, np.nan)])
    matrix.indices = cupy.concatenate([matrix.indices, cupy.full(9, 2**30, np.int32)])


def changed(**changes):
    def change(matrix, cupy):
        for name, function in changes.items():
            setattr(matrix, name, function(getattr(matrix, name)))

    return change


def typed(dtype):
    return lambda array: array.astype(dtype)


LAYOUTS = {
    "csr, strided values": changed(data=strided),
    "csr, strided indices": changed(indices=strided, indptr=strided),
    "csr, unsigned": changed(indices=typed(np.uint32), indptr=typed(np.uint32)),
    "csr, mixed widths": changed(indptr=typed(np.int64)),
    "csr, spare room": with_spare_room,
    "csc, strided": changed(data=strided, indices=strided, indptr=strided),
    "csc, mixed widths": changed(indices=typed(np.int64)),
    "csc, spare room": with_spare_room,
    "coo, strided": changed(data=strided, row=strided, col=strided),
    "coo, mixed widths": changed(row=typed(np.uint16), col=typed(np.int64)),
    "dia, strided": changed(data=strided, offsets=strided),
}


def arrays_of(matrix):
    return {k: v.get() for k, v in vars(matrix).items() if hasattr(v, "get")}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_as_A_and_as_M(cupy, sparse, layout, kernels):
    format = layout[:3]
    if format == "dia":
        bands = A.todia()
        there = sparse.dia_matrix(tuple(map(cupy.asarray, (bands.data, bands.offsets))), A.shape)
    else:
        there = getattr(sparse, f"{format}_matrix")(A.asformat(format))
    LAYOUTS[layout](there, cupy)
    before = arrays_of(there)
    for b, M in ((B, there), (COLUMNS, None), (B, "amg")):
        solution = ellipgpu.solve(there, cupy.asarray(b), M=M, kernels=kernels, rtol=1e-2)
        assert_solves(A, solution.x, b, 1e-2)
    for name, array in arrays_of(there).items():
        assert_array_equal(array, before[name])


def test_unsorted_entries_with_duplicates_are_left_as_they_are(cupy, sparse, kernels):
    rows = np.repeat(np.arange(len(B)), 2 * np.diff(A.indptr))
    order = np.lexsort((np.random.default_rng(0).random(len(rows)), rows))
    parts = (A.data.repeat(2)[order] / 2, A.indices.repeat(2)[order], 2 * A.indptr)
    there = sparse.csr_matrix(tuple(map(cupy.asarray, parts)), A.shape)
    for b in (B, COLUMNS):
        assert_solves(A, ellipgpu.solve(there, cupy.asarray(b), kernels=kernels).x, b)
    assert_array_equal(there.indices.get(), parts[1])


def test_cupy_may_sort_a_solvers_matrix(cupy, sparse):
    """It does so in any product. The long row's tail is stored apart from its head."""
    host = selfcheck.matrix(selfcheck.Case("cg", None, "float64", "split", len(B)))
    order = np.random.default_rng(0).permutation(len(B))
    host = host[order][:, order]
    parts = tuple(map(cupy.asarray, (host.data, host.indices, host.indptr)))
    there = sparse.csr_matrix(parts, host.shape)
    solver = ellipgpu.Solver(there, M="jacobi")
    there.sort_indices()
    assert not np.array_equal(there.indices.get(), host.indices)
    assert_solves(host, solver.solve(B, maxiter=60).x, B)


@pytest.mark.parametrize("dtype", ["f", "d"])
def test_dense_views_and_strided_vectors(cupy, dtype, kernels):
    host = A[:200, :200].toarray().astype(dtype)
    there, columns = cupy.asarray(host), strided(cupy.asarray(COLUMNS[:200], dtype))
    for view in (there.T, strided(there), (there + 1j).real, there[::-1, ::-1].copy()[::-1, ::-1]):
        for b in (columns[:, 1], columns, cupy.broadcast_to(columns[:, :1], (200, 5))):
            x = ellipgpu.solve(view, b, b[::-1], kernels=kernels, rtol=1e-3).x
            assert_solves(host, x, b, 1e-3)


def test_a_sparse_b(cupy, sparse):
    b = sparse.csr_matrix(scipy.sparse.csr_array(B[:, None] * (1 + 2j))).real
    assert not b.data.flags.c_contiguous
    assert_solves(A, ellipgpu.solve(A, b).x, B[:, None])
    assert_solves(A, ellipgpu.cg(A, b)[0], B)
    b.indices[3] = 7
    with pytest.raises(ValueError, match="b is malformed"):
        ellipgpu.solve(A, b)


@pytest.mark.parametrize(
    ("format", "part", "where", "value"),
    [
        ("csr", "indices", 5, len(B)),
        ("csr", "indices", 5, -1),
        ("csr", "indptr", 0, 1),
        ("csr", "indptr", 7, 10**6),
        ("csr", "indptr", -1, 10**6),
        ("csc", "indices", 3, len(B)),
        ("coo", "row", 3, len(B)),
    ],
)
def test_wrong_indices_are_refused(cupy, sparse, kernels, format, part, where, value):
    there = getattr(sparse, f"{format}_matrix")(A.asformat(format))
    getattr(there, part)[where] = value
    for given in ({"A": there}, {"A": sparse.csr_matrix(A), "M": there}):
        with pytest.raises(ValueError, match="malformed"):
            ellipgpu.solve(b=cupy.asarray(B), kernels=kernels, **given)


@pytest.mark.parametrize("b", [B, COLUMNS], ids=["one", "several"])
def test_indices_that_are_spoilt_under_a_solver_are_named(sparse, b):
    solver = ellipgpu.Solver(there := sparse.csr_matrix(A))
    there.indices[...] = 2**30
    with pytest.raises(ValueError, match="malformed"):
        solver.solve(b)


def test_indices_that_are_left_on_the_host_are_refused(sparse):
    there = sparse.csr_matrix(A)
    there.indices = A.indices
    with pytest.raises(ValueError, match="not on the same device"):
        ellipgpu.solve(there, B)


def test_plain_arrays_are_shared(cupy, sparse):
    for index in (np.int32, np.int64):
        there = sparse.csr_matrix(A)
        there.indices, there.indptr = there.indices.astype(index), there.indptr.astype(index)
        entries = as_operator(there, "A").entries
        assert type(entries) is cupy_sparse.constructor("csr")
        assert entries.data is there.data and entries.indices is there.indices


@pytest.mark.parametrize("device", [None, "auto", "cuda"])
def test_each_librarys_operator_gets_its_own_arrays(cupy, sparse, device):
    there, b = sparse.csr_matrix(A), cupy.asarray(COLUMNS)
    inverse = scipy.sparse.diags_array(1 / A.diagonal()).tocsr()
    by_cupy = sparse.linalg.aslinearoperator(there)
    Ms = [
        scipy.sparse.linalg.aslinearoperator(inverse),
        sparse.linalg.aslinearoperator(sparse.csr_matrix(inverse)),
    ]
    for given in (A, there, by_cupy):
        for M in Ms:
            for rhs in (B, b[:, 1], b):
                x = ellipgpu.solve(given, rhs, M=M, device=device, rtol=1e-2).x
                assert type(x) is type(rhs)
                assert_solves(A, x, rhs, 1e-2)
    assert_solves(A, ellipgpu.cg(by_cupy, B, "Mb", M=Ms[1])[0], B)


def test_an_operator_is_not_moved(sparse):
    with pytest.raises(ValueError, match="cannot move A, a CuPy operator"):
        ellipgpu.solve(sparse.linalg.aslinearoperator(sparse.csr_matrix(A)), B, device="cpu")


def test_a_dense_factor_that_fails_is_not_used(cupy):
    with pytest.raises(ValueError, match="not positive definite"):
        ellipgpu.solve(cupy.array([[1.0, 2.0], [2.0, 1.0]]), cupy.ones(2), M="cholesky")


@pytest.mark.filterwarnings("ignore::ellipgpu.ConvergenceWarning")
@pytest.mark.parametrize("dtype", ["f", "F"])
@pytest.mark.parametrize("scale", [1, 1e-20])
@residuals_only
def test_a_denormal_b_is_not_taken_for_zero(cupy, sparse, kernels, dtype, scale):
    b, matrix = (1e-39 * B).astype(dtype), (scale * A).astype("f")
    there = (sparse.csr_matrix(matrix), cupy.asarray(b))
    solution = ellipgpu.solve(*there, kernels=kernels, rtol=1e-3, maxiter=300)
    assert solution.converged == (relative_residual(matrix, solution.x.get(), b) <= 1e-3)
    assert solution.converged or scale == 1
