"""Holds a back end's sweeps against plain NumPy, on matrices of awkward shapes."""

import numpy as np
import scipy.sparse
from numpy.testing import assert_allclose

from ellipgpu.arrays import to_host
from ellipgpu.backends.sweep import Coefficient, Sweep
from ellipgpu.operators import Sparse

from .helpers import gaussian


def banded(n, distances, dtype=float, constant=False):
    rng = np.random.default_rng(n)
    upper = scipy.sparse.csr_array((n, n), dtype=dtype)
    for d in (d for d in distances if d < n):
        band = (rng.random(n - d) < 0.9) * (0.3 if constant else gaussian(rng, n - d, dtype))
        upper += scipy.sparse.diags_array(band.astype(dtype), offsets=d)
    return (upper + upper.conj().T + scipy.sparse.diags_array(rng.random(n))).tocsr().astype(dtype)


def ragged(n, per_row, dtype=float, full_row=True, reach=None):
    """Random entries, a third of the rows empty, and perhaps one row full."""
    rng = np.random.default_rng(n)
    rows = np.repeat(np.flatnonzero(np.arange(n) % 3 != 1), per_row)
    columns = np.clip(rows + rng.integers(-(reach or n), reach or n, len(rows)), 0, n - 1)
    if full_row:
        rows, columns = np.append(rows, [n // 2] * n), np.append(columns, np.arange(n))
    return scipy.sparse.csr_array((gaussian(rng, len(rows), dtype), (rows, columns)), (n, n))


def check(backend, A, **hints):
    """Run three chained products that overwrite what the others read, and return A as stored."""
    n, dtype, place = A.shape[0], backend.dtype, backend.place
    rng = np.random.default_rng(0)
    stored = backend.store(Sparse(A, "A").at(place, dtype), **hints)
    d, start = 1 + rng.random(n), gaussian(rng, (3, n), dtype)
    D, (x, y, z) = backend.diagonal(place.take(d)), (backend.vector(n) for _ in range(3))
    for v, values in zip((x, y, z), start, strict=True):
        backend.write(v, place.take(values))

    s, k = Sweep(), Coefficient(1.0, 0)
    s[x, y] = y - k * z, x + 0.25 * y
    s[z] = stored @ (D @ x)
    s[x] = D.inverse @ (stored @ z) - y
    s[z] = stored @ x
    s.dots((x, y), (z, z), (y, z))
    batch = backend.compile(s)([0.7])

    a, b, c = start.astype(complex)
    a, b = b - 0.7 * c, a + 0.25 * b
    a = A @ (A @ (d * a)) / d - b
    c = A @ a
    tolerance = 200 * np.finfo(dtype).eps
    for v, expected in ((x, a), (y, b), (z, c)):
        assert_allclose(to_host(backend.read(v)), expected, atol=tolerance * abs(expected).max())
    for found, (u, v) in zip(batch, ((a, b), (c, c), (b, c)), strict=True):
        assert abs(found - np.vdot(u, v).real) <= tolerance * np.linalg.norm(u) * np.linalg.norm(v)
    return stored, batch
