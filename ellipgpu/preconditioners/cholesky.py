"""A Cholesky factorisation as M, by LAPACK, SuperLU or the array library.

What is factorised is A with its diagonal raised by a few roundings. So a singular A has a factor
too, which does not magnify rounding errors along its null vectors without bound.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from .. import arrays
from ..arrays import Array, HostArray
from ..backends.functions import external
from ..backends.sweep import Linear
from ..operators import Dense
from .contract import HUGE, Features, Forecast, Ingredients, Preconditioner
from .envelope import Envelope, Factor, band_factor, superlu_factor
from .jacobi import inverse_diagonal, usable_diagonal

#: The roundings by which the diagonal is raised, at the first try and at the second.
RAISES = (16, 16_000)
#: The share of them for a sparse float32 A. Its factor is in double precision, but a null vector is
#: null only to A's own.
SINGLE_SHARE = 1 / 8
#: The digits that an iteration gains.
RATE = 10

Inverse: TypeAlias = Callable[[Array], Array]


def cholesky(given: Ingredients, envelope: Envelope | None = None) -> Linear:
    """A sparse A's `envelope` is found if it is not given."""
    A, backend = given.matrix, given.workspace.backend
    diagonal = usable_diagonal(given, "cholesky")
    assert A is not None
    if not A.size:
        return inverse_diagonal(given)
    given.narrate(f"cholesky: factorising {A.size:,} unknowns")

    def factorise(roundings: int) -> Inverse | None:
        if isinstance(A, Dense):
            raised = diagonal * (1 + roundings * arrays.epsilon(A.dtype))
            return _by_lapack(A.entries, raised) if A.place.is_host else _by_library(A, raised)
        assert envelope is not None
        share = 1 if A.dtype == arrays.double(A.dtype) else SINGLE_SHARE
        raised = arrays.to_host(diagonal).astype(float)
        raised *= 1 + share * roundings * arrays.epsilon(A.dtype)
        if (inverse := envelope.factorise(raised)) is None:
            return None
        return lambda v: backend.place.take(inverse(arrays.to_host(v)), A.dtype)

    if not isinstance(A, Dense):
        envelope = envelope or Envelope(A.on_host())
    for roundings in RAISES:
        if inverse := factorise(roundings):
            by_parts = A.dtype.kind != backend.dtype.kind
            return external(backend, A.size, _by_parts(inverse) if by_parts else inverse)
    raise ValueError(
        "A is not positive definite: its Cholesky factorisation breaks down. If it is indefinite, "
        "use MINRES"
    )


def _by_lapack(A: HostArray, diagonal: HostArray) -> Inverse | None:
    arrays.HOST.require_memory(A.nbytes, "M='cholesky'")
    # LAPACK wants Fortran's order, which is that of Aᴴ = A if A has C's.
    L = A.copy("F") if A.flags.f_contiguous else np.conjugate(A.T)
    np.fill_diagonal(L, diagonal)
    L, failed = get_lapack_funcs("potrf", (L,))(L, lower=True, clean=False, overwrite_a=True)
    solve = get_blas_funcs("trsv", (L,))
    return None if failed else lambda v: solve(L, solve(L, v, lower=True), lower=True, trans=2)


def _by_library(A: Dense, diagonal: Array) -> Inverse | None:
    """The array API has no triangular solve, so this holds W = L⁻¹."""
    place, xp = A.place, A.place.xp
    place.require_memory(4 * A.stored * A.dtype.itemsize, "M='cholesky'")
    index = xp.arange(A.size, device=place.device)
    raised = xp.where(index[:, None] == index, arrays.cast(diagonal, A.dtype), A.entries)
    try:
        L = xp.linalg.cholesky(raised)
    except (np.linalg.LinAlgError, RuntimeError) as error:  # other libraries return NaN
        if isinstance(error, RuntimeError) and "positive-definite" not in str(error):
            raise  # not PyTorch's verdict, but a lack of memory, say
        return None
    if not arrays.peak(L) < np.inf:
        return None
    W = Dense(xp.linalg.inv(L), "M")
    return lambda v: W.adjoint_product(W.product(v))


def _by_parts(inverse: Inverse) -> Inverse:
    """Apply a real inverse to a complex vector."""

    def on_complex(v: Array) -> Array:
        xp, dtype = arrays.namespace(v), arrays.working_dtype(v.dtype)
        real, imaginary = (arrays.cast(inverse(part(v)), dtype) for part in (xp.real, xp.imag))
        return real + 1j * imaginary

    return on_complex


def forecast(given: Features) -> Forecast:
    A, costs = given.matrix, given.costs
    if isinstance(A, Dense):
        calls = 200_000 + 10 * costs.sweep + 200 * costs.operation
        factorise = calls + 4 * A.stored + costs.flop * A.size**3 / 3
        return Forecast(factorise, 2 * costs.product + given.iteration, RATE)
    bound = _lower_bound(given)
    each = bound.solve + given.iteration
    return Forecast(bound.factorise, each, RATE, refine=partial(_from_envelope, given))


def _lower_bound(given: Features) -> Factor:
    n, entries, bandwidth = given.matrix.size, given.matrix.stored, given.costs.bandwidth
    general = superlu_factor(n, entries, 0)
    if entries >= HUGE:
        if (sample := given.sample) is None:
            return general
        if not sample.damped:
            return min(band_factor(n, entries, sample.bandwidth), general)
    # At best it is a grid that could be numbered along its shorter side.
    narrowest = min(bandwidth, n // max(bandwidth, 1))
    band = band_factor(n, entries, max(entries // n, narrowest))
    return min(band, general) if narrowest > entries // n else band


def _from_envelope(given: Features) -> Forecast:
    given.matrix.check_unchanged()  # a callback may have run since the indices were checked
    envelope = Envelope(given.matrix.on_host())
    each = envelope.factor.solve + given.costs.round_trip + given.iteration
    build = partial(cholesky, envelope=envelope)
    return Forecast(envelope.factor.factorise, each, RATE, build=build)


CHOLESKY = Preconditioner(
    "cholesky", cholesky, forecast, costly=True, needs_entries=True, advice="a looser tolerance"
)
