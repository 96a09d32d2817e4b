"""Holds a fused back end against the portable one, on problems chosen to reach every kernel."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .. import arrays
from ..arrays import Array, HostArray, Place
from ..controls import Controls
from ..driver import Inputs, SystemCache
from ..methods import METHODS
from ..operators import as_sparse

DTYPES = ("float64", "float32", "complex128", "complex64")


class Case(NamedTuple):
    method: str
    M: str | None
    dtype: str
    #: "int32" or "int64" for CSR with those indices, "real" for real CSR, or "dense".
    storage: str
    n: int = 333
    #: With two clusters of eigenvalues far apart, `cme`'s guard fires and CG takes over.
    stiff: bool = False


def cases(dtypes: tuple[str, ...] = DTYPES) -> Iterator[Case]:
    preconditioners = [None, "jacobi", "chebyshev", "amg"]
    for dtype in dtypes:
        storages = ["int32", "int64", "dense"] + ["real"] * dtype.startswith("complex")
        for (name, method), storage in itertools.product(METHODS.items(), storages):
            for M in preconditioners if method.takes_preconditioner else [None]:
                yield Case(name, M, dtype, storage)
        yield Case("cme", None, dtype, "int32", stiff=True)


def matrix(case: Case) -> scipy.sparse.csr_array:
    """Return a Hermitian, diagonally dominant matrix with uneven rows, one of them full."""
    n, rng = case.n, np.random.default_rng(case.n)
    rows, columns = rng.integers(n, size=(2, 3 * n))
    values = rng.random(3 * n)
    if case.dtype.startswith("complex") and case.storage != "real":
        values = values + 1j * rng.random(3 * n)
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
    there = as_sparse(A, "A")
    A = there.at(place, there.dtype).entries.copy()
    # Constructors narrow the indices where they can, so these are set afterwards.
    index = np.int64 if storage == "int64" else np.int32
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    return A


def disagreement(case: Case, place: Place) -> float:
    """Return how far three fused iterations at `place` end from three portable ones on the host,
    as a multiple of what rounding may explain."""
    A = matrix(case)
    b = np.random.default_rng(0).standard_normal(2 * case.n)
    b = (b.view(complex) if case.dtype.startswith("complex") else b[::2]).astype(case.dtype)

    def iterate(A: Array, b: Array, kernels: str) -> HostArray:
        cache = SystemCache(Inputs(A, method=case.method, M=case.M, kernels=kernels))
        solution = cache.solve(b, None, Controls(rtol=0, maxiter=3))
        if not solution.backend.startswith(kernels):
            raise RuntimeError(f"the {kernels} kernels did not run")
        return arrays.to_host(solution.x)

    expected = iterate(A, b, "portable")
    found = iterate(_moved(A, case.storage, place), place.take(b), "fused")
    allowed = np.finfo(case.dtype).eps ** 0.5 * (30 if case.stiff else 1)
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected) / allowed)
