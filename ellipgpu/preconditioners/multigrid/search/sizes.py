"""A positive vector that A nearly annihilates, where A's couplings are mostly negative.

Relaxing Av = 0 finds its shape locally. But where the coefficients jump, the relative sizes of
weakly coupled regions settle very slowly. They are found on aggregates, by the same method, and
multiply v, which so stays positive, as Horton and Leutenegger (1994) do for Markov chains.
"""

from typing import NamedTuple

import numpy as np

from ....backends.formats.csr import Csr
from ....native import Loop, shared_out
from ....native.kernels import Reals
from ...budget import UNLIMITED, Budget
from ...chebyshev import coefficients
from ..aggregation import aggregates, membership
from ..galerkin import galerkin_product
from ..grid import Price
from ..level import HostLevel
from ..spread import Block
from ..strength import thresholds

#: Chebyshev's polynomial damps fastest. But where the diagonal dominates it leaves v rough and of
#: either sign, which a few of Jacobi's steps on |v| then mend.
RELAXATION = (coefficients(upper=1.0, steps=28, ratio=300), [(0.0, 1.3)] * 8)
#: There are at most so many corrections, and each must divide v's energy by `GAIN`.
CORRECTIONS, GAIN = 5, 1.3
#: None is needed if under a `SETTLED` share of neighbouring factors differ by a `JUMP`.
SETTLED, JUMP = 0.0005, 1.3
#: Lest v vanish somewhere, a correction and v itself range over no more than this.
LEAST_FACTOR, LEAST_SIZE = 1e-5, 1e-40
#: Aggregates are formed down to this size, while they shrink a level's rows and its entries to at
#: most this share. So the work is linear in A's entries.
COARSEST, STALLED = 20, 0.8
#: The price of a level's part in a correction: its aggregates, and two relaxations at most.
CORRECTION = Price(entry=70, row=150)


def positive_vector(level: HostLevel, least: float, budget: Budget = UNLIMITED) -> Reals:
    """Return v, with each vᵢ√aᵢᵢ between `least` and 1."""
    if level.A.dtype.kind == "c":
        level = _level(level.block.real(), level.threads)
    level.charge(budget, CORRECTION)
    # The first guess is the constants, of A as it is or with a unit diagonal.
    guesses = (np.ones(len(level.diagonal)), _unit_scale(level))
    v = _relaxed(level, min(guesses, key=lambda guess: _energy(level, guess)))
    energy = np.inf
    for later in range(CORRECTIONS):
        energy, before = _energy(level, v), energy
        if GAIN * energy > before:
            break
        if later:
            level.charge(budget, CORRECTION)
        factors, jumps = _correction(level, v, budget)
        if jumps < SETTLED:
            break
        v = _relaxed(level, v * factors)
    return np.maximum(v, least * _unit_scale(level))


def _correction(level: HostLevel, v: Reals, budget: Budget) -> tuple[Reals, float]:
    """Return factors for v that are constant on aggregates, and the share of jumps among them."""
    fine, space, threads = level.unknowns, level.unknowns.space, level.threads
    A = level.block.rescaled(v, threads)
    aggregate, columns = aggregates(A, thresholds(A, level.diagonal * v * v, threads), threads)
    if fine.total <= COARSEST or not 0 < columns.total <= STALLED * fine.total:
        return np.ones(fine.own), 0.0
    aggregate = aggregate[: fine.own]
    T = membership(aggregate, columns, np.ones(fine.own))
    coarse = _level(galerkin_product(T.matrix.T.tocsr(), A, T, threads), threads)
    del A, T
    coarse.charge(budget, CORRECTION)
    factors = _relaxed(coarse, np.ones(columns.own))
    if space.total(coarse.A.nnz) <= STALLED * space.total(level.A.nnz):
        factors = _relaxed(coarse, factors * _correction(coarse, factors, budget)[0])
    factors = np.maximum(factors / space.peak(factors), LEAST_FACTOR)
    own = np.repeat(factors, np.diff(coarse.A.indptr))
    jumps = own > JUMP * coarse.unknowns.extended(factors)[coarse.A.indices]
    share = space.total(int(np.count_nonzero(jumps))) / space.total(len(jumps))
    # The last is for the rows with no aggregate.
    return np.append(columns.extended(factors), space.least(factors))[aggregate], share


def _level(A: Block, threads: int) -> HostLevel:
    return HostLevel.finest(A, np.finfo(float).eps, threads)


def _unit_scale(level: HostLevel) -> Reals:
    return np.where(level.diagonal > 0, level.weights[: level.unknowns.own], 1)


def _energy(level: HostLevel, v: Reals) -> float:
    """Return the Rayleigh quotient, against the diagonal."""
    Av = level.A @ level.unknowns.extended(v)
    energy, size = level.unknowns.space.sums([float(v @ Av), float(v @ (level.diagonal * v))])
    return energy / (size or 1)


def _relaxed(level: HostLevel, v: Reals) -> Reals:
    """Return v after relaxing Av = 0: positive, and with a largest vᵢ√aᵢᵢ of 1."""
    A, unknowns = Csr.of(level.A), level.unknowns
    for steps in RELAXATION:
        v, before = unknowns.extended(v.copy()), np.zeros(unknowns.width)
        for step in steps:
            shared_out(level.threads, A.rows, _step, A, level.D, _Step(*step), v, before)
            v, before = before, v
            unknowns.refresh(v)
        v = abs(v[: A.rows])
    unit = _unit_scale(level)
    return np.maximum(v / (unknowns.space.peak(v / unit) or 1), LEAST_SIZE * unit)


class _Step(NamedTuple):
    momentum: float
    length: float


@Loop
def _step(A: Csr, D: Reals, step: _Step, v: Reals, before: Reals, first: int, end: int) -> int:
    """The next v takes the place of the one `before`."""
    for i in range(first, end):
        product = 0.0
        for k in range(A.indptr[i], A.indptr[i + 1]):
            product += A.data[k] * v[A.indices[k]]
        before[i] = v[i] + step.momentum * (v[i] - before[i]) - step.length * D[i] * product
    return 0
