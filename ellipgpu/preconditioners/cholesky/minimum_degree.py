"""The approximate minimum degree order (Amestoy, Davis and Duff, 1996).

Elimination is played out on the quotient graph, in which a pivot becomes an *element*: the list of
the *variables* that it has joined into a clique. A variable lists its elements first, and then the
variables that it is joined to by an edge of A. The graph never grows.

The method rereads a variable's list whenever a neighbour is eliminated, which is quadratic in the
length of a dense row. So a long list is left stale until enough pivots have met it to pay for that.
"""

import math
from typing import NamedTuple

import numpy as np

from ...backends.formats.csr import DENSE
from ...native import Loop
from ...native.kernels import Integers
from ..budget import UNLIMITED, Budget
from .graph import Graph

#: Each pivot that meets a dense row's stale list pays for this many of its entries.
PAYMENT = 8
#: Stands for a node's number of elements once it has become one.
ELEMENT = -1
#: Python regains control once the pivots have read about this many entries of lists, to see Ctrl-C.
ROUND = 2**22
#: The nominal nanoseconds of reading one.
READING = 10
#: What one round hands on to the next: where the free room starts, the nodes ordered so far,
#: a bound on the least degree, the next stamp, the unknowns left, and those of them not held.
FREE, ORDERED, LEAST, STAMP, LEFT, WAITING = range(6)


class Quotient(NamedTuple):
    size: int
    #: A list of more than this length may go stale.
    long: int
    #: Each node's list lies in `lists`. The first `elements` of a variable's list are elements.
    lists: Integers
    start: Integers
    length: Integers
    elements: Integers
    #: A variable's unknowns, negated while it is in the pivot's element. Otherwise zero.
    weight: Integers
    #: For a variable, a bound on its external degree. For an element, its variables' weight.
    degree: Integers
    #: The element that has absorbed this one, or −1.
    parent: Integers
    #: The `stamp` of a pivot, plus this element's weight outside that pivot's. Zero once absorbed.
    outside: Integers
    #: What has been paid towards a stale list.
    credit: Integers
    #: A circular list of the nodes that have been merged into a variable.
    ring: Integers
    #: Nodes are marked as `seen` by the reading of a `clock`, so that no mark is ever cleared.
    seen: Integers
    clock: Integers


class Queue(NamedTuple):
    """The variables of each degree, in doubly linked lists. Those that are `held` stay out."""

    head: Integers
    next: Integers
    previous: Integers
    held: Integers


