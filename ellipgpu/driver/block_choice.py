"""Asks the back end for one that takes a group of columns."""

from ..backends.blocks import Batching, BlockRequest, Blocks
from ..backends.sweep import Linear
from ..operators import Function
from .stored import StoredSystem


def most_columns(system: StoredSystem) -> int:
    backend = system.backend
    return backend.widest(system.given, system.A.rows) if isinstance(backend, Batching) else 1


def blocks_for(system: StoredSystem, maps: set[Linear], columns: int) -> Blocks | None:
    backend, A = system.backend, system.given
    if not isinstance(backend, Batching) or (isinstance(A, Function) and not A.takes_blocks):
        return None
    return backend.blocks(BlockRequest(A, maps, system.choice.source.costly, columns))
