"""How multigrid will do, as "auto" is told it.

It assumes that A is like a Laplacian, if only once its unknowns have been scaled and their signs
changed. The further A's rows are from that, the less is to be expected.
"""

from ...backends.sweep import Linear
from ...operators import Sparse
from ...operators.sample import RowSample
from ..budget import Budget
from ..contract import Features, Forecast, Refinement
from .cycle import VCycle
from .device import build as device
from .device.level import DeviceLevel
from .grid import Price

#: The digits that an iteration gains on a Laplacian, and the least that is ever forecast.
RATE, POOREST = 0.75, 0.003
#: The most times that a doubtful set-up counts, and the departure from a Laplacian
#: at which it is as likely to fail as not.
RISK, EVEN = 7, 0.6
#: The search for a near-null vector makes the set-up about this many times as long.
SEARCH = 1.8
#: Across ranks, each product on each level waits for its ghosts.
SWEEPS_ACROSS_RANKS = 30
#: A cycle is forecast to multiply by at most this many times A's entries.
PRODUCTS = 8
#: The shares of A's entries in the levels that the device coarsens, as a rule.
ON_DEVICE = (1.0, 0.4)
#: The price of telling whether it will: a few passes over A, and a sample of rows on the host.
LOOK = Price(entry=0.3, row=0, fixed=3e6)


def forecast(given: Features) -> Forecast | None:
    if not isinstance(A := given.matrix, Sparse):
        return None
    ranks = given.ranks
    sweeps = 6 if ranks.size == 1 else SWEEPS_ACROSS_RANKS
    cycle = 5 * given.iteration + 20 * given.costs.vector + sweeps * given.costs.sweep
    on_host = Forecast(_host_set_up(given), cycle, RATE)
    if (rows := given.sample) is None:
        return on_host
    on_host = _doubted(on_host, rows)
    if rows.rescaled or not device.covers(A, given.may_compile):
        return on_host
    on_device = on_host._replace(set_up=_device_set_up(given))
    if rows.departure < 1:
        return on_device

    def located(_: Budget) -> Forecast:
        A.check_unchanged()  # a callback may have run since the indices were checked
        return on_device if device.suits(A, given.survey.diagonal) else on_host

    return on_host._replace(refinement=Refinement(located, price=LOOK.of(given.stored, given.size)))


def _host_set_up(given: Features, share: float = 1.0) -> float:
    """Return the work for a matrix like A, with this `share` of its rows."""
    # The triple product's terms grow as the square of a row's length, until P's rows are full.
    length = max(given.stored / given.size, 5)
    per_row = min(15 * length**2, 420 + 42 * length)
    return 2e7 * given.ranks.size + per_row * share * given.size


def _device_set_up(given: Features) -> float:
    steps = (DeviceLevel.STEP.of(share * given.stored, share * given.size) for share in ON_DEVICE)
    return sum(steps) + _host_set_up(given, device.HANDED_OVER)


def review(given: Features, M: Linear) -> list[Forecast]:
    """Around dense rows, the coarse levels may have more entries than A."""
    if not isinstance(M, VCycle):
        return []
    surplus = given.matrix.space.total(M.entries) / given.stored - PRODUCTS
    if surplus <= 0 or (usual := forecast(given)) is None:
        return []
    cycle = usual.iteration + surplus * given.costs.product
    return [usual._replace(iteration=cycle, refinement=None)]


def _doubted(at_best: Forecast, rows: RowSample) -> Forecast:
    rate = max(RATE / (1 + rows.departure), POOREST)
    risk = min(1 + (rows.departure / EVEN) ** 2, RISK)
    set_up = at_best.set_up * (SEARCH if rows.rescaled else 1)
    return at_best._replace(set_up=set_up, rate=rate, risk=risk)
