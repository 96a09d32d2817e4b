"""Prices the methods and preconditioners that "auto" chooses from, in nominal nanoseconds.

The back end knows what an iteration costs. The set-ups run on the host, whatever the back end.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backends.contract import Costs, Survey
from ..operators import Dense, Matrix
from ..preconditioners import AUTOMATIC, NONE, PRECONDITIONERS, Preconditioner
from ..preconditioners.cholesky import cholesky
from ..preconditioners.envelope import Envelope, Forecast, band_forecast, superlu_forecast
from ..space import LOCAL
from .placement import is_large
from .policy import Offer, Policy

#: An iteration's products, the vectors that it updates, and its terms and inner products.
COUNTS = {"cg": (1, 5, 8), "cme": (2, 8, 42)}
#: The products that `cme` loses to its first plane, its further vectors and its last step, and the
#: sweeps that it loses to binding more programs.
OPENING, BINDING = 4, 8
#: From this many entries on, a sample of rows costs little, and a renumbering much.
HUGE = 500_000
SAMPLE = 200
#: With this much slack in its rows, a matrix may well be solved in a few iterations.
DAMPED = 0.1
#: A run is expected to take this many products for each unit of √κ.
PRODUCTS = 10


def iteration(costs: Costs, method: str) -> float:
    products, vectors, operations = COUNTS[method]
    updates = vectors * costs.vector + operations * costs.operation
    return costs.sweep + products * costs.product + updates


def cheaper_method(costs: Costs, M: Preconditioner, products: float = math.inf) -> str:
    """Choose for a run of this many products. With a costly M, none must be spent in vain."""
    if M.name in ("amg", "cholesky"):
        return "cg"
    cg = iteration(costs, "cg")
    saving = cg - iteration(costs, "cme") / 2
    return "cme" if saving * products > OPENING * cg + BINDING * costs.sweep else "cg"


def policy_for(costs: Costs, A: Matrix, survey: Survey, M: Preconditioner) -> Policy | None:
    """Return None for an M that is never changed."""
    if M.name == "amg" and M.ours:
        return Policy(multigrid(costs, A, M), [])  # an update may bring an offer to coarsen afresh
    if M is not AUTOMATIC:
        return None
    first = cheap(costs, AUTOMATIC)
    n, entries = A.size, A.stored
    if entries <= n:
        return Policy(first, [])  # it is exact, or the diagonal has a zero
    if isinstance(A, Dense):
        calls = 200_000 + 10 * costs.sweep + 200 * costs.operation
        factorise = calls + 4 * entries + costs.flop * n**3 / 3
        dense = Forecast(factorise, 2 * costs.product, entries)
        others = [_cholesky(costs, dense, PRECONDITIONERS["cholesky"])]
        # Jacobi spreads the cluster of eigenvalues that a low rank plus a multiple of I has.
        if survey.peak > 4 * survey.least:
            others.append(cheap(costs, NONE))
        return Policy(first, others)

    policy = Policy(first, [], products=PRODUCTS * _damping(survey.slack))
    # At best it is a grid that could be numbered along its shorter side.
    narrowest = min(costs.bandwidth, n // max(costs.bandwidth, 1))
    hope = band_forecast(n, entries, max(entries // n, narrowest))
    if narrowest > entries // n:
        hope = min(hope, superlu_forecast(n, entries, 0))
    if entries >= HUGE and not A.place.is_host:
        hope = superlu_forecast(n, entries, 0)  # a sample would have to be fetched
    elif entries >= HUGE and survey.slack < DAMPED:
        width, slack, uniform = _sample(A)
        band, general = band_forecast(n, entries, width), superlu_forecast(n, entries, 0)
        hope = min(band, general)
        # A product carries news across one band, and the diagonal's excess damps it on the way.
        damped = _damping(slack)
        policy.least = min(n / max(min(width, costs.bandwidth), 1), damped) / 4
        policy.products = PRODUCTS * damped
        # With constant coefficients, b is often a few eigenvectors, which only a trial shows.
        policy.plain = not uniform
    policy.others.append(_cholesky(costs, hope, PRECONDITIONERS["cholesky"], firm=False))
    if is_large(A, n):
        policy.others.append(multigrid(costs, A, PRECONDITIONERS["amg"]))
    return policy


def _damping(slack: float) -> float:
    """Estimate √κ under Jacobi, if the diagonal exceeds the rest of a row by this share."""
    return 1 / math.sqrt(max(slack, 1e-16))


def cheap(costs: Costs, M: Preconditioner) -> Offer:
    return Offer(M, 0.0, iteration(costs, cheaper_method(costs, M)), gain=0.2)


def multigrid(costs: Costs, A: Matrix, M: Preconditioner) -> Offer:
    set_up = 2e7 + 1100 * A.size + 65 * A.stored
    return Offer(M, set_up, 8 * iteration(costs, "cg"), gain=0.85, trust=2)


def firm_cholesky(costs: Costs, A: Matrix) -> Offer:
    envelope = Envelope(A.on_host())
    M = PRECONDITIONERS["cholesky"]._replace(build=partial(cholesky, envelope=envelope))
    forecast = envelope.forecast
    return _cholesky(costs, forecast._replace(solve=forecast.solve + costs.round_trip), M)


def _cholesky(costs: Costs, forecast: Forecast, M: Preconditioner, firm: bool = True) -> Offer:
    each = forecast.solve + iteration(costs, "cg")
    return Offer(M, forecast.factorise, each, gain=10, firm=firm)


class _Sample(NamedTuple):
    #: The furthest that an entry lies from the diagonal, and the median row's sum over Σ|aᵢⱼ|.
    width: int
    slack: float
    #: Whether most rows have the same Σ|aᵢⱼ|.
    uniform: bool


def _sample(A: Matrix) -> _Sample:
    chosen = (LOCAL.random(SAMPLE).astype(float) * A.size).astype(np.intp)
    block = A.host_rows(chosen)
    row = np.arange(SAMPLE).repeat(np.diff(block.indptr))
    sums, sizes = (np.bincount(row, v, SAMPLE) for v in (block.data.real, abs(block.data)))
    slack = np.sort(abs(sums) / np.where(sizes > 0, sizes, 1))[SAMPLE // 2]
    width = abs(block.indices - chosen[row]).max(initial=0)
    sizes.sort()
    return _Sample(int(width), float(slack), sizes[SAMPLE // 4] == sizes[-SAMPLE // 4])
