"""A few nodes that cut a graph in two, by the multilevel method (Karypis and Kumar, 1998).

The graph is coarsened, cut where it is small, and the cut improved at each level on the way back.
"""

from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ...native import Loop
from ...native.intrinsics import bits
from ...native.kernels import Integers
from .coarsen import Weighted, coarsened
from .graph import Graph

#: The sides that a node may be on. The first two are not joined by any edge.
LEFT, RIGHT, SEPARATOR = range(3)
#: Coarsening ends at this many nodes, where this many cuts are tried.
COARSEST, SEEDS = 100, 4
#: From this share of its nodes down, a graph is coarsened several ways.
BRANCH, WAYS = 1 / 30, 4
#: A pass gives up after this many moves that bring no better cut.
PATIENCE = 1000
#: No side grows past this share of the graph.
LARGEST = 0.7


class _Moves(NamedTuple):
    #: For a node of the separator, how much lighter that gets if the node moves.
    gain: Integers
    #: A binary heap of gain·2³² + k, where queued[k] is the node. A node may be in it many times.
    heap: Integers
    queued: Integers
    #: The nodes that have changed sides, in order.
    log: Integers
    #: The weight of each side.
    sides: Integers


def separator(graph: Weighted) -> Integers:
    """Return each node's side."""
    size, edges = graph.graph.size, graph.graph.edges
    gain, queued, log = (np.empty(n, np.int32) for n in (size, size + edges, 2 * size))
    moves = _Moves(gain, np.empty(size + edges + 1, np.int64), queued, log, np.zeros(3, np.int64))
    heaviest = 2 + 2 * int(graph.graph.weight.sum()) // COARSEST
    branch = BRANCH * size if BRANCH * size > 2 * COARSEST else 0
    return _cut(graph, moves, heaviest, branch, 0)[1]


