"""P = FT, less its small weights. T spreads the cores, and F is a step of Jacobi's method.

The step is taken with A filtered, as `filtered.py` takes it on the host.
"""

import numpy as np

from ....arrays import Array
from ..grid import reciprocal
from ..weights import MOST_WEIGHTS, UNIT
from .aggregation import Cores, cores, strength
from .algebra import Compressed, stacked

OMEGA = 2 / 3
#: A weight below this much of its row's largest is dropped. The bound grows by as much for each
#: weight beyond `MOST_WEIGHTS`, up to `LARGEST_DROPPED`. They are no round numbers, since a
#: stencil's weights would tie with those, and rounding would decide.
SMALL_WEIGHT, LARGEST_DROPPED = 0.047, 0.19
#: A dense row may have any number of equal weights. It keeps the first so many.
LONGEST = 8


def prolongation(A: Compressed, diagonal: Array, terms: int) -> Compressed | None:
    """Return None if no row depends on another. A product is to have about so many `terms`."""
    strong, mutual = strength(A, diagonal)
    found = cores(strong, mutual)
    del mutual
    if not found.total:
        return None
    T = _tentative(strong, found, terms)
    F = _jacobi_step(strong, A.sums(A.data))
    del strong, found
    return stacked([_truncated(rows @ T, rows.sums(rows.data)) for rows in F.blocks(T, terms)])


def _tentative(strong: Compressed, cores: Cores, terms: int) -> Compressed:
    """A row of a core has a 1. Any other has the mean of the cores, weighted by their pulls."""
    xp, n = strong.xp, strong.shape[0]
    in_core, is_loop = cores.of_row >= 0, strong.data > 0
    is_source = in_core[strong.indices] & (is_loop == in_core[strong.rows()])
    sources = strong.where(strong.first(is_source, LONGEST))
    means = sources.with_values(sources.data / sources.sums(sources.data)[sources.rows()])
    del sources, is_loop, is_source
    # No row of `means` has the column of a row outside the cores, so any core serves for those.
    parts = (xp.ones(n, dtype=strong.data.dtype), xp.maximum(cores.of_row, 0))
    membership = Compressed(*parts, xp.arange(n + 1, dtype=np.int32), (n, cores.total))
    return stacked([rows @ membership for rows in means.blocks(membership, terms)])


def _jacobi_step(strong: Compressed, row_sums: Array) -> Compressed:
    """Return I − ωD⁻¹A, where A's weak entries have been moved to its diagonal D.

    A neighbour that depends on nothing is left to the smoother, and has no weight.
    """
    xp = strong.xp
    diagonal = xp.maximum(row_sums, 0) - strong.sums(xp.minimum(strong.data, 0))
    weights = (-OMEGA * reciprocal(diagonal))[strong.rows()]
    weights *= strong.data
    weights *= (strong.lengths() > 0)[strong.indices]
    xp.copyto(weights, 1 - OMEGA, where=strong.data > 0)
    return strong.with_values(weights)


def _truncated(P: Compressed, totals: Array) -> Compressed:
    """Drop the small weights, and rescale each row's others to its total.

    They are rounded so that single precision holds them exactly, and a total of 1 stays 1.
    """
    xp = P.xp
    surplus = xp.maximum(P.lengths() - MOST_WEIGHTS, 0).astype(P.data.dtype)
    bounds = xp.minimum(SMALL_WEIGHT * (1 + surplus), LARGEST_DROPPED) * P.maxima(P.data)
    P = P.where(P.first(P.data > bounds[P.rows()], LONGEST))
    rows, totals = P.rows(), totals / UNIT
    units = xp.rint(P.data * (totals * reciprocal(P.sums(P.data)))[rows])
    is_first = xp.arange(P.nnz, dtype=np.int32) == P.indptr[rows]
    units += is_first * (xp.rint(totals) - P.sums(units))[rows]
    return P.with_values(UNIT * units)
