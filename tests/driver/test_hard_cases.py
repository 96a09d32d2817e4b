"""Inputs that break other solvers, for every method on every back end."""

import copy
import itertools
import warnings
from functools import partial

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

import ellipgpu
from ellipgpu import ConvergenceWarning, Status
from tests.helpers import (
    METHODS,
    ROOT,
    D,
    dense,
    gaussian,
    laplacian,
    python,
    relative_residual,
    residuals_only,
    system,
    with_spectrum,
)

ONES = np.ones(3)
csr = scipy.sparse.csr_array


@pytest.fixture(params=["auto", *METHODS])
def method(request):
    return request.param


@pytest.fixture
def solve(on, method):
    return partial(on.solve, method=method, maxiter=1000)


def failing(solve, *arguments, match, **settings):
    with pytest.warns(ConvergenceWarning, match=match):
        solution = solve(*arguments, **settings)
    assert not solution.converged and np.isfinite(ellipgpu.arrays.to_host(solution.x)).all()
    return solution


@pytest.mark.parametrize("method", ["auto", "cg"])
def test_float32_stagnates_honestly(on, method):
    n = 100 if on.name == "stand-in" else 500
    A, b = laplacian(n, np.float32), gaussian(np.random.default_rng(0), n, np.float32)
    solution = failing(on.solve, A, b, method=method, rtol=1e-6, match="stagnated.*float32")
    true = relative_residual(A, on.get(solution.x), b)
    assert solution.status is Status.STAGNATED and 1e-6 < true < 3e-3
    assert solution.residual_norm == pytest.approx(true * np.linalg.norm(b), rel=1e-5)


def test_a_float32_operator_cannot_round_its_way_to_a_tolerance(on):
    A, b = np.diag([3, 7, 11]).astype(np.float32), ONES.astype(np.float32)
    solution = failing(on.solve, on.operator(A.__matmul__), b, rtol=1e-9, match="float32")
    assert relative_residual(A, on.get(solution.x), b) > 1e-9
    bound = on.operator(lambda v: np.dot(A, v, out=np.empty(3, np.float32)))
    assert relative_residual(A, on.get(on.solve(bound, b, rtol=1e-6).x), b) <= 1e-6


def test_a_solver_recovers_from_a_non_finite_product(kernels):
    A, b, spoilt = laplacian(21), np.ones(21), [np.nan]
    solver = ellipgpu.Solver(A, method="cme", M=lambda v: v * spoilt[0], kernels=kernels)
    failing(solver.solve, b, match="M returned NaN")
    spoilt[0] = 1
    assert relative_residual(A, solver.solve(b).x, b) <= 1e-5


def test_the_answer_scales_with_the_input(on, solve):
    scales = [(float, 1e-170), (float, 1e170), (np.float32, 1e-25), (np.float32, 1e20)]
    for dtype, s in scales:
        for of_A, of_b, opaque in ((1, s, False), (s, 1, False), (s, s, False), (s, s, True)):
            A, b = (of_A * D).astype(dtype), (of_b * ONES).astype(dtype)
            solution = solve(on.operator(A.__matmul__) if opaque else csr(A), b, rtol=1e-3)
            assert_allclose(on.get(solution.x), of_b / of_A / np.diag(D), rtol=1e-2)


def test_a_solution_out_of_range_is_a_failure(solve):
    failing(solve, 1e-170 * D, 1e170 * ONES, match="overflows float64")
    failing(solve, 1e170 * D, 1e-170 * ONES, match="float64")


@pytest.mark.parametrize("method", ["me", "cme", "cg"])
def test_the_tolerance_is_on_the_residual_whatever_M_is(on, method):
    for M in (np.diag([1, 1e-16]), 1e-170 * np.eye(2), on.operator(lambda v: 1e170 * v)):
        solution = on.solve(np.eye(2), np.ones(2), method=method, M=M)
        assert relative_residual(np.eye(2), on.get(solution.x), np.ones(2)) <= 1e-5


