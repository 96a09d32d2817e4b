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
from ..driver import Inputs, SetupCache, solve_system
from ..methods import METHODS
from ..operators import Sparse
from ..preconditioners.multigrid.device.level import DeviceLevel
from ..preconditioners.multigrid.device.prolongation import prolongation
from ..preconditioners.multigrid.weights import UNIT
from ..solution import Iterate, Solution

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
    columns: int = 1
    #: Whether it is multigrid's set-up on the device that is checked, and not three iterations.
    set_up: bool = False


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
        yield from _of_several_columns(dtype)
        if dtype.startswith("float"):
            yield Case("cg", "amg", dtype, "split", n=1200, set_up=True)


def _of_several_columns(dtype: str) -> Iterator[Case]:
    """A batch has kernels of its own for each of its two widths. It takes no split rows."""
    for storage in ("bands", "constant", "slices", "dense"):
        yield Case("cme", "jacobi", dtype, storage, columns=5)
    yield Case("me", None, dtype, "slices", columns=5)
    yield Case("cg", "chebyshev", dtype, "bands", columns=5)
    yield Case("cg", "amg", dtype, "bands", columns=5)
    yield Case("cg", "jacobi", dtype, "slices", columns=20)


def matrix(case: Case) -> scipy.sparse.csr_array:
    """Return a Hermitian, diagonally dominant matrix."""
    n, rng = case.n, np.random.default_rng(case.n)
    # The CPU takes columns in batches only if the rows are long.
    count = n * (5 if case.storage == "slices" and case.columns > 1 else 3)
    rows, columns = rng.integers(n, size=(2, count))
    values: HostArray = np.ones(count) if case.storage == "constant" else rng.random(count)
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


def _residual_gap(A: Array, b: Array, solution: Solution) -> float:
    """Hold the reported residual norms against the library's own product, in double precision."""
    x, b = (arrays.cast(v, arrays.double(v.dtype)) for v in (solution.x, b))
    norms, sizes = (np.linalg.norm(arrays.to_host(v), axis=0) for v in (b - A @ x, b))
    reported = [column.residual_norm for column in solution.columns or [solution]]
    return float(np.max(np.abs(norms - reported) / (1e-12 * sizes)))


def _require_refusals(case: Case, place: Place, b: Array) -> None:
    for words in ("is not (symmetric|Hermitian)", "is not finite", "is malformed"):
        A = _moved(matrix(case), case.storage, place)
        if "malformed" in words:
            A.indices[-1] = case.n
        else:
            A.data[1] = np.inf if "finite" in words else 99
        try:
            solve_system(SetupCache(Inputs(A, kernels="fused")), b, None, Controls(maxiter=0))
        except ValueError as error:
            if re.search(words, str(error)):
                continue
        raise RuntimeError(f"it went unnoticed that A {words}")


def _require_one_batch(heard: list[Iterate], solution: Solution) -> None:
    """A column that goes wrong in a batch is solved again alone, which would hide the fault."""
    iterations, last = [iterate.iteration for iterate in heard], heard[-len(solution.columns) :]
    is_batched = iterations == sorted(iterations)
    if not (is_batched and all(bool((k.x == solution.x[:, k.column]).all()) for k in last)):
        raise RuntimeError("a column left its batch")


def _gap_between_levels(A: scipy.sparse.csr_array, moved: Array, place: Place) -> float:
    """Take a step down on the host's arrays and on the device's, with products in many blocks."""
    eps, terms = arrays.epsilon(A.dtype), A.nnz // 4

    def step(A: Array, diagonal: Array) -> list[HostArray]:
        level = DeviceLevel.finest(A, diagonal, eps)
        P = prolongation(level.entries, level.diagonal, terms)
        assert P is not None
        coarse = level.coarser(P.T, P, terms, most=np.inf)
        matrices = [Sparse(matrix, "M").on_host().toarray() for matrix in (P.matrix, coarse.A)]
        peaks = level.entries.maxima(abs(level.entries.data))
        vectors = (peaks, level.D, level.row_sums().sums, coarse.D, coarse.noise)
        return [*matrices, *map(arrays.to_host, vectors)]

    pairs = zip(step(moved, place.take(A.diagonal())), step(A, A.diagonal()), strict=True)
    gaps = [abs(found - expected).max() / abs(expected).max() for found, expected in pairs]
    return float(np.max(gaps) / max(eps**0.5, 10 * UNIT))


def disagreement(case: Case, place: Place) -> float:
    """Return how far three fused iterations at `place` end from three portable ones on the host,
    as a multiple of what rounding may explain."""
    A = matrix(case)
    if case.set_up:
        return _gap_between_levels(A, _moved(A, case.storage, place), place)
    b = np.random.default_rng(0).standard_normal((case.n, 2 * case.columns))
    b = (b.view(complex) if case.dtype.startswith("complex") else b[:, ::2]).astype(case.dtype)
    b = b[:, 0] if case.columns == 1 else b

    def iterate(A: Array, b: Array, kernels: str) -> Solution:
        cache = SetupCache(Inputs(A, method=case.method, M=case.M, kernels=kernels))
        heard: list[Iterate] = []
        maxiter = 1 if case.M == "cholesky" else 3
        listener = heard.append if case.columns > 1 else None
        controls = Controls(rtol=0, maxiter=maxiter, callback=listener)
        solution = solve_system(cache, b, None, controls).solution
        if not solution.backend.startswith(kernels):
            raise RuntimeError(f"the {kernels} kernels did not run")
        if kernels == "fused" and heard:
            _require_one_batch(heard, solution)
        return solution

    expected = iterate(A, b, "portable").x
    A, b = _moved(A, case.storage, place), place.take(b)
    found = iterate(A, b, "fused")
    if (case.method, case.M) == ("cme", None) and case.storage != "dense":
        _require_refusals(case, place, b)
    allowed = np.finfo(case.dtype).eps ** 0.5 * (30 if case.stiff else 1)
    gap = np.linalg.norm(arrays.to_host(found.x) - expected) / np.linalg.norm(expected) / allowed
    return float(np.max([gap, _residual_gap(A, b, found)]))
