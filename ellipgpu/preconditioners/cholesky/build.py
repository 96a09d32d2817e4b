"""Builds M from a Cholesky factor: dense, our own sparse one, or one that needs no compiler."""

from collections.abc import Iterable

from ... import arrays
from ...arrays import HOST, Array, DType
from ...backends.contract import Backend
from ...backends.formats.csr import Csr
from ...backends.functions import external, with_blocks
from ...backends.sweep import External, Linear
from ...native import thread_count
from ...operators import Dense, Matrix, Sparse
from ..contract import Ingredients
from ..jacobi import inverse_diagonal, usable_diagonal
from . import supernodal
from .analysis import Analysis, Symbolic
from .dense import Inverse, dense_inverse
from .envelope import Envelope
from .factor import Factor
from .raises import raises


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
        tries = (dense_inverse(A, diagonal * (1 + by)) for by in raises(A.dtype, dense=True))
        return _as_M(given.workspace.backend, A, _first_of(tries), on_host=False)

    A, diagonal = Sparse(A.on_host(), "A"), arrays.to_host(diagonal).astype(float, copy=False)
    if isinstance(known, Envelope) or not given.may_compile:
        given.narrate(f"cholesky: factorising {A.size:,} unknowns")
        envelope = known if isinstance(known, Envelope) else Envelope(A.entries)
        tries = (envelope.factorise(diagonal * (1 + by)) for by in raises(A.dtype))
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
