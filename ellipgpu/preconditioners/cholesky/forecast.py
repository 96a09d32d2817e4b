"""What a factor will cost, as "auto" is told it: first a guess, and then the analysis's count."""

from collections.abc import Callable
from functools import partial

from ... import arrays
from ...arrays import HOST, DType
from ...backends.formats.csr import Csr
from ...backends.sweep import Linear
from ...native import thread_count
from ...operators import Dense
from ..contract import Features, Forecast, Refinement
from . import envelope
from .analysis import Analysis, Counts
from .build import Factored, cholesky
from .levels import separator_size
from .supernodal import precision, single, size

#: The digits that an iteration gains, under a factor in double precision and in single.
RATE, SINGLE_RATE = 10, 2
#: From this many columns on, the iterations that double precision saves are worth its set-up.
MANY = 8
#: In a group, a solve with the factor gains about this much more than an iteration does.
IN_GROUPS = 2


def forecast(given: Features) -> Forecast | None:
    A, costs = given.matrix, given.costs
    if given.ranks.distributed:
        return None  # a factor of each rank's own block is no direct solver
    if isinstance(A, Dense):
        calls = 200_000 + 10 * costs.sweep + 200 * costs.operation
        factorise = calls + 4 * A.stored + costs.flop * A.size**3 / 3
        return Forecast(factorise, 2 * costs.product + given.iteration, RATE)
    if not given.may_compile:
        bound = envelope.lower_bound(A.size, A.stored, costs.bandwidth)
        each = bound.solve + given.iteration
        refinement = Refinement(partial(_from_envelope, given))
        return Forecast(bound.factorise, each, RATE, refinement=refinement)
    plane = min(costs.bandwidth, A.size**0.5 / 2)
    return _guessed(given, plane, partial(_from_levels, given))


def _guessed(given: Features, separator: float, refine: Callable[[], Forecast]) -> Forecast:
    """The counts follow the size of a separator, to within a factor of five on most meshes."""
    n, stored = given.matrix.size, given.matrix.stored
    separator = min(separator, max(stored - 3 * n, 0) / 2)  # a tree has no fill, however wide
    entries = stored / 2 + 0.04 * separator * (n * stored) ** 0.5
    counts = Counts(n, entries, 4 * entries**2 / n)
    guess = _first(given, counts, _for_columns(given, counts, single(given.matrix.dtype)))
    nodes = 1 - given.sample.twins if given.sample else 1.0
    ordering = nodes * (800 * n + nodes * (25 * stored + 0.8 * entries))
    return _pending(guess, Refinement(refine, price=1e6 + 5 * stored + ordering))


def _pending(guess: Forecast, refinement: Refinement) -> Forecast:
    """The analysis that refines a guess is part of the set-up."""
    return guess._replace(set_up=guess.set_up + refinement.price, refinement=refinement)


def _for_columns(given: Features, counts: Counts, dtype: DType) -> DType:
    double = arrays.double(dtype)
    return double if given.columns >= MANY and HOST.has_room(size(counts, double)) else dtype


def _first(given: Features, counts: Counts, dtype: DType) -> Forecast:
    """The first factorisation has L to lay out, too."""
    result = _priced(given, counts, dtype)
    layout = 250 * counts.unknowns + 2 * counts.entries
    return result._replace(set_up=result.set_up + layout)


def review(given: Features, M: Linear) -> list[Forecast]:
    """A factor in single precision has one in double as its rival, if that fits."""
    if not isinstance(M, Factored):
        return []
    forecasts = [_priced(given, M.symbolic.counts, M.precision)]
    double = arrays.double(M.precision)
    if double != M.precision and HOST.has_room(size(M.symbolic.counts, double)):
        build = partial(cholesky, known=M.symbolic, precision=double)
        forecasts.append(_priced(given, M.symbolic.counts, double)._replace(build=build))
    return forecasts


def _priced(given: Features, counts: Counts, dtype: DType) -> Forecast:
    words = dtype.itemsize / 4
    # A complex product is four real ones, on twice the words.
    set_up = counts.factorisation(2 * words if dtype.kind == "c" else words)
    solve = counts.solve(words) + given.costs.round_trip
    solve /= IN_GROUPS if given.columns >= MANY else 1
    rate = RATE if dtype == arrays.double(dtype) else SINGLE_RATE
    return Forecast(set_up, solve + given.iteration, rate)


def _from_envelope(given: Features) -> Forecast:
    known = envelope.Envelope(given.on_host().entries)
    each = known.cost.solve + given.costs.round_trip + given.iteration
    return Forecast(known.cost.factorise, each, RATE, build=partial(cholesky, known=known))


def _from_levels(given: Features) -> Forecast:
    separator = separator_size(Csr.of(given.on_host().entries))
    return _guessed(given, separator, partial(_from_analysis, given))


def _from_analysis(given: Features) -> Forecast:
    A = given.on_host()
    analysis = Analysis(Csr.of(A.entries), thread_count())
    dtype = _for_columns(given, analysis.counts, precision(A, analysis.counts))
    chosen = dtype if given.columns >= MANY else None  # or else by the final order's counts

    def counted(counts: Counts) -> Forecast:
        build = partial(cholesky, known=analysis, precision=chosen)
        return _first(given, counts, dtype)._replace(build=build)

    def dissected() -> Forecast:
        analysis.dissect()
        return counted(analysis.counts)

    if not analysis.dissection_pays(1):
        return counted(analysis.counts)
    hoped = counted(analysis.counts.if_dissected())
    return _pending(hoped, Refinement(dissected, analysis.dissection_price))
