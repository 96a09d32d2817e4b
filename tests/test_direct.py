"""`spsolve` and `factorized` beside SciPy's. Any warning that is not expected fails a test."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as theirs
from numpy.testing import assert_allclose, assert_array_equal

import ellipgpu
from ellipgpu import direct, suitability, to_rounding
from ellipgpu.native import CompileError

from .helpers import counted, dense, gaussian, laplacian, python

RNG = np.random.default_rng(0)
A, B, _ = ellipgpu.problems.poisson_2d(20)
N = len(B)
EYE = sp.eye_array(N, format="csr")
PHASES = sp.diags_array(np.exp(1j * np.arange(N)))
HERMITIAN = sp.csr_array(PHASES.conj() @ A @ PHASES)
NEUMANN = sp.csr_array(A - sp.diags_array(A.sum(axis=1)))
SCALES = sp.diags_array(2.0 ** RNG.integers(-3, 3, N))


@pytest.fixture(params=["factor", "iteration"])
def any_size(request, monkeypatch):
    """Treat a small matrix as a large one, whose factor is cheap or dear."""
    for module in (direct, suitability):
        monkeypatch.setattr(module, "FEW", 0)
    monkeypatch.setattr(suitability, "WORTHWHILE", 0)
    monkeypatch.setattr(suitability.Suited, "is_factor_dear", lambda *_: request.param != "factor")


def without_scipy(function, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(direct, "_linalg", None)
        return function(*arguments)


def backward_error(A, x, b):
    return (abs(b - A @ x) / (abs(A) @ abs(x) + abs(b))).max() / np.finfo(float).eps


def outcome(function, *arguments):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = function(*arguments)
        except Exception as error:
            result = repr(error)
    return result, [str(warning.message) for warning in caught]


@pytest.mark.parametrize("name", ["spsolve", "factorized"])
def test_the_signatures_are_scipys(name):
    ours, own = (inspect.signature(getattr(k, name)).parameters for k in (ellipgpu, theirs))
    assert [(p.name, p.kind, p.default) for p in ours.values()] == [
        (p.name, p.kind, p.default) for p in own.values()
    ]


def test_scipys_own_tests_pass(tmp_path):
    """Their matrices are tiny, so the least size is lifted, and we factorise some of them."""
    code = """
        import pytest, ellipgpu, unittest.mock
        from ellipgpu import direct, suitability
        from scipy.sparse.linalg._dsolve.tests import test_linsolve as tests
        tests.spsolve, tests.factorized = ellipgpu.spsolve, ellipgpu.factorized
        direct.FEW = suitability.FEW = suitability.WORTHWHILE = 0
        direct._factor = unittest.mock.Mock(wraps=direct._factor)
        chosen = ["-k", "TestFactorized or TestLinsolve", "-p", "no:cacheprovider"]
        assert pytest.main([tests.__file__, "--noconftest", "-c", "pytest.ini", *chosen]) == 0
        assert direct._factor.called
    """
    (tmp_path / "pytest.ini").touch()
    python(code, cwd=tmp_path)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize(
    ("matrix", "b"),
    [
        (A, B),
        (sp.csc_matrix(A), B.tolist()),
        (A.tocoo(), B[:, None]),
        (A, pd.Series(B)),
        (A.toarray(), gaussian(RNG, (3, N)).T),
        (A.astype(np.float32), B.astype(np.float32)),
        (A.astype(np.float32), B),
        (A.astype(np.int8), np.arange(N, dtype=np.int16)),
        (A.astype(int), B > 0),
        (A, gaussian(RNG, (N, 2), complex)),
        (HERMITIAN, B),
        (HERMITIAN.tocsc().astype(np.complex64), gaussian(RNG, N, np.complex64)),
        (1e-200 * A, 1e90 * B),
        (A, 0 * B),
        (A, EYE[:, [7]]),
        (sp.csr_matrix(A), sp.csr_array(EYE[:, :3])),
        (sp.block_diag([A, A], format="lil"), sp.eye_array(2 * N, 3, format="coo") * 1j),
    ],
)
def test_x_has_scipys_class_shape_type_and_values(any_size, matrix, b):
    x, expected = without_scipy(ellipgpu.spsolve, matrix, b), theirs.spsolve(matrix, b)
    assert (type(x), x.shape, x.dtype) == (type(expected), expected.shape, expected.dtype)
    assert x.size == expected.size  # of a sparse one, its stored entries
    bound = 200 * np.finfo(x.dtype).eps * abs(expected).max()
    assert_allclose(dense(x), dense(expected), rtol=0, atol=bound)


def test_a_wide_sparse_b_is_solved_in_blocks(any_size, monkeypatch):
    monkeypatch.setattr(direct, "BLOCK", 0)
    x = without_scipy(ellipgpu.spsolve, A, EYE[:, :19])
    assert_allclose((A @ x).toarray(), np.eye(N, 19), atol=1e-14)


def with_entry(i, j, value):
    changed = A.tolil()
    changed[i, j] = value
    return changed.tocsr()


UNSUITED = {
    "unsymmetric": A + 0.1 * sp.eye_array(N, k=1),
    "unsymmetric in the tenth digit": with_entry(0, 1, -1 + 1e-10),
    "complex symmetric": (1 + 0.1j) * A,
    "negative": -A,
    "indefinite": A - EYE,
    "barely indefinite": A - 0.05 * EYE,
    "saddle": sp.block_array([[A[:-1, :-1], EYE[:-1, [0]]], [EYE[[0], :-1], None]], format="csr"),
    "an empty row": sp.block_diag([A[:-1, :-1], sp.csr_array((1, 1))], format="csr"),
    "floating": NEUMANN,
    "singular": sp.csr_array(SCALES @ NEUMANN @ SCALES),
    "not finite": with_entry(3, 3, np.nan),
    "oblong": A[:, :-1],
    "long double": A.astype(np.longdouble),
}


@pytest.mark.parametrize("name", UNSUITED)
def test_what_does_not_suit_us_ends_as_in_scipy(any_size, name):
    matrix = UNSUITED[name]
    for call in (lambda k: k.spsolve(matrix, B), lambda k: k.factorized(matrix.tocsc())(B)):
        (x, warned), (expected, their_warnings) = outcome(call, ellipgpu), outcome(call, theirs)
        assert_array_equal(x, expected)
        assert warned == their_warnings


@pytest.mark.parametrize(
    "arguments",
    [(B[1:],), (np.ones((N, 2, 2)),), (np.ones((N, 0)),), (B * np.nan,), (B, "no such order")],
)
def test_other_faults_end_as_in_scipy(any_size, arguments):
    (x, _), (expected, _) = (outcome(k.spsolve, A, *arguments) for k in (ellipgpu, theirs))
    assert_array_equal(x, expected)


@pytest.mark.parametrize("matrix", [A, A - EYE])
def test_a_matrix_with_duplicates_is_left_as_it_is(any_size, matrix):
    parts = (matrix.data.repeat(2) / 2, matrix.indices.repeat(2), 2 * matrix.indptr)
    twice = sp.csc_array(parts, copy=True)
    for x in (ellipgpu.spsolve(twice, B), ellipgpu.factorized(twice)(B)):
        assert_allclose(matrix @ x, B, atol=1e-10)
    for now, before in zip((twice.data, twice.indices, twice.indptr), parts, strict=True):
        assert_array_equal(now, before)


def test_an_index_outside_a_large_matrix_is_refused(any_size):
    broken = A.copy()
    broken.indices[5] = 10**6
    with pytest.raises(ValueError, match="malformed"):
        ellipgpu.spsolve(broken, B)


def test_scipy_takes_over_from_a_compiler_that_fails(any_size, monkeypatch):
    def fail(*_):
        raise CompileError("no compiler")

    monkeypatch.setattr(suitability, "separator_size", fail)
    assert_array_equal(ellipgpu.spsolve(A, B), theirs.spsolve(A, B))


@pytest.mark.parametrize("matrix", [A, HERMITIAN, A.astype(np.float32), 1e200 * A])
def test_a_factorisation_solves_as_superlus_does_whatever_becomes_of_the_matrix(any_size, matrix):
    given = sp.csc_array(matrix, copy=True)
    inverse, expected = without_scipy(ellipgpu.factorized, given), theirs.factorized(given)
    given.data[:] = 0
    for shape in ((N,), (N, 1), (N, 3), (N, 0)):
        b = gaussian(RNG, shape, matrix.dtype)
        for trans in "NTH":
            x, y = inverse(b, trans), expected(b, trans)
            assert (x.shape, x.dtype) == (y.shape, y.dtype)
            assert_allclose(x, y, atol=200 * np.finfo(x.dtype).eps * abs(y).max(initial=0))
    for b in (B[1:], np.ones((N, 2, 2))):
        with pytest.raises(ValueError, match="incompatible size"):
            inverse(b)
    if matrix.dtype.kind != "c":
        with pytest.raises(TypeError, match="Cannot cast"):
            inverse(1j * B)


def test_a_solid_is_iterated_on_to_a_factors_accuracy(monkeypatch):
    matrix, b, _ = ellipgpu.problems.poisson_3d(40)
    scales = sp.diags_array(10 ** np.random.default_rng(1).uniform(-3, 3, len(b)))
    monkeypatch.setattr(direct, "_factor", None)
    solves = counted(monkeypatch, to_rounding, "solve_system")
    for scaled in (matrix, scales @ matrix @ scales):
        assert backward_error(scaled, without_scipy(ellipgpu.spsolve, scaled, b), b) <= 3
    assert len(solves) <= 7


@pytest.mark.parametrize("step", [0.2, 1e-3])
def test_entries_of_x_that_are_tiny_are_right_too(any_size, step):
    matrix, source = EYE + step * A, np.eye(N)[0]
    x, expected = without_scipy(ellipgpu.spsolve, matrix, source), theirs.spsolve(matrix, source)
    assert expected.min() < 1e-15 * expected.max()
    assert_allclose(x, expected, rtol=1e-12)


def test_only_a_matrix_that_we_gain_on_is_taken():
    def blocks(size, count):
        return sp.kron(sp.eye_array(count), np.eye(size) + 1, format="csr")

    order = np.random.default_rng(0).permutation(2500)
    small = (A, laplacian(12_000), sp.eye_array(10**5).tocsr(), blocks(10, 250)[order][:, order])
    assert not any(map(suitability.suited, small))
    plane, solid = ellipgpu.problems.poisson_2d(100).A, ellipgpu.problems.poisson_3d(40).A
    for matrix in (plane, ellipgpu.problems.poisson_3d(16).A, laplacian(200_000)):
        assert not suitability.suited(matrix).is_factor_dear(1)
    assert suitability.suited(solid).is_factor_dear(1)
    assert not suitability.suited(solid).is_factor_dear(100)


def test_no_kernel_is_loaded_for_a_matrix_that_is_plainly_scipys():
    python("""
        import sys, ellipgpu, scipy.sparse
        A, b, _ = ellipgpu.problems.poisson_2d(80)
        for unsuited in (scipy.sparse.triu(A, k=-1, format="csr") + A, -A):
            assert abs(unsuited @ ellipgpu.spsolve(unsuited, b) - b).max() < 1e-9
        assert "llvmlite" not in sys.modules
    """)
