"""The cycle's exchanges between ranks, as linear maps on any back end.

A rank stores its rows of a coarse matrix, and of P, with the ghosts' columns after its own. So a
product first extends its vector by the ghosts. Pᵀ gives sums for the ghosts too, which are then
collected by their owners.
"""

import numpy as np
from scipy.sparse import csr_array

from .... import arrays
from ....arrays import Array
from ....backends.contract import Backend
from ....backends.functions import external, with_blocks
from ....backends.sweep import IDENTITY, Linear
from .unknowns import Unknowns


def extension(backend: Backend, unknowns: Unknowns) -> Linear:
    if _is_apart(unknowns):
        return IDENTITY
    halo, place = unknowns.halo, backend.place
    shared = place.take(halo.shared)

    def extend(v: Array) -> Array:
        ghosts = halo.start(arrays.to_host(v[shared]))()
        return place.xp.concat([v, place.take(ghosts)])

    return with_blocks(external(backend, unknowns.width, extend), extend)


def collection(backend: Backend, unknowns: Unknowns) -> Linear:
    """Return the transpose of the `extension`."""
    if _is_apart(unknowns):
        return IDENTITY
    halo, place, own = unknowns.halo, backend.place, unknowns.own
    # Several neighbours may add to one unknown.
    distinct, which = np.unique(halo.shared, return_inverse=True)
    ones = np.ones(len(which), arrays.real_dtype(backend.dtype))
    adding = csr_array((ones, (which, np.arange(len(which)))), (len(distinct), len(which)))
    rows = place.take(distinct)

    def collect(v: Array) -> Array:
        theirs = halo.start(arrays.to_host(v[own:]), backwards=True)()
        total = arrays.copy(v[:own])
        total[rows] += place.take(adding @ theirs)
        return total

    return with_blocks(external(backend, own, collect), collect)


def _is_apart(unknowns: Unknowns) -> bool:
    return unknowns.alone or not unknowns.halo.neighbours
