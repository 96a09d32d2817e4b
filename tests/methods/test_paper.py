"""The paper's claims, and its pseudo-code transcribed literally."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import ellipgpu
from ellipgpu.backends.portable import Portable
from ellipgpu.driver import problem
from tests.helpers import system

pytestmark = pytest.mark.filterwarnings("ignore::ellipgpu.ConvergenceWarning")
A, B = system(12, condition=40)
X0 = np.random.default_rng(1).random(12)


def f(x):
    return x @ A @ x / 2 - B @ x


def gradient(x):
    return A @ x - B


def steps(on, method, count, **settings):
    """Return (previous iterate, new iterate, what the callback saw) for each iteration."""
    seen = []
    sparse = scipy.sparse.csr_array(A)
    on.solve(sparse, B, X0, method=method, rtol=0, maxiter=count, callback=seen.append, **settings)
    xs = [X0] + [on.get(iterate.x) for iterate in seen]
    assert len(seen) == count
    return list(zip(xs, xs[1:], seen, strict=False))


def literal_me(x):
    g = gradient(x)
    t = 2 * (g @ g) / (g @ A @ g)
    h = gradient(x - t * g)
    delta = (h @ A @ h) * (g @ A @ g) - (g @ A @ h) ** 2
    alpha = ((h @ g) * (g @ A @ h) - (g @ g) * (h @ A @ h)) / delta
    beta = (-(h @ g) * (g @ A @ g) + (g @ g) * (h @ A @ g)) / delta
    return x + alpha * g + beta * h, (t, alpha, beta, delta)


def test_me_follows_the_papers_formulas(on):
    x = X0
    for _, found, seen in steps(on, "me", 10):
        x, scalars = literal_me(x)
        assert_allclose(found, x, rtol=1e-9)
        assert_allclose((seen.t, seen.alpha, seen.beta, seen.delta), scalars, rtol=1e-8)


@pytest.mark.parametrize(("of_A", "of_b"), [(2.0**200, 2.0**-40), (2.0**-150, 2.0**70)])
def test_the_callbacks_scalars_are_in_the_callers_units(of_A, of_b):
    seen = []
    ellipgpu.solve(of_A * A, of_b * B, method="me", maxiter=1, callback=seen.append)
    t, alpha, beta, delta = literal_me(np.zeros(12))[1]
    expected = (t / of_A, alpha / of_A, beta / of_A, delta * of_A**2 * of_b**4)
    assert_allclose((seen[0].t, seen[0].alpha, seen[0].beta, seen[0].delta), expected)


def test_y_is_on_the_level_set_and_the_step_minimises_on_the_plane(on):
    for x, new, seen in steps(on, "me", 6):
        y = x - seen.t * gradient(x)
        assert f(y) == pytest.approx(f(x), rel=1e-12)
        plane = np.column_stack([gradient(x), gradient(y)])
        centre = x - plane @ np.linalg.solve(plane.T @ A @ plane, plane.T @ gradient(x))
        assert_allclose(new, centre, rtol=1e-9)


def test_me_beats_the_optimal_gradient_step_and_meets_the_linear_rate(on):
    least = f(np.linalg.solve(A, B))
    for k, (x, new, _) in enumerate(steps(on, "me", 12), 1):
        g = gradient(x)
        assert f(new) <= f(x - (g @ g) / (g @ A @ g) * g)
        assert f(new) - least <= (1 - 1 / 40) ** k * (f(X0) - least)


def test_one_step_solves_two_dimensions(on):
    for seed in range(5):
        A, b = system(2, condition=1e3, seed=seed)
        solution = on.solve(A, b, method="me", rtol=1e-9)
        assert solution.iterations == 1
        assert_allclose(on.get(solution.x), np.linalg.solve(A, b), rtol=1e-8)


def test_dependent_gradients_give_the_midpoint(on):
    eigenvalues, eigenvectors = np.linalg.eigh(A)
    b, seen = eigenvectors[:, 3], []
    on.solve(A, b, method="me", callback=seen.append)
    (step,) = seen
    assert (step.alpha, step.beta, step.delta) == (-step.t / 2, 0, 0)
    assert_allclose(on.get(step.x), b / eigenvalues[3], atol=1e-14)


def literal_wolfe(x, d, a=10, m1=0.1, m2=0.9):
    t, left, right = 1, 0, np.inf
    while True:
        if f(x + t * d) > f(x) + m1 * t * (d @ gradient(x)):
            right = t
        elif d @ gradient(x + t * d) < m2 * (d @ gradient(x)):
            left = t
        else:
            return t
        t = a * t if right == np.inf else (left + right) / 2


def literal(method, x=X0, L=50.0):
    y, C, d, before, H = x, 0, None, None, np.eye(12)
    while True:
        g = gradient(x)
        if before is not None:
            s, change = x - before, g - gradient(before)
        if method == "gd":
            new = x - (g @ g) / (g @ A @ g) * g
        elif method == "cg":
            d = g if d is None else g - (g @ A @ d) / (d @ A @ d) * d
            new = x - (d @ g) / (d @ A @ d) * d
        elif method == "nesterov":
            a = (1 + np.sqrt(1 + 4 * L * C)) / (2 * L)
            between = (C * y + a * x) / (C + a)
            next_y = between - gradient(between) / L
            new, y, C = (C + a) / a * next_y - C / a * y, next_y, C + a
        elif method == "gd-wolfe" or before is None:
            new = x - literal_wolfe(x, -g) * g
        elif method == "bfgs":
            H = H * (s @ change) / (change @ change) if d is None else H
            V = np.eye(12) - np.outer(s, change) / (s @ change)
            H = V @ H @ V.T + np.outer(s, s) / (s @ change)
            d = -H @ g
            new = x + literal_wolfe(x, d) * d
        else:
            long, short = (s @ s) / (s @ change), (s @ change) / (change @ change)
            new = x - (long if method == "bb-long" else short) * g
        before, x = x, new
        yield x


@pytest.mark.parametrize(
    "method", ["gd", "cg", "nesterov", "gd-wolfe", "bb-long", "bb-short", "bfgs"]
)
def test_the_other_methods_follow_their_pseudo_code(on, method):
    options = {"lipschitz": 50.0} if method == "nesterov" else None
    for (_, found, _), x in zip(
        steps(on, method, 8, options=options), literal(method), strict=False
    ):
        assert_allclose(found, x, rtol=1e-8)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_cme_keeps_to_two_products_an_iteration_on_poisson(kernels, dtype):
    A, random, _ = ellipgpu.problems.poisson_2d(200)
    for b in (random, np.ones(len(random))):
        solution = ellipgpu.solve(
            A.astype(dtype), b.astype(dtype), method="cme", kernels=kernels, rtol=0, maxiter=100
        )
        assert solution.matvecs >= 2 * solution.iterations == 200


def test_a_cme_iteration_is_two_of_cg(on):
    conjugate = literal("cg")
    for _, found, _ in steps(on, "cme", 2):
        next(conjugate)
        assert_allclose(found, next(conjugate), rtol=1e-8)


@pytest.mark.parametrize("M", [None, "jacobi"])
@pytest.mark.parametrize(("method", "dots"), [("me", 5), ("cme", 14)])
def test_an_iteration_is_two_products_and_one_reduction(monkeypatch, method, dots, M):
    events = []

    class Counting(Portable):
        def store(self, matrix, hints):
            stored = super().store(matrix, hints)
            stored.apply = lambda v: events.append("product") or matrix.product(v)
            return stored

        def _batch(self, pairs):
            measure = super()._batch(pairs)
            return lambda: events.append(len(pairs)) or measure()

    monkeypatch.setattr(
        problem, "choose_backend", lambda _, place, dtype, *__: Counting(place, dtype)
    )
    A, b = system(40)
    ellipgpu.solve(A, b, method=method, M=M, maxiter=4, callback=lambda _: events.append("done"))
    # With M, ‖r‖² is not among the method's own inner products, and rides along.
    iteration = ["product", "product", dots + bool(M), "done"]
    assert events == ["product", 2, "product", 3, *4 * iteration, 2]  # the last estimates the error


def test_the_diagonal_instance_at_full_size():
    A, b, x0 = ellipgpu.problems.paper_diagonal(10**6)
    solution = ellipgpu.solve(A, b, x0, method="me", rtol=0, atol=1)
    x = solution.x
    assert solution.backend.startswith("fused") and 19 <= solution.iterations <= 29
    assert np.linalg.norm(A @ x - b) <= 1
    assert x @ (A @ x) / 2 - b @ x == pytest.approx(-1.503e7, rel=1e-3)