def test_the_status_comes_from_the_residual_not_the_counter(on, solve):
    assert failing(solve, D, ONES, maxiter=0, match="maxiter").status is Status.MAX_ITERATIONS
    needed = solve(D, ONES, rtol=1e-3).iterations
    assert solve(D, ONES, rtol=1e-3, maxiter=needed).converged
    assert solve(D, np.diag(D), ONES, maxiter=0).converged


def test_a_zero_tolerance_stops_on_a_zero_residual(on, solve, method):
    options = {"lipschitz": 1} if method == "nesterov" else None
    solution = solve(np.eye(3), ONES, rtol=0, atol=0, options=options)
    assert_array_equal(on.get(solution.x), ONES)


def test_trivial_systems_are_answered_at_once_in_fresh_arrays(on, solve, method):
    for b, x0, x in (
        (np.diag(D), ONES, ONES),
        (0 * ONES, None, 0 * ONES),
        (0 * ONES, ONES, 0 * ONES),
    ):
        given = [on.put(v) for v in (b, x0)]
        solution = ellipgpu.solve(on.put(D), *given, method=method, kernels=on.kernels)
        assert solution.iterations == 0
        assert_array_equal(on.get(solution.x), x)
        assert not any(
            np.shares_memory(on.get(solution.x), on.get(v)) for v in given if v is not None
        )
    for A, b, x in ((D, np.array([0, 4.0, 0]), [0, 2, 0]), (csr([[4.0]]), np.array([2.0]), [0.5])):
        solution = solve(A, b)
        assert_allclose(on.get(solution.x), x, rtol=1e-5)
        assert solution.iterations == 1 or method in (
            "nesterov",
            "gd-wolfe",
            "bb-long",
            "bb-short",
            "bfgs",
        )


def test_non_positive_curvature_is_named(on, solve):
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    for eigenvalues, b in (([1, -1], [1, 1]), ([1, -1], [2, 1]), ([1, 0], [1, 1])):
        A, b = np.diag(eigenvalues).astype(float), np.array(b, float)
        for system_ in ((A, b), (on.operator(A.__matmul__), b), (turn @ A @ turn.T, turn @ b)):
            solution = failing(solve, *system_, maxiter=200, match="not positive definite")
            assert solution.status is Status.NOT_POSITIVE_DEFINITE
    for A in (-D, on.operator((-D).__matmul__)):
        assert failing(solve, A, ONES, match="negate A and b").iterations == 0


@pytest.mark.parametrize("method", ["cg", "cme"])
def test_a_null_vector_is_found_whichever_way_the_last_bits_round(method):
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    A, b = turn @ np.diag([1.0, 0]) @ turn.T, turn @ np.ones(2)
    for bits in itertools.product((-1, 0, 1), repeat=2):
        with pytest.warns(ConvergenceWarning, match="not positive definite"):
            ellipgpu.solve(A, b + np.spacing(b) * bits, method=method, maxiter=200)


def test_a_singular_consistent_system_converges(on, solve):
    A = np.zeros((6, 6))
    A[:5, :5] = dense(laplacian(5))
    A[0, 0] = A[4, 4] = 1  # a path, and an isolated node
    b = np.array([2.0, -1, 0, 1, -2, 0])
    assert relative_residual(A, on.get(solve(csr(A), b, rtol=1e-3).x), b) <= 1e-3


def test_asymmetry_is_refused_unless_it_is_rounding(on, solve):
    lopsided = np.eye(3)
    lopsided[0, 2] = 0.5
    for form in (np.asarray, csr):
        with pytest.raises(ValueError, match=r"not symmetric: A\[., .\] = .*one triangle"):
            solve(form(lopsided), ONES)
        with pytest.raises(ValueError, match="not Hermitian"):
            solve(form(np.array([[2, 1j], [1j, 2]])), np.ones(2))
        with pytest.raises(ValueError, match="is not real"):
            solve(form(np.diag([2, 1 + 1j])), np.ones(2))
        A, b = system(5, condition=2)
        A[0, 1] *= 1 + 1e-14
        assert relative_residual(A, on.get(solve(form(A), b, rtol=1e-3).x), b) <= 1e-3


