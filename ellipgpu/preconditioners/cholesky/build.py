"""Builds M from a Cholesky factor: dense, our own sparse one, or SuperLU's."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from importlib import import_module
from typing import TypeAlias

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from ... import arrays
from ...arrays import HOST, Array, DType, HostArray, Place
from ...backends.contract import Backend
from ...backends.formats.csr import Csr
from ...backends.functions import external, with_blocks
from ...backends.sweep import External, Linear
from ...forks import FORKS_WAIT
from ...native import thread_count
from ...operators import Dense, Matrix, Sparse
from ..blas_use import calling_blas
from ..contract import Ingredients
from ..jacobi import inverse_diagonal, usable_diagonal
from .analysis import Analysis, Simplicial, Symbolic
from .factor import SupernodalFactor, analysed, factor_of, first_precision
from .factorise import diagonal_shifts
from .simplicial import SimplicialFactor
from .superlu import Cost, superlu_inverse

Inverse: TypeAlias = Callable[[Array], Array]

#: A sparse matrix of up to this many rows is factorised as a dense one, sooner than it is ordered.
TINY = 250


class Factored(External):
    """M, where it is our own factor."""

    def __init__(self, M: External, factor: SupernodalFactor | SimplicialFactor) -> None:
        super().__init__(M.rows, M.action)
        self.on_blocks = M.on_blocks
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
    if isinstance(A, Dense):
        return _as_M(given.workspace.backend, A, _dense_inverse(given, A, diagonal), on_host=False)

    A, diagonal = Sparse(A.on_host(), "A"), arrays.to_host(diagonal).astype(float, copy=False)
    if A.size <= TINY:
        dense = Dense(A.entries.toarray().astype(arrays.double(A.dtype), copy=False), "A")
        return _as_M(given.workspace.backend, A, _dense_inverse(given, dense, diagonal))
    if isinstance(known, Cost) or not given.may_compile:
        given.narrate(f"cholesky: factorising {A.size:,} unknowns")
        cost = known if isinstance(known, Cost) else Cost.of(A.entries)
        shifts = diagonal_shifts(A.dtype)
        tries = (superlu_inverse(A.entries, diagonal * (1 + shift), cost) for shift in shifts)
        return _as_M(given.workspace.backend, A, _first_of(tries))

    if isinstance(given.earlier, Factored):
        known, precision = given.earlier.symbolic, given.earlier.precision
    if known is None:
        given.narrate(f"cholesky: ordering {A.size:,} unknowns")
        threads = thread_count(given.workspace.space.ranks.neighbours)
        known = Analysis(Csr.uniform(A.entries), threads)
    if isinstance(known, Analysis):
        known = analysed(known, A.dtype, given.lasting, given.narrate)
    first = first_precision(A, known.counts) if precision is None else precision
    if (factor := factor_of(A, diagonal, known, first, given.narrate)) is None:
        raise _not_definite()
    return Factored(_as_M(given.workspace.backend, A, factor.solve), factor)


def _first_of(tries: Iterable[Inverse | None]) -> Inverse:
    if (inverse := next(filter(None, tries), None)) is None:
        raise _not_definite()
    return inverse


def _not_definite() -> ValueError:
    return ValueError(
        "A is not positive definite: its Cholesky factorisation breaks down. If it is indefinite, "
        "use MINRES"
    )


def _as_M(backend: Backend, A: Matrix, inverse: Inverse, on_host: bool = True) -> External:
    def at_home(v: Array) -> Array:
        return backend.place.take(inverse(HOST.take(v)), A.dtype) if on_host else inverse(v)

    def by_parts(v: Array) -> Array:
        xp = arrays.namespace(v)
        real, imaginary = (arrays.cast(at_home(f(v)), backend.dtype) for f in (xp.real, xp.imag))
        return real + 1j * imaginary

    solve = at_home if A.dtype.kind == backend.dtype.kind else by_parts
    return with_blocks(external(backend, A.size, solve), solve)


def _dense_inverse(given: Ingredients, A: Dense, diagonal: Array) -> Inverse:
    assert given.matrix is not None
    given.narrate(f"cholesky: factorising {A.size:,} unknowns")
    shifts = diagonal_shifts(given.matrix.dtype, dense=isinstance(given.matrix, Dense))
    invert = partial(_by_lapack, A.entries) if A.place.is_host else partial(_by_library, A)
    return _first_of(invert(diagonal * (1 + shift)) for shift in shifts)


def _by_lapack(A: HostArray, diagonal: HostArray) -> Inverse | None:
    """Invert A with this diagonal in place of its own, unless that is not positive definite."""
    arrays.HOST.require_memory(A.nbytes, "M='cholesky'")
    # LAPACK wants Fortran's order, which is that of Aᴴ = A if A has C's.
    L = A.copy("F") if A.flags.f_contiguous else np.conjugate(A.T)
    np.fill_diagonal(L, diagonal)
    with calling_blas():
        L, failed = get_lapack_funcs("potrf", (L,))(L, lower=True, clean=False, overwrite_a=True)
    solve, solve_block = get_blas_funcs("trsv", (L,)), get_lapack_funcs("potrs", (L,))

    def inverse(v: HostArray) -> HostArray:
        with FORKS_WAIT:
            if v.ndim == 2:
                return solve_block(L, v, lower=True)[0]
            return solve(L, solve(L, v, lower=True), lower=True, trans=2)

    return None if failed else inverse


def _by_library(A: Dense, diagonal: Array) -> Inverse | None:
    """The array API has no triangular solve, so this holds W = L⁻¹."""
    place, xp = A.place, A.place.xp
    place.require_memory(4 * A.stored * A.dtype.itemsize, "M='cholesky'")
    index = xp.arange(A.size, device=place.device)
    shifted = xp.where(index[:, None] == index, arrays.cast(diagonal, A.dtype), A.entries)
    try:
        with _checking_pivots(place):
            L = xp.linalg.cholesky(shifted)
    except (np.linalg.LinAlgError, RuntimeError) as error:  # JAX returns NaN
        if isinstance(error, RuntimeError) and "positive-definite" not in str(error):
            raise  # not PyTorch's verdict, but a lack of memory, say
        return None
    if not arrays.peak(L) < np.inf:
        return None
    W = Dense(xp.linalg.inv(L), "M")
    return lambda v: W.adjoint_product(W.product(v))


def _checking_pivots(place: Place) -> AbstractContextManager[object]:
    """CuPy reads cuSOLVER's verdict only on request, and a failed factor may well be finite."""
    return import_module("cupyx").errstate(linalg="raise") if place.is_cupy else nullcontext()
