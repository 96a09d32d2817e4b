"""Builds M from a Cholesky factor: dense, our own sparse one, or one that needs no compiler."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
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
from . import supernodal
from .analysis import Analysis, Symbolic
from .envelope import Envelope
from .factorise import diagonal_shifts
from .supernodal import Factor

Inverse: TypeAlias = Callable[[Array], Array]


class Factored(External):
    """M, where it is our own factor."""

    def __init__(self, M: External, factor: Factor) -> None:
        super().__init__(M.rows, M.action)
        self.on_blocks = M.on_blocks
        self.symbolic, self.precision = factor.symbolic, factor.L.values.dtype


def cholesky(
    given: Ingredients,
    known: Analysis | Symbolic | Envelope | None = None,
    precision: DType | None = None,
) -> Linear:
    """Of a sparse A, what is `known` is not found again. `precision` is the first to be tried."""
    A, diagonal = given.matrix, usable_diagonal(given, "cholesky")
    assert A is not None
    if not A.size:
        return inverse_diagonal(given)
    if isinstance(A, Dense):
        given.narrate(f"cholesky: factorising {A.size:,} unknowns")
        tries = (
            dense_inverse(A, diagonal * (1 + shift))
            for shift in diagonal_shifts(A.dtype, dense=True)
        )
        return _as_M(given.workspace.backend, A, _first_of(tries), on_host=False)

    A, diagonal = Sparse(A.on_host(), "A"), arrays.to_host(diagonal).astype(float, copy=False)
    if isinstance(known, Envelope) or not given.may_compile:
        given.narrate(f"cholesky: factorising {A.size:,} unknowns")
        envelope = known if isinstance(known, Envelope) else Envelope(A.entries)
        tries = (envelope.factorise(diagonal * (1 + shift)) for shift in diagonal_shifts(A.dtype))
        return _as_M(given.workspace.backend, A, _first_of(tries))

    if isinstance(given.earlier, Factored):
        known, precision = given.earlier.symbolic, given.earlier.precision
    if known is None:
        given.narrate(f"cholesky: ordering {A.size:,} unknowns")
        known = Analysis(Csr.of(A.entries), thread_count(given.workspace.space.ranks.neighbours))
    if isinstance(known, Analysis):
        known = supernodal.analysed(known, A.dtype, given.lasting, given.narrate)
    first = supernodal.precision(A, known.counts) if precision is None else precision
    if (factor := supernodal.factor_of(A, diagonal, known, first, given.narrate)) is None:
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


def dense_inverse(A: Dense, diagonal: Array) -> Inverse | None:
    """Invert A with this diagonal in place of its own, unless that is not positive definite."""
    return _by_lapack(A.entries, diagonal) if A.place.is_host else _by_library(A, diagonal)


def _by_lapack(A: HostArray, diagonal: HostArray) -> Inverse | None:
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