def test_an_unsymmetric_operator_is_probed_when_the_solve_fails(on, solve):
    A = np.eye(8) + 3 * np.roll(np.eye(8), 1, axis=0)
    solution = failing(solve, on.operator(A.__matmul__), np.eye(8)[0], maxiter=20, match="not symm")
    assert solution.status is Status.NOT_SYMMETRIC


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_non_finite_input_is_named(on, bad):
    spoilt, A = np.array([1, bad, 1]), dense(laplacian(3))
    A[2, 1] = A[1, 2] = bad
    cases = [
        (A, ONES),
        (csr(A), ONES),
        (csr(np.diag(spoilt)), ONES),
        (D, spoilt),
        (D, ONES, spoilt),
    ]
    for arguments, name in zip(cases, ["A", "A", "A", "b", "x0"], strict=True):
        with pytest.raises(ValueError, match=rf"{name} is not finite: {name}\[1.*\] is {bad}"):
            on.solve(*arguments)


@pytest.mark.parametrize("sound_calls", [0, 3, 4])
def test_an_operator_that_turns_non_finite_stops_the_solve(on, solve, method, sound_calls):
    A, b = system()

    def spoiling(matrix):
        calls.clear()
        return on.operator(
            lambda v: calls.append(1) or matrix @ v * (np.nan if calls[sound_calls:] else 1)
        )

    calls = []
    solution = failing(solve, spoiling(A), b, match="A returned NaN")
    assert solution.status is Status.NON_FINITE and len(calls) <= sound_calls + 4
    if method in ("me", "cme", "cg"):
        failing(
            solve, on.operator(A.__matmul__), b, M=spoiling(np.eye(20)), match=": M returned NaN"
        )


def test_narrow_types_are_promoted(method, kernels):
    with warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning):
        matrix = np.matrix(D)
    cases = [
        (D.astype(int), ONES.astype(np.int8), np.float64),
        (csr(np.eye(3, dtype=bool)), ONES.astype(bool), np.float64),
        (
            scipy.sparse.coo_array((np.full(6, 100, np.int8), ([0, 1, 2] * 2,) * 2)),
            ONES,
            np.float64,
        ),
        (D.tolist(), (1, 1, 1), np.float64),
        (matrix, ONES, np.float64),
        (D.astype(">f8"), ONES.astype(">f8"), np.float64),
        (D.astype(np.float16), ONES.astype(np.float16), np.float32),
        (D.astype(np.float32), ONES, np.float64),
    ]
    for A, b, dtype in cases:
        x = ellipgpu.solve(A, b, method=method, kernels=kernels, rtol=1e-3).x
        assert type(x) is np.ndarray and x.dtype == dtype
        A = A.astype(float) if scipy.sparse.issparse(A) else A
        assert relative_residual(dense(A), x, np.asarray(b)) <= 1e-3


def test_real_and_complex_are_promoted_together(on, solve):
    H, real = np.array([[2, 1j], [-1j, 2]]), dense(laplacian(2))
    for A, b in ((real, np.array([1 + 2j, -1j])), (H, np.array([1.0, 3.0]))):
        for form in (A, csr(A), on.operator(A.__matmul__)):
            assert relative_residual(A, on.get(solve(form, b, rtol=1e-3).x), b) <= 1e-3


