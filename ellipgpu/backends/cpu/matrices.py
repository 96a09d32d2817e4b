"""Each storage format as the kernels take it. `products` reads the words in this order."""

import numpy as np

from ...native.kernels import Argument, Integers, Reals
from ..formats import Diagonal, Format
from ..formats.bands import Bands, Constants
from ..formats.padding import zeros
from ..formats.slices import Slices
from ..stages import KernelMatrix
from .lanes import LANES, padded
from .schedule import Reach, reach_of

#: Up to this many bands, as a 27-point stencil has, get a kernel of their own.
UNROLLED = 13
#: From this many rows on, a product takes longer than binding a sweep does.
LARGE = 50_000
_BITS = np.unpackbits(np.arange(2**LANES, dtype=np.uint8)).astype(np.float32)


class CpuMatrix(KernelMatrix):
    #: If it is renumbered, its row i is the caller's row order[i].
    order: Integers | None = None

    def __init__(self, rows: int, reach: Reach, kind: tuple[str, ...], *words: Argument) -> None:
        super().__init__(rows, kind, *words)
        self.reach = reach


def for_kernels(
    matrix: Format, rows: int, shape: tuple[int, int], order: Integers | None = None
) -> CpuMatrix:
    """Describe a real matrix of this `shape`, whose results have `rows` entries."""
    if isinstance(matrix, Diagonal):
        return CpuMatrix(rows, Reach(0), ("diagonal",), matrix.entries)
    if isinstance(matrix, Bands):
        return _bands(matrix, rows)
    anywhere = Reach(max(shape))
    if isinstance(matrix, Slices):
        reach = Reach(matrix.bandwidth) if shape[0] == shape[1] else anywhere
        words = (matrix.values, matrix.columns, matrix.starts, matrix.bases)
        details = (matrix.columns.dtype.name, matrix.values.dtype.char)
        stored = CpuMatrix(rows, reach, ("slices", *details), *words)
        stored.slices, stored.order = matrix, order
        return stored
    starts = np.full(padded(shape[0]) + 1, matrix.entries, np.int64)
    starts[: shape[0]] = matrix.indptr[: shape[0]]
    kind = ("compressed_rows", matrix.indices.dtype.name, matrix.data.dtype.char)
    # The kernels check no bounds, and a callback could change the caller's own indices.
    return CpuMatrix(rows, anywhere, kind, matrix.data, matrix.indices.copy(), starts)


def _bands(bands: Bands, rows: int) -> CpuMatrix:
    patterns: Argument
    if isinstance(bands.upper, Constants):
        storage, upper, patterns = "constant", _groups(bands.upper.values), bands.upper.present
    else:
        storage, upper, patterns = "varying", bands.upper, 0
    count, stride = upper.shape
    kind = ("bands", storage, str(count) if count <= UNROLLED else "many")
    # Rows are masked on their way into the diagonal, so a uniform one is read from its first group.
    main, mask = (bands.diagonal[:LANES], 0) if bands.uniform else (bands.diagonal, -1)
    words = (main, upper, patterns, bands.offsets, count, stride, len(bands.diagonal), mask)
    matrix = CpuMatrix(rows, reach_of(bands.offsets.tolist()), kind, *words)
    matrix.compact = rows >= LARGE
    return matrix


def _groups(values: Reals) -> Reals:
    """Return for each band the 256 groups of entries that a byte of its bits can stand for."""
    groups = zeros(len(values) * 2**LANES * LANES, values.dtype, LANES).reshape(len(values), -1)
    np.multiply(values[:, None], _BITS, groups)
    return groups
