"""Builds M from a Cholesky factor: dense, our own sparse one, or SuperLU's."""

from collections.abc import Callable
from functools import partial

from ... import arrays
from ...arrays import HOST, Array, DType, HostArray
from ...backends.formats.csr import Csr
from ...backends.functions import external, with_blocks
from ...backends.sweep import External, Linear
from ...native import thread_count
from ...operators import Dense, Sparse
from ..contract import Fidelity, Ingredients, Inverse
from ..jacobi import inverse_diagonal, usable_diagonal
from . import dense
from .analysis import Analysis, Simplicial, Symbolic
from .factor import SupernodalFactor, analysed, factor_of, first_precision, precisions
from .shifts import Factor, soundest_factor
from .simplicial import SimplicialFactor
from .superlu import Cost, superlu_factor

#: A sparse matrix of up to this many rows is factorised as a dense one, sooner than it is ordered.
TINY = 250


class Factored(Inverse):
    """M, where it is our own factor."""

    def __init__(
        self, M: External, fidelity: Fidelity, factor: SupernodalFactor | SimplicialFactor
    ) -> None:
        super().__init__(M, fidelity)
        self.symbolic, self.precision = factor.symbolic, factor.L.values.dtype


def cholesky(
    given: Ingredients,
    known: Analysis | Symbolic | Simplicial | Cost | None = None,
    precision: DType | None = None,
) -> Linear:
    """Of a sparse A, what is `known` is not found again. `precision` is the first to be tried."""
    A, diagonal = given.matrix, usable_diagonal(given, "cholesky")
    assert A is not None
    if not A.size:
        return inverse_diagonal(given)
    factorise: Callable[[DType, float], Factor | None]
    if isinstance(A, Dense):
        factorise, tried = partial(dense.dense_factor, A, diagonal), dense.precisions(A)
    else:
        A, diagonal = Sparse(A.on_host(), "A"), arrays.to_host(diagonal).astype(float, copy=False)
        tried = [arrays.double(A.dtype)]
        if A.size <= TINY:
            factorise = partial(dense.dense_factor, Dense(A.entries.toarray(), "A"), diagonal)
        elif given.may_compile and not isinstance(known, Cost):
            return _by_own_code(given, A, diagonal, known, precision)
        else:
            cost = known if isinstance(known, Cost) else Cost.of(A.entries)
            factorise = partial(superlu_factor, A.entries, diagonal, cost)
    given.narrate(f"cholesky: factorising {A.size:,} unknowns")
    factor, fidelity = soundest_factor(A, diagonal, tried, factorise)
    return Inverse(_applied(given, factor), fidelity)


def _by_own_code(
    given: Ingredients,
    A: Sparse,
    diagonal: HostArray,
    known: Analysis | Symbolic | Simplicial | None,
    precision: DType | None,
) -> Factored:
    if isinstance(given.earlier, Factored):
        known, precision = given.earlier.symbolic, given.earlier.precision
    if known is None:
        given.narrate(f"cholesky: ordering {A.size:,} unknowns")
        threads = thread_count(given.workspace.space.ranks.neighbours)
        known = Analysis(Csr.uniform(A.entries), threads)
    if isinstance(known, Analysis):
        known = analysed(known, A.dtype, given.lasting, given.narrate)
    first = first_precision(A, known.counts) if precision is None else precision
    factorise = partial(factor_of, Csr.uniform(A.entries), diagonal, known, given.narrate)
    factor, fidelity = soundest_factor(A, diagonal, precisions(known, first), factorise)
    return Factored(_applied(given, factor), fidelity, factor)


def _applied(given: Ingredients, factor: Factor) -> External:
    """Return the solve with a factor as a step of a sweep. A sparse factor is on the host."""
    A, backend = given.matrix, given.workspace.backend
    assert A is not None
    there, dtype = A.place if isinstance(A, Dense) else HOST, A.dtype

    def whole(v: Array) -> Array:
        return backend.place.take(factor.solve(there.take(v)), dtype)

    def by_parts(v: Array) -> Array:
        xp = arrays.namespace(v)
        real, imaginary = (arrays.cast(whole(f(v)), backend.dtype) for f in (xp.real, xp.imag))
        return real + 1j * imaginary

    solve = whole if dtype.kind == backend.dtype.kind else by_parts
    return with_blocks(external(backend, A.size, solve), solve)