def test_each_column_has_its_own_tolerance(on, solve):
    A, random = system(6, condition=3)
    B = np.column_stack([0 * random, np.linalg.eigh(A)[1][:, 2], random, 1e-12 * random[::-1]])
    solution = solve(A, B, rtol=1e-3)
    X = on.get(solution.x)
    assert X.shape == B.shape and not X[:, 0].any() and solution.columns[0].iterations == 0
    assert all(relative_residual(A, X[:, j], B[:, j]) <= 1e-3 for j in (1, 2, 3))
    assert_array_equal(on.get(solution.columns[2].x), X[:, 2])
    assert solve(A, B[:, 2:3], rtol=1e-3).x.shape == (6, 1)


def test_operators_may_return_their_argument_or_one_buffer(on, solve, method):
    A, b = system(6, condition=3)
    buffer = on.put(np.zeros(6))

    def reusing(v):
        buffer[...] = on.put(A @ on.get(v))
        return buffer

    M = (lambda v: v) if method in ("me", "cme", "cg") else None
    assert relative_residual(A, on.get(solve(reusing, b, M=M, rtol=1e-3).x), b) <= 1e-3
    assert_allclose(on.get(solve(lambda v: v, b, M=M and reusing).x), b, atol=1e-4)


def messy(A, index):
    """The same matrix with every entry split in two, and each row in reverse order."""
    rows = [slice(*ends) for ends in zip(A.indptr, A.indptr[1:], strict=False)]
    split = csr(A.shape)
    split.data = np.concatenate([np.tile(A.data[row][::-1] / 2, 2) for row in rows])
    split.indices = np.concatenate([np.tile(A.indices[row][::-1], 2) for row in rows]).astype(index)
    split.indptr = (2 * A.indptr).astype(index)
    split.has_canonical_format = split.has_sorted_indices = False
    return split


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("M", [None, "jacobi", "amg"])
def test_unsorted_csr_with_duplicates_is_solved_and_left_alone(on, M, index):
    A, b = laplacian(30), np.arange(30.0)
    given = on.put(messy(A, index))
    parts = (lambda: [given.data, given.indices, given.indptr]) if on.sparse else lambda: [given]
    before = [on.get(part).copy() for part in parts()]
    x = ellipgpu.solve(given, on.put(b), method="cme", M=M, kernels=on.kernels).x
    assert relative_residual(A, on.get(x), b) <= 1e-5
    for part, original in zip(parts(), before, strict=True):
        assert_array_equal(on.get(part), original)


def test_read_only_and_strided_arrays(method, kernels):
    A, b = system(8, condition=3)
    strided = csr(A)
    strided.data, strided.indices = (np.repeat(a, 2)[::2] for a in (strided.data, strided.indices))
    b, x0 = np.repeat(b, 3)[::-3], np.broadcast_to(1.0, 8)
    for form in (np.asfortranarray(A), np.kron(A, np.ones((2, 2)))[::2, ::2], strided):
        for array in (b, form.data if form is strided else form):
            array.flags.writeable = False
        x = ellipgpu.solve(form, b, x0, method=method, kernels=kernels, rtol=1e-3).x
        assert relative_residual(A, x, b) <= 1e-3


@pytest.mark.parametrize("layout", ["csr", "csc", "bsr"])
@pytest.mark.parametrize(
    ("part", "where", "value"),
    [
        ("indices", 3, 5),
        ("indices", 0, -1),
        ("indptr", 2, 10**6),
        ("indptr", -1, 99),
        ("indptr", 0, -4),
    ],
)
def test_indices_outside_the_matrix_are_refused(kernels, layout, part, where, value):
    for dtype in (float, complex):
        sound = laplacian(5, dtype).asformat(layout)
        getattr(A := copy.deepcopy(sound), part)[where] = value
        for arguments in ({"A": A}, {"A": sound, "M": A}):
            with pytest.raises(ValueError, match="malformed"):
                ellipgpu.solve(b=np.ones(5), kernels=kernels, **arguments)


def test_iterates_that_a_callback_stores_stay_as_they_were(on, solve):
    kept, copies = [], []

    def callback(iterate):
        kept.append(iterate.x)
        copies.append(on.get(iterate.x).copy())

    solve(*system(condition=4), rtol=1e-3, callback=callback)
    assert_array_equal([on.get(x) for x in kept], copies)
    assert not np.allclose(copies[0], copies[-1])


