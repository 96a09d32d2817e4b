"""Iterative refinement around the default solve, until x is as good as a direct solver's.

The test is Oettli and Prager's, |b − Ax| ≤ cε(|A||x| + |b|) in each row. So x is the exact solution
for entries of A and b that are each within a few roundings of their own values. A test of norms
would pass an x that is noise wherever it is small, as heat is far from its source.
"""

import math
from functools import partial

from . import arrays
from .arrays import Array
from .controls import Controls
from .driver import Inputs, SetupCache, solve_system
from .driver.setups import Setup
from .operators import Sparse
from .preconditioners.contract import Fidelity
from .solution import Status

#: The most solves, and the least rtol of each. A smaller one is often beyond double precision.
STEPS, RTOL = 5, 1e-9
#: The last solve aims at this share of the residual that is allowed.
MARGIN = 0.01


def solve_to_rounding(A: Sparse, b: Array) -> Array | None:
    """Return A⁻¹b for a Hermitian A and a block b in double precision, or None if it falls short.

    Raise ValueError if A proves to be singular or indefinite.
    """
    xp, indptr, cache = A.place.xp, A.entries.indptr, SetupCache(Inputs(A, lasting=True))
    setup = cache.apply_to_latest(lambda setup: setup)
    setup.selector.keep_quiet()  # its advice is of arguments that the caller does not have
    observer = partial(_refuse_singular, setup)
    magnitudes = A.with_values(xp.abs(A.values))
    # The rounding error of a sum grows as the root of the number of its terms.
    terms = arrays.cast(indptr[1:] - indptr[:-1] + 1, arrays.DOUBLE)
    roundings = arrays.epsilon(A.dtype) * xp.sqrt(terms)[:, None]

    x, r, rtol = 0.0, b, RTOL
    for _ in range(STEPS):
        controls = Controls(rtol=rtol, xtol=math.inf, observer=observer)
        correction = solve_system(cache, r, None, controls).solution
        if correction.status is Status.NOT_POSITIVE_DEFINITE:
            raise ValueError(correction.message)
        if correction.status not in (Status.CONVERGED, Status.STAGNATED):
            return None
        x = x + correction.x
        r = b - A.product(x)
        allowed = roundings * (magnitudes.product(xp.abs(x)) + xp.abs(b))
        excess = xp.abs(r) / xp.where(allowed > 0, allowed, 1.0)
        if (worst := arrays.peak(excess)) <= 1:
            return x
        # The mere rounding in rows where x is large would hide what is wrong where it is small.
        r, rtol = xp.where(excess > 0.5, r, 0), max(RTOL, MARGIN / worst)
    return None


def _refuse_singular(setup: Setup, *_: float) -> None:
    if setup.in_use.fidelity in (Fidelity.SINGULAR, Fidelity.BLURRED):
        raise ValueError("A is singular")
