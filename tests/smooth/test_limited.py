"""`lme` and `lbfgs`, against dense BFGS, CG and SciPy's L-BFGS-B."""

import statistics

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import ellipgpu
from bench.functions import FUNCTIONS
from ellipgpu.smooth.memory import LimitedMemory
from tests.helpers import system

both_methods = pytest.mark.parametrize("method", ["lme", "lbfgs"])


def dense_inverse(pairs):
    s, y = pairs[-1]
    identity = np.eye(len(s))
    H = s @ y / (y @ y) * identity
    for s, y in pairs:
        V = identity - np.outer(y, s) / (s @ y)
        H = V.T @ H @ V + np.outer(s, s) / (s @ y)
    return H


@pytest.mark.parametrize("most", [1, 3, 10])
def test_the_memory_is_bfgs_on_its_last_pairs(on, most):
    rng, (A, _), kept = np.random.default_rng(most), system(12, condition=50), []
    H = LimitedMemory(on.put(np.zeros(12)), most)
    for turn in range(14):
        s, g = rng.standard_normal((2, 12))
        y = (A @ s + 0.01 * rng.standard_normal(12)) * (-1 if turn == 5 else 1)
        H.update(on.put(s), on.put(y), float(s @ y), float(y @ y))
        kept += [(s, y)] * (turn != 5)
        if turn % 3:  # so some pairs are followed by no step
            expected = -dense_inverse(kept[-most:]) @ g
            assert_allclose(on.get(H.step(on.put(g))), expected, rtol=1e-9, atol=1e-12)


def test_on_a_quadratic_each_gradient_of_lme_is_a_step_of_cg():
    A, b, _ = ellipgpu.problems.poisson_2d(40)
    b, steps = np.random.default_rng(0).random(len(b)), []
    scipy.sparse.linalg.cg(A, b, rtol=0, atol=1e-6, callback=steps.append)
    f, gradient = lambda x: x @ (A @ x) / 2 - b @ x, lambda x: A @ x - b
    solution = ellipgpu.minimize(f, 0 * b, jac=gradient, method="lme", gtol=1e-6)
    assert np.linalg.norm(gradient(solution.x)) <= 1e-6
    assert solution.njev <= 1.1 * len(steps)


def gradients_of_l_bfgs_b(function, gtol):
    norms = []

    def both(x):
        g = function.gradient(x)
        norms.append(np.linalg.norm(g))
        return function.value(x), g

    options = {"gtol": gtol / 300, "ftol": 0}
    scipy.optimize.minimize(both, function.start, jac=True, method="L-BFGS-B", options=options)
    return 1 + np.flatnonzero(np.array(norms) <= gtol)[0]


@pytest.mark.parametrize(
    ("method", "gradients", "values"), [("lme", 1, 0.85), ("lbfgs", 1.1, 1.25)]
)
def test_evaluations_against_l_bfgs_b(method, gradients, values):
    ratios = []
    for make in FUNCTIONS.values():
        function = value, gradient, start = make(4000, np.random.default_rng(1))
        gtol = 1e-6 * np.linalg.norm(gradient(start))
        solution = ellipgpu.minimize(value, start, jac=gradient, method=method, gtol=gtol)
        assert np.linalg.norm(gradient(solution.x)) <= gtol
        ratios.append(
            np.array([solution.njev, solution.nfev]) / gradients_of_l_bfgs_b(function, gtol)
        )
    means = [statistics.geometric_mean(column) for column in np.transpose(ratios)]
    assert means[0] <= gradients and means[1] <= values


@pytest.mark.parametrize("seed", range(3))
def test_where_f_is_no_parabola_lme_takes_plain_steps(seed):
    value, gradient, start = FUNCTIONS["steep"](20_000, np.random.default_rng(seed))
    settings = {"jac": gradient, "gtol": 1e-4 * np.linalg.norm(gradient(start))}
    lme, lbfgs = (ellipgpu.minimize(value, start, method=m, **settings) for m in ("lme", "lbfgs"))
    assert np.linalg.norm(gradient(lme.x)) <= settings["gtol"] and lme.njev <= 1.25 * lbfgs.njev


@both_methods
def test_f_never_rises_and_a_boundary_is_respected(method):
    rng, values = np.random.default_rng(0), []
    X, c = rng.standard_normal((60, 20)), 10 * rng.standard_normal(20)

    def barrier(x):
        return c @ x - np.log(1 - X @ x).sum() if (X @ x).max() < 1 else np.inf

    def gradient(x):
        return c + X.T @ (1 / (1 - X @ x))

    solution = ellipgpu.minimize(
        barrier,
        np.zeros(20),
        jac=gradient,
        method=method,
        callback=lambda at: values.append(at.fun),
    )
    assert np.linalg.norm(gradient(solution.x)) <= 1e-5 and (X @ solution.x).max() < 1
    assert np.diff(values).max() <= 1e-12 and solution.njev <= 400


@both_methods
def test_the_option_memory(method):
    value, gradient, start = FUNCTIONS["logistic"](2000, np.random.default_rng(0))

    def gradients(pairs):
        options = {"memory": pairs}
        return ellipgpu.minimize(value, start, jac=gradient, method=method, options=options).njev

    assert gradients(30) < gradients(1)
    for wrong in (0, 2.5):
        with pytest.raises(ValueError, match="option 'memory' must be"):
            gradients(wrong)


@both_methods
def test_jax_whose_arrays_cannot_be_written_to(method):
    jnp = pytest.importorskip("jax.numpy")
    d = jnp.linspace(1, 20, 30)
    f, gradient = lambda x: jnp.sum(jnp.cosh(d * x / 10)), lambda x: d / 10 * jnp.sinh(d * x / 10)
    solution = ellipgpu.minimize(f, jnp.ones(30), jac=gradient, method=method, gtol=1e-3)
    assert float(jnp.linalg.norm(gradient(solution.x))) <= 1e-3 and solution.njev < 120
