"""`minimize`, judged by SciPy's L-BFGS-B and by recomputed gradients."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import ellipgpu
from ellipgpu import ConvergenceWarning, Status
from tests.helpers import system

METHODS = ["me", "lme", "lbfgs", "gd-wolfe", "bb-long", "bb-short", "nesterov", "bfgs"]
RNG = np.random.default_rng(0)
X, Y = RNG.standard_normal((200, 10)), RNG.choice([-1.0, 1.0], 200)
A, B = system(10, condition=30)
LEAST = B @ np.linalg.solve(A, B) / 2

FUNCTIONS = {
    "logistic": (
        lambda w: np.logaddexp(0, -Y * (X @ w)).mean() + 0.01 * w @ w,
        lambda w: X.T @ (-Y * scipy.special.expit(-Y * (X @ w))) / 200 + 0.02 * w,
    ),
    "log-sum-exp": (
        lambda w: scipy.special.logsumexp(X @ w + Y),
        lambda w: X.T @ scipy.special.softmax(X @ w + Y),
    ),
    # Its least value is zero, by cancellation.
    "quadratic": (lambda w: w @ A @ w / 2 - B @ w + LEAST, lambda w: A @ w - B),
}


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


@pytest.mark.parametrize("constant", [0, 1e8, -1e15])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_reaches_the_minimiser_of_l_bfgs_b(method, name, constant):
    (f, gradient), x0 = FUNCTIONS[name], np.linspace(-1, 2, 10)
    solution = ellipgpu.minimize(
        lambda x: f(x) + constant, x0, jac=gradient, method=method, gtol=1e-8
    )
    peer = scipy.optimize.minimize(f, x0, jac=gradient, method="L-BFGS-B", tol=1e-15)
    assert np.linalg.norm(gradient(solution.x)) == pytest.approx(solution.residual_norm)
    assert solution.residual_norm <= 1e-8 and solution.fun == f(solution.x) + constant
    assert_allclose(solution.x, peer.x, atol=1e-5)


@pytest.mark.filterwarnings("ignore::ellipgpu.ConvergenceWarning")
def test_on_a_quadratic_the_iterates_are_those_of_the_closed_form():
    (f, gradient), general, closed = FUNCTIONS["quadratic"], [], []
    ellipgpu.minimize(f, B, jac=gradient, gtol=0, maxiter=25, callback=general.append)
    ellipgpu.solve(A, B, B, method="me", rtol=0, maxiter=25, callback=closed.append)
    for ours, theirs in zip(general, closed, strict=True):
        assert_allclose(ours.x, theirs.x, atol=1e-8)
        assert_allclose(
            (ours.t, ours.alpha, ours.beta), (theirs.t, theirs.alpha, theirs.beta), rtol=1e-5
        )


@pytest.mark.parametrize("name", ["logistic", "log-sum-exp"])
def test_each_step_is_the_centre_of_an_ellipse_that_meets_me1_to_me3(name):
    (f, gradient), x, steps = FUNCTIONS[name], np.linspace(-1, 2, 10), []
    ellipgpu.minimize(f, x, jac=gradient, gtol=1e-3, callback=steps.append)
    assert len(steps) > 2
    for step in steps:
        g, centre = gradient(x), step.x
        y = x - step.t * g
        h = gradient(y)
        assert abs(f(y) - f(x)) <= 1e-4 * step.t * (g @ g)
        assert f(centre) <= f((x + y) / 2)
        assert_allclose(centre, x + step.alpha * g + step.beta * h, atol=1e-12)  # ME1
        if step.beta:
            # The conic (z − c)ᵀQ(z − c) = 1 that passes through x and y, with normals g and h.
            plane = np.linalg.qr(np.column_stack([g, h])).Q
            radii, normals = (
                plane.T @ np.column_stack([x - centre, y - centre]),
                plane.T @ np.column_stack([g, h]),
            )
            Q = normals / np.sum(radii * normals, axis=0) @ np.linalg.inv(radii)
            assert_allclose(Q, Q.T, atol=1e-6 * abs(Q).max())
            assert np.linalg.eigvalsh(Q).min() > 0
        x = centre


def test_with_dependent_gradients_me_minimises_along_the_line():
    solution = ellipgpu.minimize(
        lambda x: np.exp(x[0]) - 2 * x[0], [3.0], jac=lambda x: np.exp(x) - 2
    )
    assert solution.iterations <= 2 and solution.x == pytest.approx(np.log(2), abs=1e-5)


def test_evaluations_are_counted_and_me_needs_three_gradients_an_iteration():
    (f, gradient), values, gradients = FUNCTIONS["logistic"], [], []
    scale = np.geomspace(1, 10, 10)
    counted = lambda x: gradients.append(1) or scale * gradient(scale * x)  # noqa: E731
    solution = ellipgpu.minimize(
        lambda x: values.append(1) or f(scale * x), np.zeros(10), jac=counted, gtol=1e-4
    )
    assert (solution.nfev, solution.njev) == (len(values), len(gradients))
    assert solution.iterations > 10 and len(gradients) <= 3 * solution.iterations + 3


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_any_library_and_shape(on, method, dtype):
    target = np.arange(6, dtype=dtype).reshape(2, 3)

    def both(x):
        d = on.get(x) - target
        return np.cosh(d).sum(), on.put(np.sinh(d))

    x0 = on.put(target + np.linspace(-1, 2, 3, dtype=dtype))
    solution = ellipgpu.minimize(both, x0, jac=True, method=method, gtol=1e-4)
    assert type(solution.x) is type(x0) and solution.x.dtype == x0.dtype
    assert_allclose(on.get(solution.x), target, atol=2e-4)


def test_a_step_that_leaves_the_domain_is_shortened(method):
    def barrier(x):
        return np.sum(30 * x - np.log(x)) if x.min() > 0 else np.nan

    solution = ellipgpu.minimize(barrier, [1.0, 0.01, 4], jac=lambda x: 30 - 1 / x, method=method)
    assert_allclose(solution.x, 1 / 30, rtol=1e-5)


def test_the_callers_code_may_write_to_its_argument_and_reuse_a_buffer(method):
    buffer, x0 = np.zeros(10), B.copy()

    def gradient(x):
        buffer[:], x[:] = A @ x - B, 0
        return buffer

    x = ellipgpu.minimize(FUNCTIONS["quadratic"][0], x0, jac=gradient, method=method).x
    assert np.linalg.norm(A @ x - B) <= 1e-5 and (x0 == B).all()


def wall(x):
    return -x.sum() if x.max() < 3 else np.inf


@pytest.mark.parametrize(
    ("f", "gradient", "status"),
    [
        (np.sum, np.ones_like, Status.UNBOUNDED),
        (lambda x: -x @ x, lambda x: -2 * x, Status.UNBOUNDED),
        (lambda x: x[0] ** 2 - x[1], lambda x: np.array([2 * x[0], -1]), Status.UNBOUNDED),
        (wall, lambda x: -np.ones(2), Status.NON_FINITE),
        (lambda x: np.nan, np.ones_like, Status.NON_FINITE),
        (lambda x: x @ x, lambda x: 2 * x if x[0] == 1 else np.nan * x, Status.NON_FINITE),
        (lambda x: x @ x, lambda x: -2 * x, Status.BAD_GRADIENT),
        (lambda x: x @ x, lambda x: 2 * x + 1, Status.BAD_GRADIENT),
        (lambda x: x @ x, lambda x: 5 * x, Status.BAD_GRADIENT),
        # Right at the start, and wrong where it vanishes.
        (lambda x: x @ x, lambda x: 3 * x - [1, 2], Status.BAD_GRADIENT),
    ],
)
def test_failures_are_named(method, f, gradient, status):
    with pytest.warns(ConvergenceWarning, match="Cause"):
        solution = ellipgpu.minimize(f, [1.0, 2.0], jac=gradient, method=method)
    assert solution.status is status and np.isfinite(solution.x).all()
    assert solution.nfev < 100_000


def test_an_unreachable_tolerance_ends(method):
    f, gradient = FUNCTIONS["logistic"]
    with pytest.warns(ConvergenceWarning, match="float64 precision"):
        solution = ellipgpu.minimize(f, np.ones(10), jac=gradient, method=method, gtol=0)
    assert np.linalg.norm(gradient(solution.x)) < 1e-13


@pytest.mark.filterwarnings("ignore::ellipgpu.ConvergenceWarning", "ignore::RuntimeWarning")
def test_quadratics_of_any_scale_end_in_a_solution(method):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        d = 10 ** (rng.uniform(-100, 100) * (seed % 2) + rng.uniform(0, seed % 10, 3))
        x0, gtol = rng.standard_normal(3), 1e-5 * (seed % 3 == 0)
        solution = ellipgpu.minimize(
            lambda x, d=d: d @ x**2 / 2,
            x0,
            jac=lambda x, d=d: d * x,
            method=method,
            gtol=gtol,
            maxiter=600,
        )
        assert solution.converged == (math.hypot(*d * solution.x) <= gtol)
        assert solution.status is not Status.BAD_GRADIENT


@pytest.mark.parametrize("outside", [0, 0.01])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_f_that_is_float32_inside_converges_or_gives_up_soon(method, name, outside):
    f, gradient = FUNCTIONS[name]

    def narrow(function):
        return lambda x: np.float64(np.float32(function(x.astype("f").astype("d"))))

    problem = {
        "fun": lambda x: narrow(f)(x) + outside * x @ x,
        "x0": np.zeros(10),
        "jac": lambda x: narrow(gradient)(x) + 2 * outside * x,
        "method": method,
    }
    solution = ellipgpu.minimize(**problem)
    assert np.linalg.norm(problem["jac"](solution.x)) <= 1e-5 and solution.nfev < 2000
    with pytest.warns(ConvergenceWarning, match="precision"):
        solution = ellipgpu.minimize(**problem, gtol=1e-13)
    assert solution.status is Status.STAGNATED and solution.nfev + solution.njev < 30_000


@pytest.mark.parametrize(
    ("f", "gradient"),
    [(lambda x: np.cosh(x).sum(), np.sinh), (lambda x: (x**4).sum(), lambda x: 4 * x**3)],
)
def test_nesterov_recovers_from_a_steep_start(f, gradient):
    with np.errstate(over="ignore"):
        solution = ellipgpu.minimize(f, [30, -2, 3], jac=gradient, method="nesterov", maxiter=500)
    assert np.linalg.norm(gradient(solution.x)) <= 1e-5


def test_scipys_conventions():
    f, gradient = FUNCTIONS["logistic"]

    def minimize(**options):
        return scipy.optimize.minimize(
            f, np.ones(10), jac=gradient, method=ellipgpu.minimize, tol=0.1, options=options
        )

    loose, tight = minimize(), minimize(gtol=1e-5)
    assert np.linalg.norm(gradient(tight.x)) <= 1e-5 < np.linalg.norm(gradient(loose.x)) <= 0.1
    assert_allclose(tight.jac, gradient(tight.x))
    assert tight.status == 0 and tight.status == "converged" and tight.status is Status.CONVERGED
    assert (tight.status != 0) is False and {"converged": 1}[tight.status]
    with pytest.warns(ConvergenceWarning):
        short = minimize(maxiter=1, gtol=0)
    assert short.status != 0 and short.status == 1 == int(short.status)


def test_as_a_method_of_scipy():
    f, gradient = FUNCTIONS["logistic"]
    xs, results = [], []
    for callback in (xs.append, lambda intermediate_result: results.append(intermediate_result)):
        result = scipy.optimize.minimize(
            lambda x, k: (k * f(x), k * gradient(x)),
            np.ones(10),
            args=(2,),
            jac=True,
            method=ellipgpu.minimize,
            tol=1e-9,
            callback=callback,
            options={"method": "bfgs", "m2": 0.5},
        )
    assert result.success and result.method == "bfgs" and len(xs) == result.nit
    assert np.linalg.norm(2 * gradient(result.x)) <= 1e-9
    assert results[0].fun == 2 * f(xs[0])
    with pytest.raises(ValueError, match="bounds"):
        scipy.optimize.minimize(
            f, np.ones(10), jac=gradient, method=ellipgpu.minimize, bounds=[(0, 1)] * 10
        )


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"jac": None}, TypeError, "jac must be"),
        ({"jac": True}, TypeError, "the value and the gradient"),
        ({"jac": lambda x: x[1:]}, ValueError, "gradient must be real, of x0's shape"),
        ({"fun": lambda x: x}, ValueError, "one number"),
        ({"x0": [np.nan, 1]}, ValueError, "x0 is not finite"),
        ({"x0": [1j]}, TypeError, "complex"),
        ({"method": "cg"}, ValueError, "unknown method"),
        ({"gtol": -1}, ValueError, "gtol"),
        ({"tolerance": 1}, TypeError, "tolerance"),
        ({"x0": np.ones(2_000_000), "method": "bfgs"}, ValueError, r"GiB.*bb-long"),
    ],
)
def test_bad_arguments_are_named(change, error, cause):
    with pytest.raises(error, match=cause):
        ellipgpu.minimize(**{"fun": lambda x: x @ x, "x0": [1, 2], "jac": lambda x: 2 * x} | change)
