"""Chooses the coarse unknowns by PMIS (De Sterck, Yang and Heys, 2006).

An unknown's weight is the number that depend on it, plus a random fraction. In each round, those
that outweigh all their undecided neighbours become coarse, and whoever depends on one becomes fine.
A round reads nothing that it changes, so it does not matter how threads or ranks share the rows.
"""

from math import inf

import numpy as np
from numpy.typing import NDArray

from ...backends.formats.csr import Csr
from ...native import Loop, shared_out
from ...native.kernels import Integers, Reals
from .spread import Block

# The order matters: a CHOSEN unknown counts as undecided in its own round, and then as coarse.
FINE, UNDECIDED, CHOSEN, COARSE = range(4)


def coarse_unknowns(A: Block, thresholds: Reals, threads: int) -> NDArray[np.bool]:
    unknowns, n = A.columns, A.columns.own
    random = np.random.Generator(np.random.PCG64(0).advance(unknowns.first))
    weights, states = random.random(unknowns.width), np.empty(unknowns.width, np.int8)
    given = (Csr.of(A.matrix), thresholds, weights, states)
    undecided = sum(shared_out(threads, n, _weigh, *given))
    unknowns.refresh(weights)
    while unknowns.space.any(undecided):
        unknowns.refresh(states)
        shared_out(threads, n, _choose, *given)
        unknowns.refresh(states)
        undecided = sum(shared_out(threads, n, _follow, *given))
    return states[:n] == COARSE


@Loop
def _weigh(
    A: Csr, thresholds: Reals, weights: Reals, states: Integers, first: int, end: int
) -> int:
    undecided = 0
    for i in range(first, end):
        dependents = 0
        for k in range(A.indptr[i], A.indptr[i + 1]):
            dependents += -A.data[k] >= thresholds[A.indices[k]]
        weights[i] += dependents
        eligible = dependents > 0 and thresholds[i] < inf
        states[i] = UNDECIDED if eligible else FINE
        undecided += eligible
    return undecided


@Loop
def _choose(
    A: Csr, thresholds: Reals, weights: Reals, states: Integers, first: int, end: int
) -> int:
    for i in range(first, end):
        if states[i] != UNDECIDED:
            continue
        outweighed = False
        for k in range(A.indptr[i], A.indptr[i + 1]):
            j = A.indices[k]
            rival = (states[j] == UNDECIDED) | (states[j] == CHOSEN)
            strong = -A.data[k] >= min(thresholds[i], thresholds[j])
            outweighed |= rival & strong & (weights[j] > weights[i])
        states[i] = UNDECIDED if outweighed else CHOSEN
    return 0


@Loop
def _follow(
    A: Csr, thresholds: Reals, weights: Reals, states: Integers, first: int, end: int
) -> int:
    undecided = 0
    for i in range(first, end):
        if states[i] == CHOSEN:
            states[i] = COARSE
        elif states[i] == UNDECIDED:
            served = False
            for k in range(A.indptr[i], A.indptr[i + 1]):
                served |= (states[A.indices[k]] >= CHOSEN) & (-A.data[k] >= thresholds[i])
            states[i] = FINE if served else UNDECIDED
            undecided += not served
    return undecided
