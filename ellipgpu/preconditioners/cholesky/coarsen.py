"""Smaller graphs: a part of one, or all of it with neighbouring nodes joined."""

from typing import NamedTuple

import numpy as np

from ...native import Loop
from ...native.kernels import Integers
from .graph import Graph


class Weighted(NamedTuple):
    graph: Graph
    #: The edges of the finest graph that each edge stands for.
    strength: Integers


class _Clusters(NamedTuple):
    #: Each node's cluster or −1, each cluster's first node, and each node's next or −1.
    of_node: Integers
    first: Integers
    next: Integers


def subgraph(whole: Weighted, nodes: Integers) -> Weighted:
    of_node, following = np.full((2, whole.graph.size), -1, np.int32)
    of_node[nodes] = np.arange(len(nodes), dtype=np.int32)
    return _contracted(whole, _Clusters(of_node, nodes.astype(np.int32), following), len(nodes))


def coarsened(fine: Weighted, heaviest: int, start: int = 0) -> tuple[Weighted, Integers]:
    """Return a graph of about half the size, and each node's place in it."""
    clusters = _Clusters(*np.full((3, fine.graph.size), -1, np.int32))
    count = _cluster(fine, clusters, np.zeros(fine.graph.size, np.int32), heaviest, start)
    return _contracted(fine, clusters, count), clusters.of_node


def _contracted(fine: Weighted, clusters: _Clusters, size: int) -> Weighted:
    neighbours, strength = (np.empty(fine.graph.edges + 1, np.int32) for _ in range(2))
    graph = Graph(np.zeros(size + 1, np.int64), neighbours, np.zeros(size, np.int32), size)
    coarse = Weighted(graph, strength)
    _contract(fine, clusters, coarse, np.full(1 + size, -1, np.int64))
    for edges in (neighbours, strength):
        edges.resize(graph.edges, refcheck=False)
    return coarse


@Loop
def _cluster(
    fine: Weighted, clusters: _Clusters, weight: Integers, heaviest: int, start: int
) -> int:
    """Match each node along its strongest free edge. With none free, it joins a neighbour's pair.

    Nodes are visited from `start` on. Return the number of clusters.
    """
    graph, count = fine.graph, 0
    for turn in range(start, start + graph.size):
        u = turn - graph.size * (turn >= graph.size)
        if clusters.of_node[u] >= 0:
            continue
        mate, best, joined = -1, 0.0, count - 1
        for k in range(graph.start[u], graph.start[u + 1]):
            v = graph.neighbours[k]
            if clusters.of_node[v] >= 0:
                joined = clusters.of_node[v]
            elif fine.strength[k] > best * graph.weight[v]:
                mate, best = v, fine.strength[k] / graph.weight[v]
        if mate >= 0 and graph.weight[u] + graph.weight[mate] <= heaviest:
            _join(clusters, mate, count)
            weight[count] = graph.weight[mate]
            cluster = count
        elif joined >= 0 and graph.weight[u] + weight[joined] <= heaviest:
            cluster = joined
        else:
            cluster = count
        _join(clusters, u, cluster)
        weight[cluster] += graph.weight[u]
        count += cluster == count
    return count


def _join(clusters: _Clusters, node: int, cluster: int) -> None:
    clusters.of_node[node] = cluster
    clusters.next[node], clusters.first[cluster] = clusters.first[cluster], node


@Loop
def _contract(fine: Weighted, clusters: _Clusters, coarse: Weighted, place: Integers) -> int:
    """place[1 + d] tells where the last edge to cluster d was put.

    So that no branch depends on the data, edges that are dropped are put in a spare place.
    """
    graph, edges = fine.graph, 0
    place[0] = spare = graph.start[graph.size]
    for c in range(coarse.graph.size):
        first, u = edges, clusters.first[c]
        place[1 + c] = spare
        while u >= 0:
            coarse.graph.weight[c] += graph.weight[u]
            for k in range(graph.start[u], graph.start[u + 1]):
                d = clusters.of_node[graph.neighbours[k]]
                coarse.graph.neighbours[edges], coarse.strength[edges] = d, 0
                is_new = place[1 + d] < first
                place[1 + d] += is_new * (edges - place[1 + d])
                coarse.strength[place[1 + d]] += fine.strength[k]
                edges += is_new
            u = clusters.next[u]
        place[1 + c], coarse.graph.start[c + 1] = -1, edges
    return 0