def minimum_degree(
    graph: Graph, held: Integers | None = None, budget: Budget = UNLIMITED
) -> Integers:
    """Return an order for the nodes, with dense ones last.

    Nodes where `held` is 1 count in the degrees of the others, but are left out of the order.
    """
    n, edges = graph.size, graph.edges
    held = np.zeros(n, np.int8) if held is None else held
    length = np.diff(graph.start).astype(np.int32)
    dense = length > max(16, 10 * math.sqrt(n))
    weight = np.where(dense, np.int32(0), graph.weight)
    unknowns = int(weight.sum())

    lists = np.empty(2 * edges + 2 * n, np.int32)  # the elements come after the variables
    lists[:edges] = graph.neighbours[:edges]
    elements, degree, credit = np.zeros((3, n), np.int32)
    quotient = Quotient(
        *(n, DENSE * (1 + edges // n), lists, graph.start.copy(), length, elements, weight, degree),
        parent=np.full(n, -1, np.int32),
        outside=np.ones(n, np.int64),
        credit=credit,
        ring=np.arange(n, dtype=np.int32),
        seen=np.zeros(n, np.int64),
        clock=np.zeros(1, np.int64),
    )
    after, before = np.empty((2, n), np.int32)
    queue = Queue(np.full(unknowns + 1, -1, np.int32), after, before, held)
    order, buckets = np.empty(n, np.int32), np.full(2 * n, -1, np.int32)
    waiting = unknowns - int(weight[held == 1].sum())
    state = np.array([edges, 0, 0, 2, unknowns, waiting], np.int64)
    while state[WAITING]:
        _eliminate(quotient, queue, buckets, order, state, len(lists), ROUND)
        if state[WAITING]:
            budget.charge(READING * ROUND)

    last = np.flatnonzero(dense & (held == 0))
    last = last[np.argsort(np.diff(graph.start)[last], kind="stable")]
    return np.concatenate([order[: state[ORDERED]], last], dtype=np.int32)


@Loop
def _eliminate(
    g: Quotient,
    queue: Queue,
    buckets: Integers,
    order: Integers,
    state: Integers,
    room: int,
    quota: int,
) -> int:
    """Add pivots to the order, until they have read a `quota`. The first round fills the queue."""
    free, ordered, least = state[FREE], state[ORDERED], state[LEAST]
    stamp, left, waiting = state[STAMP], state[LEFT], state[WAITING]
    for i in range(0 if ordered else g.size):
        if g.weight[i]:
            for k in range(g.start[i], g.start[i] + g.length[i]):
                g.degree[i] += g.weight[g.lists[k]]
            _enqueue(queue, i, g.degree[i])

    while waiting and quota > 0:
        while queue.head[least] < 0:
            least += 1
        pivot = queue.head[least]
        _dequeue(queue, pivot, least)
        if free + g.size > room:
            free = _compact(g, order, ordered)

        eliminated = g.weight[pivot]
        _form_element(g, queue, pivot, free)
        quota -= 1 + _measure_elements(g, pivot, stamp)
        eliminated += _update_variables(g, queue, pivot, stamp)
        _merge_twins(g, queue, buckets, pivot)
        stamp += left + 1
        left -= eliminated
        waiting -= eliminated
        least = min(least, _requeue(g, queue, pivot, left))
        free += g.length[pivot]

        order[ordered], node = pivot, g.ring[pivot]
        ordered += 1
        while node != pivot:
            order[ordered], node = node, g.ring[node]
            ordered += 1
    state[FREE], state[ORDERED], state[LEAST] = free, ordered, least
    state[STAMP], state[LEFT], state[WAITING] = stamp, left, waiting
    return 0


def _enqueue(queue: Queue, i: int, degree: int) -> None:
    if not queue.held[i]:
        first = queue.head[degree]
        queue.next[i], queue.previous[i], queue.head[degree] = first, -1, i
        if first >= 0:
            queue.previous[first] = i


def _dequeue(queue: Queue, i: int, degree: int) -> None:
    if not queue.held[i]:
        before, after = queue.previous[i], queue.next[i]
        if after >= 0:
            queue.previous[after] = before
        if before >= 0:
            queue.next[before] = after
        else:
            queue.head[degree] = after


def _compact(g: Quotient, order: Integers, ordered: int) -> int:
    """Close the gaps that absorbed elements have left, and return where the free room starts."""
    free = g.start[g.size]
    for step in range(ordered):
        e = order[step]
        if g.elements[e] == ELEMENT and g.outside[e]:
            old, g.start[e] = g.start[e], free
            for k in range(old, old + g.length[e]):
                g.lists[free] = g.lists[k]
                free += 1
    return free


def _form_element(g: Quotient, queue: Queue, pivot: int, free: int) -> None:
    """List all the pivot's neighbours from `free` on, and absorb the elements that it was in."""
    if g.credit[pivot]:
        _refresh(g, pivot)
    g.weight[pivot] = 0
    end, degree, own, elements = free, 0, g.start[pivot], g.elements[pivot]
    for source in range(elements + 1):
        if source < elements:
            e = g.lists[own + source]
            first, last = g.start[e], g.start[e] + g.length[e]
            g.parent[e], g.outside[e] = pivot, 0
        else:
            first, last = own + elements, own + g.length[pivot]
        for k in range(first, last):
            i = g.lists[k]
            if g.weight[i] > 0:
                degree += g.weight[i]
                g.weight[i] = -g.weight[i]
                g.lists[end] = i
                end += 1
                _dequeue(queue, i, g.degree[i])
    g.start[pivot], g.length[pivot], g.degree[pivot] = free, end - free, degree
    g.elements[pivot], g.outside[pivot] = ELEMENT, 0  # no list is to keep it until it is whole


def _refresh(g: Quotient, i: int) -> None:
    """Replace each pivot in a stale list by the element that now holds its variables."""
    g.clock[0] += 1
    first = boundary = end = g.start[i]
    for k in range(first, first + g.length[i]):
        node = g.lists[k]
        while g.parent[node] >= 0:
            above = g.parent[node]
            if g.parent[above] >= 0:
                g.parent[node] = g.parent[above]
            node = above
        if g.elements[node] == ELEMENT and g.seen[node] != g.clock[0]:
            g.seen[node] = g.clock[0]
            g.lists[end] = g.lists[boundary]
            g.lists[boundary] = node
            boundary += 1
            end += 1
        elif g.weight[node]:
            g.lists[end] = node
            end += 1
    g.elements[i], g.length[i], g.credit[i] = boundary - first, end - first, 0


def _is_stale(g: Quotient, i: int) -> bool:
    return g.length[i] > g.long and g.credit[i] > 0


def _measure_elements(g: Quotient, pivot: int, stamp: int) -> int:
    """Find the weight outside the pivot's element, of each element that shares a variable.

    Return the entries that this pivot has to read.
    """
    entries = g.length[pivot]
    for place in range(g.start[pivot], g.start[pivot] + g.length[pivot]):
        i = g.lists[place]
        if g.length[i] > g.long:
            g.credit[i] += PAYMENT
            if g.credit[i] < g.length[i]:
                continue
            _refresh(g, i)
        entries += g.length[i]
        for k in range(g.start[i], g.start[i] + g.elements[i]):
            e = g.lists[k]
            if g.outside[e] >= stamp:
                g.outside[e] += g.weight[i]
            elif g.outside[e]:
                g.outside[e] = stamp + g.degree[e] + g.weight[i]
    return entries


def _update_variables(g: Quotient, queue: Queue, pivot: int, stamp: int) -> int:
    """Prune the lists of the pivot's variables, and bound their degrees outside its element.

    One with no neighbour outside is eliminated with the pivot; return the weight of all such.
    Each of the others gets a hash of its list, as its `previous`.
    """
    eliminated = 0
    for place in range(g.start[pivot], g.start[pivot] + g.length[pivot]):
        i = g.lists[place]
        if _is_stale(g, i):
            continue
        first = end = g.start[i]
        degree = digest = 0
        for k in range(first, first + g.elements[i]):
            e = g.lists[k]
            if g.outside[e] > stamp:
                degree += g.outside[e] - stamp
                digest += e
                g.lists[end] = e
                end += 1
            elif g.outside[e]:  # it lies wholly within the pivot's
                g.parent[e], g.outside[e] = pivot, 0
        boundary = end
        for k in range(first + g.elements[i], first + g.length[i]):
            j = g.lists[k]
            if g.weight[j] > 0:
                degree += g.weight[j]
                digest += j
                g.lists[end] = j
                end += 1

        if end == first and not queue.held[i]:
            eliminated -= g.weight[i]
            _merge(g, i, pivot)
        else:
            # There is room, since the pivot or an element that it has absorbed was in the list.
            g.lists[end] = g.lists[boundary]
            g.lists[boundary] = g.lists[first]
            g.lists[first] = pivot
            g.elements[i], g.length[i] = boundary + 1 - first, end + 1 - first
            g.degree[i] = min(g.degree[i], degree)
            queue.previous[i] = digest & 0x7FFFFFFF
    g.degree[pivot] -= eliminated
    return eliminated


def _merge(g: Quotient, i: int, into: int) -> None:
    g.weight[i] = 0
    g.ring[i], g.ring[into] = g.ring[into], g.ring[i]


def _merge_twins(g: Quotient, queue: Queue, buckets: Integers, pivot: int) -> None:
    """Merge those of the pivot's variables that have the same list."""
    first, end, mask = g.start[pivot], g.start[pivot] + g.length[pivot], 0
    while mask + 1 < g.length[pivot]:
        mask = 2 * mask + 1
    for place in range(end - 1, first - 1, -1):
        i = g.lists[place]
        if not g.weight[i] or _is_stale(g, i):
            continue
        bucket = queue.previous[i] & mask
        j = buckets[bucket]
        while j >= 0 and not (queue.previous[i] == queue.previous[j] and _alike(g, queue, i, j)):
            j = queue.next[j]
        if j >= 0:
            g.weight[j] += g.weight[i]
            _merge(g, i, j)
        else:
            queue.next[i], buckets[bucket] = buckets[bucket], i
    for bucket in range(mask + 1):
        buckets[bucket] = -1


def _alike(g: Quotient, queue: Queue, i: int, j: int) -> bool:
    if g.length[i] != g.length[j] or queue.held[i] != queue.held[j]:
        return False
    g.clock[0] += 1
    for k in range(g.start[i], g.start[i] + g.length[i]):
        g.seen[g.lists[k]] = g.clock[0]
    shared = 0
    for k in range(g.start[j], g.start[j] + g.length[j]):
        shared += g.seen[g.lists[k]] == g.clock[0]
    return shared == g.length[j]


def _requeue(g: Quotient, queue: Queue, pivot: int, left: int) -> int:
    """Finish the pivot's element and its variables' degrees, and return the least of those."""
    first = end = g.start[pivot]
    least = left
    for place in range(first, first + g.length[pivot]):
        i = g.lists[place]
        weight = -g.weight[i]
        if weight:
            inside = g.degree[pivot] - weight
            degree = max(g.degree[i], inside) if _is_stale(g, i) else g.degree[i] + inside
            degree = min(degree, left - weight)
            g.weight[i], g.degree[i] = weight, degree
            _enqueue(queue, i, degree)
            least = min(least, degree)
            g.lists[end] = i
            end += 1
    g.length[pivot], g.outside[pivot] = end - first, 1
    return least