def _cut(
    level: Weighted, moves: _Moves, heaviest: int, branch: float, way: int
) -> tuple[int, Integers]:
    """Return a cut's rank and its sides. From `branch` nodes down, it is the best of all ways."""
    n = level.graph.size
    if n <= branch:
        return min((_cut(level, moves, heaviest, 0, way) for way in range(WAYS)), key=itemgetter(0))
    if n > COARSEST:
        coarse, cluster = coarsened(level, heaviest, way * n // WAYS)
        if coarse.graph.size < 0.9 * n:
            side = _cut(coarse, moves, heaviest, branch, way)[1][cluster]
            return _improve(level.graph, side, moves, -1), side
    sides = np.empty((SEEDS, n), np.int8)
    costs = [_improve(level.graph, sides[k], moves, k * n // SEEDS) for k in range(SEEDS)]
    return min(costs), sides[np.argmin(costs)]


@Loop
def _improve(graph: Graph, side: Integers, moves: _Moves, seed: int) -> int:
    """Improve the cut, or one that is grown from a `seed`. Return a number that ranks it."""
    if seed >= 0:
        _grow(graph, side, moves.log, seed)
    sides = moves.sides
    sides[LEFT] = sides[RIGHT] = sides[SEPARATOR] = 0
    for u in range(graph.size):
        sides[side[u]] += graph.weight[u]
    to, failures = LEFT if sides[LEFT] < sides[RIGHT] else RIGHT, 0
    while failures < 2:
        before = _cost(sides)
        _pass(graph, side, moves, to)
        failures = 0 if _cost(sides) < 0.998 * before else failures + 1
        to = 1 - to
    return bits(_cost(sides))


def _cost(sides: Integers) -> float:
    """The separator's weight, against the pairs of unknowns that it parts."""
    return (sides[SEPARATOR] + 1.0) / ((sides[LEFT] + 1e-3) * (sides[RIGHT] + 1e-3))


def _grow(graph: Graph, side: Integers, queue: Integers, seed: int) -> None:
    """Search breadth first until the sides are level. The search's front is the separator."""
    surplus = 0
    for u in range(graph.size):
        side[u] = RIGHT
        surplus += graph.weight[u]
    done = found = 0
    while surplus > 0:
        if done == found:  # a new component
            while side[seed] != RIGHT:
                seed = seed + 1 if seed + 1 < graph.size else 0
            queue[found] = seed
            surplus -= graph.weight[seed]
            found += 1
        u = queue[done]
        done += 1
        side[u] = LEFT
        surplus -= graph.weight[u]
        for k in range(graph.start[u], graph.start[u + 1]):
            v = graph.neighbours[k]
            if side[v] == RIGHT:
                side[v], queue[found] = SEPARATOR, v
                surplus -= graph.weight[v]
                found += 1


def _pass(graph: Graph, side: Integers, moves: _Moves, to: int) -> None:
    """Move nodes out of the separator to one side, best first, as Fiduccia and Mattheyses do.

    A node's neighbours on the other side take its place. Moves after the best cut are undone.
    """
    other, sides, gain = 1 - to, moves.sides, moves.gain
    moves.heap[0] = pushed = 0
    for u in range(graph.size):
        if side[u] == SEPARATOR:
            gain[u] = graph.weight[u]
            for k in range(graph.start[u], graph.start[u + 1]):
                v = graph.neighbours[k]
                gain[u] -= graph.weight[v] * (side[v] == other)
            pushed = _push(moves, u, pushed)

    best, logged, kept, futile, patience = _cost(sides), 0, 0, 0, min(3 * pushed, PATIENCE)
    most = LARGEST * (sides[LEFT] + sides[RIGHT] + sides[SEPARATOR])
    while moves.heap[0] and futile < patience and sides[to] < most:
        u = _pop(moves)
        if side[u] != SEPARATOR:
            continue
        _move(graph, side, sides, u, to)
        moves.log[logged] = u
        logged += 1
        for k in range(graph.start[u], graph.start[u + 1]):
            v = graph.neighbours[k]
            if side[v] != other:
                continue
            gain[v] = graph.weight[v]
            for m in range(graph.start[v], graph.start[v + 1]):
                w = graph.neighbours[m]
                if side[w] == other:
                    gain[v] -= graph.weight[w]
                elif side[w] == SEPARATOR:
                    gain[w] += graph.weight[v]
                    pushed = _push(moves, w, pushed)
            _move(graph, side, sides, v, SEPARATOR)
            pushed = _push(moves, v, pushed)
            moves.log[logged] = v
            logged += 1
        futile += 1
        if _cost(sides) < best:
            best, kept, futile = _cost(sides), logged, 0

    while logged > kept:
        logged -= 1
        u = moves.log[logged]
        _move(graph, side, sides, u, SEPARATOR if side[u] == to else other)


def _move(graph: Graph, side: Integers, sides: Integers, u: int, to: int) -> None:
    sides[side[u]] -= graph.weight[u]
    sides[to] += graph.weight[u]
    side[u] = to


def _push(moves: _Moves, u: int, pushed: int) -> int:
    """The heap starts at index 1, and has its size at 0. Return `pushed` + 1."""
    heap, key = moves.heap, (moves.gain[u] << 32) + pushed
    moves.queued[pushed] = u
    heap[0] += 1
    place = heap[0]
    while place > 1 and heap[place >> 1] < key:
        heap[place] = heap[place >> 1]
        place >>= 1
    heap[place] = key
    return pushed + 1


def _pop(moves: _Moves) -> int:
    heap = moves.heap
    top, key, place = heap[1], heap[heap[0]], 1
    heap[0] -= 1
    while 2 * place <= heap[0]:
        child = 2 * place + (2 * place < heap[0] and heap[2 * place + 1] > heap[2 * place])
        if heap[child] < key:
            break
        heap[place], place = heap[child], child
    heap[place] = key
    return moves.queued[top & 0xFFFFFFFF]