def test_too_small_a_lipschitz_constant_is_named(on):
    settings = {"method": "nesterov", "options": {"lipschitz": 0.1}}
    assert failing(on.solve, D, ONES, match="lipschitz", **settings).status is Status.DIVERGED


def test_a_result_is_right_or_says_that_it_is_not(on, method):
    for seed in range(3 if on.name == "stand-in" else 12):
        rng = np.random.default_rng([seed, len(method), ord(method[-1])])
        n, dtype = int(rng.integers(1, 40)), np.dtype(rng.choice(list("fdFD")))
        spectrum = [
            np.geomspace(1, 10.0 ** rng.uniform(0, 14), n),
            rng.choice([1, 1e3, 1e6], n) * (1 + 1e-9 * rng.random(n)),
            rng.uniform(-0.2, 1, n),
            rng.integers(0, 4, n),
        ][rng.integers(4)]
        of_A, of_b = 10.0 ** (rng.uniform(-1, 1, 2) * (12 if dtype.char in "fF" else 140))
        A, b = with_spectrum(of_A * spectrum, rng, dtype), gaussian(rng, n, dtype) * float(of_b)
        rtol = 10.0 ** rng.uniform(-13, -2)
        with warnings.catch_warnings(record=True, action="always") as caught:
            form = rng.choice([np.ascontiguousarray, np.asfortranarray, csr])
            solution = on.solve(form(A), b, method=method, rtol=rtol, maxiter=150)
        x = on.get(solution.x)
        assert np.isfinite(x).all() and len(caught) == (not solution.converged)
        if solution.converged:
            # The oracle has rounding errors of its own.
            noise = (
                1e-16
                * np.linalg.norm(abs(A.astype(complex)) @ abs(x) / of_b)
                / np.linalg.norm(b / of_b)
            )
            assert relative_residual(A, x, b) <= rtol + noise
        else:
            assert caught[0].category is ConvergenceWarning and "Cause: " in solution.message
            if spectrum.min() > 1e3 * np.finfo(dtype).eps * spectrum.max():
                assert solution.status in (Status.MAX_ITERATIONS, Status.STAGNATED)


@residuals_only
def test_the_guard_of_cme_holds_in_float32(kernels):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        clusters = rng.choice([1, 30, 3000], 60) * rng.uniform(1, 1.3, 60)
        A = with_spectrum(clusters, rng, np.float32)
        b = A @ gaussian(rng, 60, np.float32)
        cme, cg = (ellipgpu.solve(csr(A), b, method=m, kernels=kernels) for m in ("cme", "cg"))
        assert relative_residual(A, cme.x, b) <= 1e-5
        assert cme.matvecs <= 1.3 * cg.matvecs + 8


@pytest.mark.parametrize("form", [np.asarray, csr, scipy.sparse.linalg.aslinearoperator])
def test_a_rectangular_matrix_is_pointed_to_least_squares(form):
    with pytest.raises(ValueError, match=r'square.*"Least squares" in docs/recipes.md'):
        ellipgpu.solve(form(np.ones((3, 2))), ONES)
    assert "## Least squares" in (ROOT / "docs/recipes.md").read_text("utf-8")


def test_scipy_may_remove_its_matrix_classes():
    python("""
        import numpy as np, scipy.sparse.csgraph, scipy.sparse.linalg
        for name in dir(scipy.sparse):
            if name.endswith("matrix") or "spmatrix" in name:
                delattr(scipy.sparse, name)
        import ellipgpu
        A, b, _ = ellipgpu.problems.poisson_2d(15)
        for M in (None, "amg", "cholesky"):
            for form in (A, A.tocoo(), A.toarray()):
                assert np.allclose(A @ ellipgpu.solve(form, b, M=M, rtol=1e-10).x, b)
    """)
