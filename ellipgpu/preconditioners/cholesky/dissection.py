"""Nested dissection (George, 1973): two halves come before the separator that parts them."""

import math
from typing import NamedTuple

import numpy as np

from ...backends.formats.csr import dense_rows
from ...native import mapped
from ...native.kernels import Integers
from ..budget import UNLIMITED, Budget
from .coarsen import Weighted, subgraph
from .graph import Graph
from .minimum_degree import minimum_degree
from .separator import LEFT, RIGHT, SEPARATOR, separator

#: A part is left to minimum degree once it has no more than this share of the nodes, or this many.
LEAF_SHARE, LEAF = 1 / 512, 200
#: The nominal nanoseconds of a dissection with even cuts, for each edge and each node.
EDGE, NODE = 110, 4200


class _Part(NamedTuple):
    #: Its nodes, as those of the `whole` graph that it is cut from, and as the first graph's.
    whole: Weighted
    members: Integers
    nodes: Integers


def dissection_price(graph: Graph) -> float:
    return EDGE * graph.edges + NODE * graph.size


def nested_dissection(graph: Graph, threads: int, budget: Budget = UNLIMITED) -> Integers:
    """Return an order for the nodes. It does not depend on the threads."""
    is_dense = dense_rows(np.diff(graph.start))  # which would spoil every cut
    others, leaf = np.flatnonzero(~is_dense), max(LEAF, LEAF_SHARE * graph.size)
    parts = [_Part(Weighted(graph, np.ones(graph.edges, np.int32)), others, others)]
    separators: list[Integers] = [np.flatnonzero(is_dense)]
    while parts := [part for part in parts if len(part.nodes) > leaf]:
        share = sum(len(part.nodes) for part in parts) / graph.size
        budget.charge(share * dissection_price(graph) / -math.log2(LEAF_SHARE))
        cuts = mapped(_bisect, parts, threads)
        separators += [between for between, _ in cuts]
        parts = [half for _, halves in cuts for half in halves]

    last, held = np.concatenate(separators[::-1]), np.zeros(graph.size, np.int8)
    held[last] = 1
    return np.concatenate([minimum_degree(graph, held, budget), last], dtype=np.int32)


def _bisect(part: _Part) -> tuple[Integers, list[_Part]]:
    """Return a separator and the two halves, or nothing if there is no fair cut."""
    graph = subgraph(part.whole, part.members)
    side = separator(graph)
    left, right, between = (np.flatnonzero(side == s) for s in (LEFT, RIGHT, SEPARATOR))
    if min(len(left), len(right)) < len(side) / 20:
        return part.nodes[:0], []
    return part.nodes[between], [_Part(graph, half, part.nodes[half]) for half in (left, right)]
