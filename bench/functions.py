"""Smooth convex functions of different kinds, each with about as many variables as is asked for."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.sparse
from scipy.special import expit, logsumexp, softmax


class Function(NamedTuple):
    value: Callable[[Any], float]
    gradient: Callable[[Any], Any]
    start: np.ndarray


def squares(v: Any) -> float:
    """BLAS's threads would go on spinning beside the contenders."""
    return float(np.einsum("i,i", v.ravel(), v.ravel()))


def _features(samples: int, n: int, rng: np.random.Generator) -> scipy.sparse.csr_array:
    """A sample has 20 features, a few of them common."""
    columns = (n * rng.random(20 * samples) ** 2).astype(np.int32)
    parts = (np.full(20 * samples, 20**-0.5), columns, np.arange(samples + 1) * 20)
    return scipy.sparse.csr_array(parts, shape=(samples, n))


def _signed_features(n: int, rng: np.random.Generator) -> scipy.sparse.csr_array:
    """Each sample's row is negated if its label is 1."""
    X = _features(n // 5, n, rng)
    labels = np.sign(X @ rng.standard_normal(n) + 0.3 * rng.standard_normal(n // 5))
    return (X * -labels[:, None]).tocsr()


def _regression(X: Any, loss: Callable, slope: Callable, ridge: float) -> Function:
    """Σ loss(⟨xᵢ, w⟩) + ½·ridge·‖w‖²."""
    return Function(
        lambda w: float(loss(X @ w).sum()) + ridge / 2 * squares(w),
        lambda w: X.T @ slope(X @ w) + ridge * w,
        np.zeros(X.shape[1]),
    )


def logistic(n: int, rng: np.random.Generator, ridge: float = 0.01) -> Function:
    return _regression(_signed_features(n, rng), lambda z: np.logaddexp(0, z), expit, ridge)


def hinge(n: int, rng: np.random.Generator) -> Function:
    """A support vector machine with the squared hinge loss, whose curvature jumps."""

    def margin(z: Any) -> Any:
        return np.maximum(1 + z, 0)

    return _regression(_signed_features(n, rng), lambda z: margin(z) ** 2 / 2, margin, 0.3)


def counts(n: int, rng: np.random.Generator) -> Function:
    """Poisson regression, whose curvature grows without bound."""
    X = _features(n // 5, n, rng)
    y = rng.poisson(np.exp(X @ rng.standard_normal(n)))
    return _regression(X, lambda z: np.exp(z) - y * z, lambda z: np.exp(z) - y, 1.0)


def multinomial(n: int, rng: np.random.Generator) -> Function:
    """Regression on ten classes, with a weight for each feature and class."""
    X = _features(n // 20, n // 10, rng)
    scores = X @ rng.standard_normal((n // 10, 10)) + 0.3 * rng.standard_normal((n // 20, 10))
    chosen = scores == scores.max(axis=1, keepdims=True)

    def value(w: Any) -> float:
        z = X @ w.reshape(-1, 10)
        return float(logsumexp(z, axis=1).sum() - z[chosen].sum()) + 0.05 * squares(w)

    def gradient(w: Any) -> Any:
        return (X.T @ (softmax(X @ w.reshape(-1, 10), axis=1) - chosen)).ravel() + 0.1 * w

    return Function(value, gradient, np.zeros(n // 10 * 10))


def _on_a_grid(data: Any, weight: float, energy: Callable, flux: Callable) -> Function:
    """Σ energy(|∇u|²) + ½·weight·‖u − data‖². `flux` is twice the energy's derivative."""

    def differences(x: Any) -> tuple[Any, Any]:
        u = x.reshape(data.shape)
        return np.diff(u, axis=0, append=u[-1:]), np.diff(u, axis=1, append=u[:, -1:])

    def value(x: Any) -> float:
        down, right = differences(x)
        return float(energy(down**2 + right**2).sum()) + weight / 2 * squares(x - data.ravel())

    def gradient(x: Any) -> Any:
        down, right = differences(x)
        k = flux(down**2 + right**2)
        divergence = np.diff(k * down, axis=0, prepend=0) + np.diff(k * right, axis=1, prepend=0)
        return weight * (x - data.ravel()) - divergence.ravel()

    return Function(value, gradient, data.ravel().copy())


def _field(n: int, width: float, rng: np.random.Generator) -> Any:
    field = scipy.ndimage.gaussian_filter(rng.standard_normal((math.isqrt(n),) * 2), width)
    return field / field.std()


def denoising(n: int, rng: np.random.Generator) -> Function:
    """Total variation, smoothed, of a noisy picture with sharp edges."""
    picture = (_field(n, 6, rng) > 0) + 0.2 * _field(n, 0, rng)
    return _on_a_grid(picture, 4.0, lambda q: np.sqrt(q + 4e-4), lambda q: 1 / np.sqrt(q + 4e-4))


def p_laplacian(n: int, rng: np.random.Generator) -> Function:
    """An implicit step of diffusion with p = 4, whose curvature vanishes where u is flat."""
    return _on_a_grid(3 * _field(n, 2, rng), 0.03, lambda q: q * q / 4, lambda q: q)


def steep(n: int, rng: np.random.Generator) -> Function:
    """Σ cosh(dᵢxᵢ), from far up its sides. It is nothing like a parabola there."""
    d = np.geomspace(1, 5, n)
    start = rng.uniform(-2, 2, n)
    return Function(lambda x: float(np.cosh(d * x).sum()), lambda x: d * np.sinh(d * x), start)


def quadratic(n: int, rng: np.random.Generator) -> Function:
    """An implicit step of the heat equation, with a condition number of 800."""
    return _on_a_grid(_field(n, 1, rng), 0.01, lambda q: q / 2, np.ones_like)


_ALL = (logistic, hinge, counts, multinomial, denoising, p_laplacian, steep, quadratic)
FUNCTIONS = {make.__name__.replace("_", "-"): make for make in _ALL}
