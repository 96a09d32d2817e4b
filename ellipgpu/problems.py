"""Test problems: the ellipcenters paper's, and Poisson's equation."""

import operator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .arrays import Array

__all__ = ["Problem", "paper_dense", "paper_diagonal", "poisson_2d", "poisson_3d"]


class Problem(NamedTuple):
    """A system Ax = b and a first iterate, to be used as ``solve(*problem)``."""

    A: Array
    b: Array
    x0: Array = None


def paper_diagonal(n: int, *, seed: int = 0, as_described: bool = False) -> Problem:
    """The instance of the paper's Tables 1 and 2, which are run to ‖∇f‖ ≤ 1.

    A is diagonal, in CSR: 1, then random integers in [10, 50], then 50,000. That reproduces the
    tables. With `as_described`, the integers lie in [10, 49,900], as the paper's text has it.
    b = −A·1, and x0 is uniform on [0, 1).
    """
    n, rng = _count(n, "n", 2), np.random.default_rng(seed)
    diagonal = rng.integers(10, 49_900 if as_described else 50, n, endpoint=True).astype(float)
    diagonal[0], diagonal[-1] = 1, 50_000
    return Problem(scipy.sparse.diags_array(diagonal, format="csr"), -diagonal, rng.random(n))


def paper_dense(
    n: int, *, seed: int = 0, as_described: bool = False, ones: int | None = None
) -> Problem:
    """The instance of the paper's Tables 3 and 4, which are run to ‖∇f‖ ≤ 1e-8.

    A = vvᵀ + I for a random v of zeros and ones, with exactly `ones` ones if that is given. That
    reproduces the tables. With `as_described`, A = vvᵀ + 10I with v uniform on [0, 1), as the
    paper's text has it. b = −A·1, and x0 is uniform on [0, 1).
    """
    n, rng = _count(n, "n", 1), np.random.default_rng(seed)
    if ones is not None and (as_described or not 0 <= ones <= n):
        raise ValueError("ones must lie between 0 and n, and does not go with as_described")
    v = rng.random(n)
    if not as_described:
        v = (v < 0.5 if ones is None else np.argsort(v) < ones).astype(float)
    A = np.outer(v, v)
    A[np.diag_indices(n)] += 10 if as_described else 1
    return Problem(A, -A.sum(axis=1), rng.random(n))


def poisson_2d(side: int, *, seed: int = 0) -> Problem:
    """The 5-point Laplacian on a `side` × `side` grid, zero outside it, with b standard normal."""
    return _poisson(_count(side, "side", 1), 2, seed)


def poisson_3d(side: int, *, seed: int = 0) -> Problem:
    """The 7-point Laplacian on a cube of `side`³ points, zero outside, with b standard normal."""
    return _poisson(_count(side, "side", 1), 3, seed)


def _poisson(side: int, dimensions: int, seed: int) -> Problem:
    n = side**dimensions
    bands = {0: np.full(n, 2.0 * dimensions)}
    for stride in (side**axis for axis in range(dimensions if side > 1 else 0)):
        inside = np.arange(n - stride) // stride % side < side - 1
        bands[stride] = bands[-stride] = np.where(inside, -1.0, 0.0)
    A = scipy.sparse.diags_array(list(bands.values()), offsets=list(bands), format="csr")
    return Problem(A, np.random.default_rng(seed).standard_normal(n))


def _count(value: int, name: str, least: int) -> int:
    if operator.index(value) < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}")
    return operator.index(value)
