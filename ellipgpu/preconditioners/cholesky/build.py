"""Builds M from a Cholesky factor: dense, our own sparse one, or SuperLU's."""

from functools import partial
from typing import NamedTuple, TypeAlias

from ... import arrays
from ...arrays import HOST, Array, DType, HostArray
from ...backends.formats.csr import Csr
from ...backends.functions import external, with_blocks
from ...backends.sweep import Linear
from ...native import thread_count
from ...operators import Dense, Matrix, Sparse
from ..contract import Factor, Fidelity, Ingredients, Inverse
from ..jacobi import inverse_diagonal, usable_diagonal
from . import dense
from .analysis import Analysis, Simplicial, Symbolic
from .factor import SupernodalFactor, analysed, factor_of, first_precision, precisions
from .shifts import Factorise, not_definite, soundest_factor, unshifted_factor
from .simplicial import SimplicialFactor
from .superlu import Cost, superlu_factor

#: A sparse matrix of up to this many rows is factorised as a dense one, sooner than it is ordered.
TINY = 250

#: What a forecast or an earlier factor has found of a sparse pattern.
Known: TypeAlias = Analysis | Symbolic | Simplicial | Cost


class _Plan(NamedTuple):
    """How A is to be factorised. A sparse one is on the host."""

    A: Matrix
    diagonal: Array
    #: Those to try, in turn.
    precisions: list[DType]
    factorise: Factorise


def cholesky(
    given: Ingredients, known: Known | None = None, precision: DType | None = None
) -> Linear:
    """Of a sparse A, what is `known` is not found again. `precision` is the first to be tried."""
    A, diagonal = given.matrix, usable_diagonal(given, "cholesky")
    assert A is not None
    if not A.size:
        return inverse_diagonal(given)
    plan = _plan(given, A, diagonal, known, precision)
    return _inverse(given, plan.A, *soundest_factor(*plan))


def exact_cholesky(given: Ingredients) -> Inverse:
    """Factorise A in double precision and with no shift, or refuse it."""
    A, survey = given.matrix, given.survey
    assert A is not None and survey is not None
    diagonal, double = survey.diagonal, arrays.double(A.dtype)
    if not survey.least > 0:
        i = int(arrays.to_host(diagonal).argmin())
        raise not_definite(f"A[{i}, {i}] is {'negative' if survey.least else 'zero'}")
    if not A.place.has_double:
        A, diagonal = A.at(HOST, A.dtype), HOST.take(diagonal)
    plan = _plan(given, A, diagonal, None, double)
    if isinstance(A, Sparse) and double not in plan.precisions:
        raise MemoryError("there is too little memory for a factor of A in double precision")
    factor = unshifted_factor(plan.A, plan.diagonal, plan.factorise)
    return _inverse(given, plan.A, factor, Fidelity.EXACT)


def own_factor(M: Linear | None) -> SupernodalFactor | SimplicialFactor | None:
    """Return M's factor, if it is a sparse one that our own code has made."""
    factor = M.factor if isinstance(M, Inverse) else None
    return factor if isinstance(factor, SupernodalFactor | SimplicialFactor) else None


def _plan(
    given: Ingredients, A: Matrix, diagonal: Array, known: Known | None, precision: DType | None
) -> _Plan:
    factorise: Factorise
    if isinstance(A, Dense):
        factorise, tried = partial(dense.dense_factor, A, diagonal), dense.precisions(A)
    else:
        A, diagonal = Sparse(A.on_host(), "A"), arrays.to_host(diagonal).astype(float, copy=False)
        tried = [arrays.double(A.dtype)]
        if A.size <= TINY:
            factorise = partial(dense.dense_factor, Dense(A.entries.toarray(), "A"), diagonal)
        elif given.may_compile and not isinstance(known, Cost):
            return _plan_for_own_code(given, A, diagonal, known, precision)
        else:
            cost = known if isinstance(known, Cost) else Cost.of(A.entries)
            factorise = partial(superlu_factor, A.entries, diagonal, cost)
    given.narrate(f"cholesky: factorising {A.size:,} unknowns")
    return _Plan(A, diagonal, tried, factorise)


def _plan_for_own_code(
    given: Ingredients,
    A: Sparse,
    diagonal: HostArray,
    known: Analysis | Symbolic | Simplicial | None,
    precision: DType | None,
) -> _Plan:
    if earlier := own_factor(given.earlier):
        known = earlier.symbolic
        precision = earlier.L.values.dtype if precision is None else precision
    if known is None:
        given.narrate(f"cholesky: ordering {A.size:,} unknowns")
        threads = thread_count(given.workspace.space.ranks.neighbours)
        known = Analysis(Csr.uniform(A.entries), threads)
    if isinstance(known, Analysis):
        known = analysed(known, A.dtype, given.lasting, given.narrate)
    first = first_precision(A, known.counts) if precision is None else precision
    factorise = partial(factor_of, Csr.uniform(A.entries), diagonal, known, given.narrate)
    return _Plan(A, diagonal, precisions(known, first), factorise)


def _inverse(given: Ingredients, A: Matrix, factor: Factor, fidelity: Fidelity) -> Inverse:
    """Return the solve with a factor of this A as a step of a sweep."""
    backend, there, dtype = given.workspace.backend, A.place, A.dtype

    def whole(v: Array) -> Array:
        return backend.place.take(factor.solve(there.take(v)), dtype)

    def by_parts(v: Array) -> Array:
        xp = arrays.namespace(v)
        real, imaginary = (arrays.cast(whole(f(v)), backend.dtype) for f in (xp.real, xp.imag))
        return real + 1j * imaginary

    solve = whole if dtype.kind == backend.dtype.kind else by_parts
    return Inverse(with_blocks(external(backend, A.size, solve), solve), factor, there, fidelity)
