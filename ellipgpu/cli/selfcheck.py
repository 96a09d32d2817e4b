"""Holds a fused back end against the portable one, on problems chosen to reach every kernel."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .. import arrays
from ..arrays import Array, HostArray, Place
from ..controls import Controls
from ..driver import Inputs, SystemCache
from ..methods import METHODS
from ..operators import Sparse
from ..solution import Solution

DTYPES = ("float64", "float32", "complex128", "complex64")


#: Matrices that a GPU stores in its other formats, and "split" with 64-bit indices.
FORMATS = ("bands", "constant", "slices", "int64")


class Case(NamedTuple):
    method: str
    M: str | None
    dtype: str
    #: "split" for CSR with a full row, "real" for that with real entries, "dense", or a format.
    storage: str
    n: int = 555
    #: With two clusters of eigenvalues far apart, `cme`'s guard fires and CG takes over.
    stiff: bool = False


def cases(dtypes: tuple[str, ...] = DTYPES) -> Iterator[Case]:
    for dtype in dtypes:
        for (name, method), storage in itertools.product(METHODS.items(), ("split", "dense")):
            for M in (
                (None, "jacobi", "chebyshev", "amg") if method.takes_preconditioner else [None]
            ):
                yield Case(name, M, dtype, storage)
        for storage in FORMATS + ("real",) * dtype.startswith("complex"):
            yield from (Case("cme", M, dtype, storage) for M in (None, "jacobi"))
            yield Case("cg", "amg", dtype, storage)
        yield Case("cme", None, dtype, "split", stiff=True)
        yield Case("cg", "cholesky", dtype, "dense")


def matrix(case: Case) -> scipy.sparse.csr_array:
    """Return a Hermitian, diagonally dominant matrix."""
    n, rng = case.n, np.random.default_rng(case.n)
    rows, columns = rng.integers(n, size=(2, 3 * n))
    values: HostArray = np.ones(3 * n) if case.storage == "constant" else rng.random(3 * n)
    if case.dtype.startswith("complex") and case.storage != "real":
        values = values * (1 + 0.5j)
    if case.storage in ("bands", "constant"):
        rows = np.tile(np.arange(n), 3)
        columns = rows + np.repeat([1, 9, 70], n)
        kept = (columns < n) & (rng.random(3 * n) < 0.9)
        rows, columns, values = rows[kept], columns[kept], values[kept]
    elif case.storage != "slices":
        rows[:n], columns[:n] = n // 2, np.arange(n)
        values[:n] /= n
    B = scipy.sparse.csr_array((values, (rows, columns)), shape=(n, n))
    B = B + B.conj().T
    diagonal = abs(B).sum(axis=1) + 0.1
    if case.stiff:
        diagonal[::2] += 300
    A = (scipy.sparse.diags_array(diagonal) - B).tocsr()
    return A.astype(np.finfo(case.dtype).dtype if case.storage == "real" else case.dtype)


def _moved(A: scipy.sparse.csr_array, storage: str, place: Place) -> Array:
    if storage == "dense":
        return place.take(A.toarray())
    there = Sparse.of(A, "A")
    A = there.at(place, there.dtype).entries.copy()
    # Constructors narrow the indices where they can, so these are set afterwards.
    index = np.int64 if storage == "int64" else np.int32
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    return A


def _residual_gap(A: Array, x: Array, b: Array, found: float) -> float:
    """Hold a reported residual norm against the library's own product, in double precision."""
    x, b = (arrays.cast(v, arrays.double(v.dtype)) for v in (x, b))
    return abs(arrays.norm(b - A @ x) - found) / (1e-12 * arrays.norm(b))


def _require_refusals(case: Case, place: Place, b: Array) -> None:
    for words in ("is not (symmetric|Hermitian)", "is not finite", "is malformed"):
        A = _moved(matrix(case), case.storage, place)
        if "malformed" in words:
            A.indices[-1] = case.n
        else:
            A.data[1] = np.inf if "finite" in words else 99
        try:
            SystemCache(Inputs(A, kernels="fused")).solve(b, None, Controls(maxiter=0))
        except ValueError as error:
            if re.search(words, str(error)):
                continue
        raise RuntimeError(f"it went unnoticed that A {words}")


def disagreement(case: Case, place: Place) -> float:
    """Return how far three fused iterations at `place` end from three portable ones on the host,
    as a multiple of what rounding may explain."""
    A = matrix(case)
    b = np.random.default_rng(0).standard_normal(2 * case.n)
    b = (b.view(complex) if case.dtype.startswith("complex") else b[::2]).astype(case.dtype)

    def iterate(A: Array, b: Array, kernels: str) -> Solution:
        cache = SystemCache(Inputs(A, method=case.method, M=case.M, kernels=kernels))
        solution = cache.solve(b, None, Controls(rtol=0, maxiter=1 if case.M == "cholesky" else 3))
        if not solution.backend.startswith(kernels):
            raise RuntimeError(f"the {kernels} kernels did not run")
        return solution

    expected = iterate(A, b, "portable").x
    A, b = _moved(A, case.storage, place), place.take(b)
    found = iterate(A, b, "fused")
    if (case.method, case.M) == ("cme", None) and case.storage != "dense":
        _require_refusals(case, place, b)
    allowed = np.finfo(case.dtype).eps ** 0.5 * (30 if case.stiff else 1)
    gap = np.linalg.norm(arrays.to_host(found.x) - expected) / np.linalg.norm(expected) / allowed
    return float(np.max([gap, _residual_gap(A, found.x, b, found.residual_norm)]))
