"""`ellipgpu.cg` beside SciPy's. Any warning fails a test."""

import inspect
import types
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import ellipgpu

from .helpers import D, gaussian, laplacian, relative_residual, system

A, B, _ = ellipgpu.problems.poisson_2d(15)
JACOBI = scipy.sparse.diags_array(np.linspace(0.2, 0.3, len(B)))
BOTH = (ellipgpu.cg, scipy.sparse.linalg.cg)


def test_the_signature_is_scipys():
    ours, theirs = (inspect.signature(cg).parameters.values() for cg in BOTH)
    assert [(p.name, p.kind, p.default) for p in ours] == [
        (p.name, p.kind, p.default) for p in theirs
    ]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"A": -A},
        {"A": -A, "M": -JACOBI},
        {"A": -A, "M": JACOBI},
        {"A": A.toarray(), "b": B[:, None], "x0": B[:, None]},
        {
            "A": scipy.sparse.linalg.aslinearoperator(A),
            "M": scipy.sparse.linalg.aslinearoperator(JACOBI),
        },
        {"A": types.SimpleNamespace(shape=A.shape, dtype=A.dtype, matvec=A.dot)},
        {"b": 1j * B + B[::-1], "rtol": 1e-9},
        {"b": 0 * B, "x0": B},
        {"b": np.arange(225), "rtol": 0, "atol": 1e-3},
        {"x0": "Mb"},
        {"x0": "Mb", "M": JACOBI},
        {"maxiter": 1},
        {"maxiter": np.int8(7)},
        {"atol": np.inf},
        {"rtol": np.inf, "x0": B},
        {"rtol": np.inf, "b": 0 * B},
        {"rtol": -1, "atol": 1e-3},
        {"rtol": np.nan, "atol": np.float32(1e-3)},
        {"rtol": "1e-3", "maxiter": 10**30},
        {"A": A.astype(np.longdouble), "b": B.astype(np.longdouble), "x0": B.astype(object)},
        {"A": scipy.sparse.linalg.aslinearoperator(A.astype(np.longdouble))},
        {"b": [Fraction(k, 7) for k in range(225)]},
        {"b": np.ma.array(B, mask=B > 1)},
        {"A": np.array([4.0]), "M": np.array(2.0), "b": np.ones(1)},
        {"A": types.SimpleNamespace(shape=A.shape, dtype=A.dtype, matvec=A.dot, psolve=JACOBI.dot)},
    ],
)
def test_the_same_iterates_callbacks_and_info_as_scipy(settings):
    results = []
    for cg in BOTH:
        seen = []
        x, info = cg(**{"A": A, "b": B} | settings, callback=lambda x, to=seen: to.append(x.copy()))
        results.append((x, info, seen))
    (x, info, seen), (expected, their_info, their_seen) = results
    assert (x.shape, x.dtype, info, len(seen)) == (
        expected.shape,
        expected.dtype,
        their_info,
        len(their_seen),
    )
    assert_allclose([*seen, x], [*their_seen, expected], atol=1e-6 * abs(expected).max())


@pytest.mark.parametrize("n", [15, 300])
def test_it_solves_what_scipy_solves_in_practice(n):
    A, b, _ = ellipgpu.problems.poisson_2d(n)
    drift = scipy.sparse.eye_array(n * n, k=1)
    eye = scipy.sparse.eye_array(n * n)
    unsymmetric = [A + eye + 0.05 * drift, A + (1 + 0.01j) * eye]
    small = [A - 0.3 * eye, (A + eye + 0.05 * drift).toarray()] if n < 99 else []
    for matrix in unsymmetric + small:
        for cg in BOTH:
            x, info = cg(matrix, b)
            assert info == 0 and relative_residual(matrix, x, b) <= 1e-5


@pytest.mark.parametrize("settings", [{}, {"x0": B}, {"x0": 0 * B}, {"maxiter": 5}, {"M": JACOBI}])
def test_only_the_final_check_costs_a_further_product(settings):
    counts = []
    for cg in BOTH:
        calls = []
        operator = scipy.sparse.linalg.LinearOperator(
            A.shape, lambda v, to=calls: to.append(1) or A @ v, dtype=float
        )
        cg(operator, B, **settings)
        counts.append(len(calls))
    assert counts[0] == counts[1] + 1


def test_info_is_zero_only_if_the_true_residual_is_small():
    A, b = laplacian(500, np.float32), gaussian(np.random.default_rng(0), 500, np.float32)
    x, info = ellipgpu.cg(A, b, rtol=1e-6)
    assert info > 0 and x.dtype == np.float32 and relative_residual(A, x, b) > 1e-6
    assert ellipgpu.cg(D, np.ones(3), maxiter=0)[1] > 0
    assert ellipgpu.cg(D, np.ones(3), maxiter=3)[1] == 0
    assert ellipgpu.cg(np.diag([1, 0]), np.ones(2))[1] > 0
    assert_allclose(ellipgpu.cg(D, np.full(3, 1e-170))[0], 1e-170 / np.diag(D))


def test_it_runs_on_every_library(on):
    A, b = system()
    x, info = ellipgpu.cg(on.put(A), on.put(b[:, None]), x0="Mb", M=on.put(np.eye(20)))
    assert info == 0 and type(x) is type(on.put(b)) and relative_residual(A, on.get(x), b) <= 1e-5


def test_a_negative_maxiter_is_none_and_a_false_callback_is_none():
    for cg in BOTH:
        x, info = cg(A, B, B, maxiter=-1, callback=False)
        assert info != 0 and (x == B).all()


def test_a_callbacks_exception_reaches_the_caller():
    with pytest.raises(StopIteration):
        ellipgpu.cg(A, B, callback=lambda x: next(iter(())))


@pytest.mark.parametrize(
    "settings", [{"b": np.ones((225, 2))}, {"x0": B[1:]}, {"atol": -1}, {"atol": None}, {"M": D}]
)
def test_what_scipy_refuses_is_refused(settings):
    for cg in BOTH:
        with pytest.raises(ValueError):
            cg(**{"A": A, "b": B} | settings)
