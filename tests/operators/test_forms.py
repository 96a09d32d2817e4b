"""Every form of input, crossed with each call and with problems for each of "auto"'s choices."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import ellipgpu
from bench.kinds import workload
from ellipgpu.operators import as_operator
from ellipgpu.problems import poisson_2d
from tests.backends.sweeps import ragged
from tests.helpers import gaussian, laplacian, relative_residual, residuals_only, sampled, system

from .forms import BANDED, DENSE, FRAMES, SPARSE, VECTORS, altered, big_endian

RTOL = 1e-7


def rescaled(A):
    S = sp.diags_array(np.random.default_rng(0).choice([-3.0, -1.0, 1.0, 4.0], A.shape[0]))
    return S @ A @ S


def with_identity_rows(A):
    fixed = 1.0 * (np.arange(A.shape[0]) % 50 == 0)
    return sp.diags_array(1 - fixed) @ A + sp.diags_array(fixed)


def hermitian(A):
    upper = sp.triu(A, 1)
    return A + 0.01j * (upper - upper.T) + 0.1 * sp.eye_array(A.shape[0])


def normal_equations(n):
    B = sp.random_array((4 * n, n), density=4 / n, rng=0)
    return B.T @ B + 0.01 * sp.eye_array(n)


#: Each with the M that "auto" ends with, and the forms that it is tried in beside the sparse ones.
PROBLEMS = {
    "small": (lambda: normal_equations(60), "cholesky", DENSE | FRAMES),
    "small, complex": (lambda: hermitian(poisson_2d(8).A), "cholesky", BANDED | DENSE),
    "small, on a line": (lambda: rescaled(laplacian(900)), "cholesky", BANDED | DENSE),
    "small, unordered": (lambda: workload("poses", 0.008).A, "cholesky", {}),
    "small, fixed rows": (lambda: with_identity_rows(poisson_2d(10).A), "cholesky", DENSE | FRAMES),
    "normal equations": (lambda: normal_equations(5000) + sp.eye_array(5000), "jacobi", {}),
    "grid": (lambda: workload("anisotropic", 0.02).A, "amg", BANDED),
    "rescaled grid": (lambda: rescaled(poisson_2d(170).A), "amg", BANDED),
    "fixed rows": (lambda: with_identity_rows(poisson_2d(110).A), "jacobi", BANDED),
    "plate": (lambda: workload("plate", 0.035).A, "cholesky", {}),
    "nodes": (lambda: workload("topology", 0.02).A, "amg", {}),
}
SMALL = [name for name in PROBLEMS if name.startswith("small")]


@cache
def problem(name):
    A = sp.csr_array(PROBLEMS[name][0]())
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return A, gaussian(np.random.default_rng(0), (A.shape[0], 4))


def by_solver(A, given, B, held):
    return ellipgpu.Solver(given).solve(held(B[:, 0]), held(B[:, 1]), rtol=RTOL).x, B[:, 0]


def by_update(A, given, B, held):
    solver = ellipgpu.Solver(sp.csr_matrix(2 * A))
    solver.solve(B[:, 1], rtol=RTOL)
    solver.update(given)
    return solver.solve(held(B[:, 0]), rtol=RTOL).x, B[:, 0]


def by_columns(A, given, B, held):
    return ellipgpu.solve(given, held(B), rtol=RTOL).x, B


def as_preconditioner(A, given, B, held):
    M = ellipgpu.Solver(given).aspreconditioner()
    return ellipgpu.solve(A, B[:, 0], M=M, rtol=RTOL, maxiter=100).x, B[:, 0]


def by_cg(A, given, B, held):
    if (A != A.conj().T).nnz:  # which `cg` takes as it is
        return by_solver(A, given, B, held)
    return ellipgpu.cg(given, held(B[:, 0]), rtol=RTOL, M="amg")[0], B[:, 0]


CALLS = [by_solver, by_update, by_columns, as_preconditioner, by_cg]


def contents(given):
    return pickle.dumps(vars(given) if sp.issparse(given) else np.asarray(given, complex))


@residuals_only
@pytest.mark.parametrize("name", sampled(PROBLEMS, *SMALL, "fixed rows"))
def test_each_form_is_solved_as_a_csr_array_is(name, request):
    """`solve` meets every pair. A form meets the other calls in turn, over the problems."""
    (A, B), (_, M, further) = problem(name), PROBLEMS[name]
    rng, turn = np.random.default_rng(0), [*PROBLEMS].index(name)
    if M == "amg":
        request.getfixturevalue("no_factor")
    usual = ellipgpu.solve(A, B[:, 0], rtol=RTOL)
    assert (usual.preconditioner or "jacobi") == M
    for k, (label, form) in enumerate((SPARSE | further).items()):
        given, held = form(A), VECTORS[rng.choice([*VECTORS])]
        before = contents(given)
        solution = ellipgpu.solve(given, held(B[:, 0]), rtol=RTOL)
        assert relative_residual(A, solution.x, B[:, 0]) <= RTOL, label
        if sp.issparse(given):
            assert solution.preconditioner == usual.preconditioner, label
            assert solution.matvecs <= 1.5 * usual.matvecs, label
        x, b = CALLS[(k + turn) % len(CALLS)](A, given, B, held)
        assert type(x) is np.ndarray and relative_residual(A, x, b) <= RTOL, label
        assert contents(given) == before, label


@pytest.mark.parametrize("form", SPARSE | BANDED | DENSE | FRAMES)
def test_each_form_as_M_and_under_each_named_M(form, kernels):
    A, b, _ = poisson_2d(9)
    given = (SPARSE | BANDED | DENSE | FRAMES)[form](A)
    for M in ("jacobi", "chebyshev", "amg", "cholesky", given):
        x = ellipgpu.solve(given, b, M=M, rtol=RTOL, kernels=kernels).x
        assert relative_residual(A, x, b) <= RTOL


@pytest.mark.parametrize("form", SPARSE | BANDED)
def test_behind_the_door_there_is_one_form(form):
    A = poisson_2d(5).A
    entries = as_operator((SPARSE | BANDED)[form](A), "A").entries
    assert type(entries) is sp.csr_array and (entries != A).nnz == 0
    assert entries.indices.dtype == entries.indptr.dtype in (np.int32, np.int64)
    for array in (entries.data, entries.indices, entries.indptr):
        assert array.flags.c_contiguous and array.flags.aligned and array.dtype.isnative


@pytest.mark.parametrize(
    "form",
    ["csr_array", "csr_matrix", "subclass of csr_matrix", "wide", "read-only pointers and values"],
)
def test_what_needs_no_copy_gets_none(form):
    given = SPARSE[form](poisson_2d(5).A)
    entries = as_operator(given, "A").entries
    for name in ("data", "indices", "indptr"):
        assert getattr(entries, name) is getattr(given, name)


def test_a_frames_memory_is_shared_and_a_sparse_one_stays_sparse():
    A = poisson_2d(5).A
    frame = DENSE["frame"](A)
    assert np.shares_memory(as_operator(frame, "A").entries, frame.to_numpy())
    assert as_operator(FRAMES["sparse frame"](A), "A").stored == A.nnz


def test_frames_of_mixed_types_and_what_is_no_matrix():
    frame = pd.DataFrame({"u": [True, False], "v": [0, 2.5]})
    assert_allclose(ellipgpu.solve(frame, pd.Series([1, 5], dtype="Int64")).x, [1, 2])
    filled = pd.DataFrame([[2.0, 1.0], [1.0, 2.0]]).astype(pd.SparseDtype(float, 1))
    assert_allclose(ellipgpu.solve(filled, [3, 3]).x, [1, 1])
    with pytest.raises(ValueError, match=r"A\[1, 1\] is nan"):
        ellipgpu.solve(pd.DataFrame([[1, 0], [0, None]], dtype="Float64"), [1, 1])
    with pytest.raises(ValueError, match="square matrix"):
        ellipgpu.solve(pd.Series([1.0, 2.0]), [1, 1])
    with pytest.raises(TypeError, match="dtype object"):
        ellipgpu.solve(pd.DataFrame({"name": ["u", "v"], "value": [1, 2]}), [1, 1])


@pytest.mark.parametrize("wrong", [np.uint64(2**32 + 1), np.uint32(2**32 - 1)])
def test_a_wrong_index_is_not_wrapped_into_a_right_one(wrong):
    A = altered(sp.csr_array, type(wrong))(laplacian(5))
    A.indices[1] = wrong
    with pytest.raises(ValueError, match=f"malformed: the index {wrong}"):
        ellipgpu.solve(A, np.ones(5))


def test_big_endian_vectors_reach_any_library(on):
    A, b = system()
    M = on.operator(lambda v: v / 4)
    x = ellipgpu.solve(on.put(A), big_endian(b), big_endian(b), M=M, kernels=on.kernels).x
    assert relative_residual(A, x, b) <= 1e-5


def unsorted(dtype):
    """Its rows are uneven enough to be multiplied as CSR."""
    B = ragged(1600, 1) != 0
    A = sp.csr_array(sp.diags_array(np.full(1600, 4000.0)) - (B + B.T)).astype(dtype)
    order = np.random.default_rng(0).permutation(1600)
    A = A[order][:, order]
    assert not A.has_sorted_indices
    return A


@pytest.mark.parametrize(
    "make",
    [
        lambda: sp.csr_matrix(unsorted(float)),
        lambda: unsorted(int),
        lambda: 2.0**600 * unsorted(float),
        lambda: altered(sp.csr_array, np.uint32)(unsorted(float)),
    ],
)
def test_scipy_may_sort_and_prune_a_solvers_matrix(make, kernels):
    A, b = make(), np.cos(np.arange(1600))
    solver, entries = ellipgpu.Solver(A, kernels=kernels), A.toarray()
    A.indices = A.indices.astype(A.indptr.dtype, copy=False)
    A.sum_duplicates()
    A.prune()
    assert_array_equal(A.toarray(), entries)
    assert relative_residual(entries, solver.solve(b, rtol=RTOL, maxiter=30).x, b) <= RTOL


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_a_solver_never_answers_for_a_half_changed_matrix(kernels):
    """SciPy overwrites the entries that exist, and then makes new arrays for the others."""
    A, b, _ = poisson_2d(10)
    old, A = A.copy(), sp.csr_matrix(A)
    solver = ellipgpu.Solver(A, kernels=kernels)
    A[[0, 0, 99], [0, 99, 0]] = [9, -1, -1]
    try:
        x = solver.solve(b, rtol=RTOL).x
    except ValueError as error:
        assert "update" in str(error)
    else:
        assert min(relative_residual(old, x, b), relative_residual(A, x, b)) <= RTOL
