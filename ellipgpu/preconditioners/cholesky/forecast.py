"""What a factor will cost, as "auto" is told it: first a guess, and then the analysis's count."""

from functools import partial

from ... import arrays
from ...arrays import HOST, DType
from ...backends.formats.csr import Csr
from ...backends.sweep import Linear
from ...native import thread_count
from ...operators import Dense, Sparse
from ..contract import Features, Forecast
from . import envelope
from .analysis import Analysis, Counts
from .build import Factored, cholesky
from .supernodal import precision, size

#: The digits that an iteration gains, under a factor in double precision and in single.
RATE, SINGLE_RATE = 10, 2


def forecast(given: Features) -> Forecast:
    A, costs = given.matrix, given.costs
    if isinstance(A, Dense):
        calls = 200_000 + 10 * costs.sweep + 200 * costs.operation
        factorise = calls + 4 * A.stored + costs.flop * A.size**3 / 3
        return Forecast(factorise, 2 * costs.product + given.iteration, RATE)
    if not given.may_compile:
        bound = envelope.lower_bound(A.size, A.stored, costs.bandwidth)
        each = bound.solve + given.iteration
        return Forecast(bound.factorise, each, RATE, refine=partial(_from_envelope, given))
    # The fill is taken to be that of a mesh in the plane, unless a narrow band allows less.
    entries = min(A.size * (1 + costs.bandwidth), 30 * A.size + 4 * A.stored)
    guess = _priced(given, Counts(A.size, entries, entries**2 / A.size), arrays.double(A.dtype))
    guess.set_up += 1e6 + 900 * A.size + 35 * A.stored  # the analysis
    guess.refine = partial(_from_analysis, given)
    return guess


def review(given: Features, M: Linear) -> list[Forecast]:
    """A factor in single precision has one in double as its rival, if that fits."""
    if not isinstance(M, Factored):
        return []
    forecasts = [_priced(given, M.symbolic.counts, M.precision)]
    double = arrays.double(M.precision)
    if double != M.precision and HOST.has_room(size(M.symbolic.counts, double)):
        forecasts.append(_priced(given, M.symbolic.counts, double))
        forecasts[-1].build = partial(cholesky, known=M.symbolic, precision=double)
    return forecasts


def _priced(given: Features, counts: Counts, dtype: DType) -> Forecast:
    words = dtype.itemsize / 4
    # A complex product is four real ones, on twice the words.
    set_up = counts.factorisation(2 * words if dtype.kind == "c" else words)
    solve = counts.solve(words) + given.costs.round_trip
    rate = RATE if dtype == arrays.double(dtype) else SINGLE_RATE
    return Forecast(set_up, solve + given.iteration, rate)


def _on_host(given: Features) -> Sparse:
    given.matrix.check_unchanged()  # a callback may have run since the indices were checked
    return Sparse(given.matrix.on_host(), "A")


def _from_envelope(given: Features) -> Forecast:
    known = envelope.Envelope(_on_host(given).entries)
    each = known.cost.solve + given.costs.round_trip + given.iteration
    return Forecast(known.cost.factorise, each, RATE, build=partial(cholesky, known=known))


def _from_analysis(given: Features) -> Forecast:
    A = _on_host(given)
    analysis = Analysis(Csr.of(A.entries), thread_count())
    dtype = precision(A, analysis.counts)

    def counted(counts: Counts) -> Forecast:
        result = _priced(given, counts, dtype)
        result.build = partial(cholesky, known=analysis)
        return result

    def dissected() -> Forecast:
        analysis.dissect()
        return counted(analysis.counts)

    if not analysis.dissection_pays(1):
        return counted(analysis.counts)
    hoped = counted(analysis.counts.if_dissected())
    hoped.set_up += analysis.dissection_price
    hoped.refine = dissected
    return hoped
