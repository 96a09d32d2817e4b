"""Holds a back end's sweeps against plain NumPy, on matrices of awkward shapes."""

import numpy as np
import scipy.sparse
from numpy.testing import assert_allclose

from ellipgpu.arrays import to_host
from ellipgpu.backends.contract import Hints
from ellipgpu.backends.sweep import Coefficient, Sweep
from ellipgpu.operators import Sparse
from tests.helpers import gaussian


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


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return A[order][:, order]


def drawn(rng, largest):
    """Return a matrix of random size, precision and structure, and whether it is Hermitian."""
    n = int(np.geomspace(1, largest, 100)[int(99 * rng.random() ** 0.25)]) + int(rng.integers(8))
    dtype = rng.choice(["float64", "float64", "float32", "complex128"])
    reach = 1 + int(rng.integers(1 + n // rng.choice([30, 300])))
    distances = {reach, *rng.integers(1, reach + 1, rng.choice([1, 5]))}
    match rng.choice(["diagonal", "bands", "constant", "planes", "shuffled", "slices", "rows"]):
        case "diagonal":
            return banded(n, [], dtype), True
        case "bands":
            return banded(n, distances, dtype), True
        case "constant":
            return banded(n, distances, dtype, constant=True), True
        case "planes":
            return banded(n, {1, 1 + n // 900, 2 + n // 9}, dtype), True
        case "shuffled":
            return shuffled(banded(n, [1, 7], dtype)), True
        case "slices":
            return ragged(n, 5, dtype, full_row=False, reach=reach), False
    return ragged(1 + n // 4, 1, dtype), False  # a longer full row would outgrow the tolerance


def check(backend, A, **hints):
    """Return A as stored, and the batch of a sweep that has been held against SciPy's products."""
    stored = backend.store(Sparse(A, "A").at(backend.place, backend.dtype), Hints(**hints))
    return stored, check_stored(backend, A, stored)


def check_stored(backend, A, stored, rows=slice(None)):
    """Run three chained products that overwrite what the others read, on these rows of A."""
    n, dtype, place = A.shape[0], backend.dtype, backend.place
    rng = np.random.default_rng(0)
    d, start = 1 + rng.random(n), gaussian(rng, (3, n), dtype)
    D = backend.diagonal(place.take(d[rows]))
    x, y, z = (backend.vector(stored.rows) for _ in range(3))
    for v, values in zip((x, y, z), start, strict=True):
        backend.write(v, place.take(values[rows]))

    s, k = Sweep(), Coefficient(1.0, 0)
    s[x, y] = y - k * z, x + 0.25 * y
    s[z] = stored @ (D @ x)
    s[x] = (D.inverse or D) @ (stored @ z) - y
    s[z] = stored @ x
    s.dots((x, y), (z, z), (y, z))
    batch = backend.compile(s)([0.7])

    a, b, c = start.astype(complex)
    a, b = b - 0.7 * c, a + 0.25 * b
    a = A @ (A @ (d * a)) * (1 / d if D.inverse else d) - b
    c = A @ a
    tolerance = 200 * np.finfo(dtype).eps
    for v, expected in ((x, a), (y, b), (z, c)):
        found = to_host(backend.read(v))
        assert_allclose(found, expected[rows], atol=tolerance * abs(expected).max())
    for found, (u, v) in zip(batch, ((a, b), (c, c), (b, c)), strict=True):
        error = abs(found - np.vdot(u[rows], v[rows]).real)
        assert error <= tolerance * np.linalg.norm(u) * np.linalg.norm(v)
    return batch
