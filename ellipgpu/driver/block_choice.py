"""Chooses a back end for a group of columns, and its width."""

import math
from collections.abc import Collection

from ..backends.blocks import Blocks
from ..backends.cpu import FusedCpu
from ..backends.cpu.blocks import CpuBlocks
from ..backends.cuda import FusedCuda
from ..backends.cuda.blocks import CudaBlocks
from ..backends.portable_blocks import PortableBlocks
from ..backends.stages import KernelMatrix
from ..backends.sweep import Linear
from ..operators import Function, Matrix, Sparse
from .stored import StoredSystem

#: The columns in a group for the kernels and under MPI, on a GPU if they are short, and at most.
NARROW, WARP, WIDEST = 8, 32, 256
#: The numbers in one vector of a group: at most, and to stay in a processor's cache.
NUMBERS, IN_CACHE = 2**22, 2**16
#: What each further column adds to the work of a dense product, and of a sparse one.
DENSE_SHARE, SPARSE_SHARE = 0.1, 0.5
#: Under a cheap M, rows must be this long for A to cost more than the vectors do.
LONG_ROWS = 8
#: On NumPy, a group repays its Python once its columns' iterations would take so many µs.
OVERHEAD = 640


def most_columns(system: StoredSystem) -> int:
    n, is_sparse = max(system.A.rows, 1), isinstance(system.matrix, Sparse)
    if isinstance(system.backend, FusedCuda):
        return WARP if n * WARP <= NUMBERS else NARROW
    if isinstance(system.backend, FusedCpu) and is_sparse:
        return NARROW
    numbers = IN_CACHE if is_sparse and system.place.on_cpu else NUMBERS
    return max(min(numbers // n, WIDEST), NARROW)


def blocks_for(system: StoredSystem, maps: Collection[Linear], columns: int) -> Blocks | None:
    """Return a back end that can apply these maps to so many columns, if it gains by that."""
    single, A = system.backend, system.given
    formats = {m.kind[0] for m in maps if isinstance(m, KernelMatrix) and not m.pointwise}
    if isinstance(A, Function) and not A.takes_blocks:
        return None
    if not all(m.on_blocks or isinstance(m, KernelMatrix) for m in maps):
        return None
    if isinstance(single, FusedCuda):
        width = NARROW if columns <= NARROW else WARP
        return None if "split_slices" in formats else CudaBlocks(single, width)
    if isinstance(single, FusedCpu) and isinstance(A, Sparse):
        is_heavy = A.stored >= LONG_ROWS * A.size and "bands" not in formats
        gains = columns >= CpuBlocks.fewest and (is_heavy or system.choice.source.costly)
        return CpuBlocks(single) if gains else None
    return _portable(system, columns) if all(m.on_blocks for m in maps) else None


def _portable(system: StoredSystem, columns: int) -> Blocks | None:
    A, is_costly = system.given, system.choice.source.costly
    share = SPARSE_SHARE if isinstance(A, Sparse) else DENSE_SHARE
    if system.space.ranks.distributed:
        return PortableBlocks(system.backend, NARROW, share)
    blocks = PortableBlocks(system.backend, columns, share)
    if system.place.is_host and isinstance(A, Matrix):
        if isinstance(A, Sparse) and not is_costly and 2 * WARP * A.size > IN_CACHE:
            return None  # BLAS, in place, is quicker than NumPy is on a block
        microseconds = (20 + A.stored / 10_000) * (5 if is_costly else 1)
        blocks.fewest = max(4, math.ceil(OVERHEAD / microseconds))
    return blocks
