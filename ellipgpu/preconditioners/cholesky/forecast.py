"""What a factor will cost, as "auto" is told it: first a guess, and then the analysis's count."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ... import arrays
from ...arrays import HOST, DType
from ...backends.formats.csr import Csr, dense_rows
from ...backends.sweep import Linear
from ...native import Loop, thread_count
from ...native.kernels import Integers
from ...operators import Dense
from ..budget import Budget
from ..contract import Features, Forecast, Refinement
from .analysis import Analysis, Counts
from .build import TINY, cholesky, own_factor
from .factor import first_precision, single, size
from .superlu import Cost

#: The digits that an iteration gains, under a factor in double precision and in single.
RATE, SINGLE_RATE = 10, 2
#: From this many columns on, the iterations that double precision saves are worth its set-up.
MANY = 8
#: In a batch, a solve with the factor gains about this much more than an iteration does.
IN_BATCHES = 2
#: An unknown's state is one of these, or else its level modulo 3.
UNSEEN, LEFT_OUT = 3, 4


def forecast(given: Features) -> Forecast | None:
    A, costs = given.matrix, given.costs
    if given.ranks.distributed:
        return None  # a factor of each rank's own block is no direct solver
    if isinstance(A, Dense):
        calls = 200_000 + 10 * costs.sweep + 200 * costs.operation
        factorise = calls + 4 * A.stored + costs.flop * A.size**3 / 3
        return Forecast(factorise, 2 * costs.product + given.iteration, RATE)
    if A.size <= TINY:
        factorise = 500_000 + 6 * A.size**2
        return Forecast(factorise, A.size**2 + costs.round_trip + given.iteration, RATE)
    if not given.may_compile:
        at_best = _by_superlu(given, Cost.at_width(A.size, A.stored, 0))
        exact = Refinement(lambda _: _by_superlu(given, Cost.of(given.on_host().entries)))
        return at_best._replace(refinement=exact)
    plane = min(costs.bandwidth, A.size**0.5 / 2)
    return _guessed(given, plane, lambda _: _from_levels(given))


def _guessed(given: Features, separator: float, refine: Callable[[Budget], Forecast]) -> Forecast:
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
    if (factor := own_factor(M)) is None:
        return []
    counts, precision = factor.symbolic.counts, factor.L.values.dtype
    forecasts, double = [_priced(given, counts, precision)], arrays.double(precision)
    if double != precision and HOST.has_room(size(counts, double)):
        build = partial(cholesky, known=factor.symbolic, precision=double)
        forecasts.append(_priced(given, counts, double)._replace(build=build))
    return forecasts


def _priced(given: Features, counts: Counts, dtype: DType) -> Forecast:
    words = dtype.itemsize / 4
    # A complex product is four real ones, on twice the words.
    set_up = counts.factorisation(2 * words if dtype.kind == "c" else words)
    solve = counts.solve(words) + given.costs.round_trip
    solve /= IN_BATCHES if given.columns >= MANY else 1
    rate = RATE if dtype == arrays.double(dtype) else SINGLE_RATE
    return Forecast(set_up, solve + given.iteration, rate)


def _by_superlu(given: Features, cost: Cost) -> Forecast:
    each = cost.solve + given.costs.round_trip + given.iteration
    return Forecast(cost.factorise, each, RATE, build=partial(cholesky, known=cost))


def _from_levels(given: Features) -> Forecast:
    separator = separator_size(Csr.uniform(given.on_host().entries))
    return _guessed(given, separator, partial(_from_analysis, given))


def _from_analysis(given: Features, budget: Budget) -> Forecast:
    A = given.on_host()
    analysis = Analysis(Csr.uniform(A.entries), thread_count(), budget)
    dtype = _for_columns(given, analysis.counts, first_precision(A, analysis.counts))
    chosen = dtype if given.columns >= MANY else None  # or else by the final order's counts

    def counted(counts: Counts) -> Forecast:
        build = partial(cholesky, known=analysis, precision=chosen)
        return _first(given, counts, dtype)._replace(build=build)

    def dissected(budget: Budget) -> Forecast:
        analysis.dissect(budget)
        return counted(analysis.counts)

    if not analysis.dissection_pays(1):
        return counted(analysis.counts)
    hoped = counted(analysis.counts.if_dissected())
    return _pending(hoped, Refinement(dissected, analysis.dissection_price))


def separator_size(A: Csr) -> float:
    """Return the mean size of the separator in an unknown's level of a breadth-first search.

    That tells a plane from a solid in a small part of the time that an order takes (George and Liu,
    1978). Dense rows are left out.
    """
    state = np.where(dense_rows(np.diff(A.indptr)), np.int8(LEFT_OUT), np.int8(UNSEEN))
    return _search(A.pattern, state, np.empty(A.rows, np.int32)) / A.rows


@Loop
def _search(A: Csr, state: Integers, queue: Integers) -> int:
    """Return the sum over the levels of their size, times that of their part next to the next."""
    done = found = total = 0
    for root in range(A.rows):
        if state[root] == UNSEEN:
            queue[found], state[root] = root, 0
            found += 1
        level = 0
        while done < found:
            first, done, separator, level = done, found, 0, (level + 1) % 3
            for place in range(first, done):
                touches = False
                for k in range(A.indptr[queue[place]], A.indptr[queue[place] + 1]):
                    j = A.indices[k]
                    if state[j] == UNSEEN:
                        queue[found], state[j] = j, level
                        found += 1
                    touches |= state[j] == level
                separator += touches
            total += (done - first) * separator
    return total
