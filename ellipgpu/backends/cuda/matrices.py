"""Converts CSR on the device to the formats of `backends/formats`, with a warp as their group."""

from typing import NamedTuple

import numpy as np

from ... import arrays
from ...arrays import Array, DType
from ..contract import Hints
from ..formats.bands import band_stride, suits_bands
from ..formats.padding import padded
from ..formats.slices import lay_out
from ..stages import KernelMatrix
from .csr import DeviceCsr, DeviceStructure, Finding
from .kernels import C_TYPES, CHUNK, WARP, Kernel, Launcher

#: Rows are split if one is longer than this and than four times the mean, or if slices would
#: have more than so many places to an entry.
LONG_ROW, MOST_PADDING = 128, 2.5


class Tails(NamedTuple):
    """What the rows of A have beyond their first `head` entries, in at most so many `chunks`."""

    A: DeviceCsr
    head: int
    #: Each row's first chunk.
    firsts: Array
    chunks: int

    def multiplier(self, v: Array) -> tuple[Launcher, tuple[Array, ...], Array]:
        """Return a launch that multiplies them by v, its arguments, and the chunks' sums."""
        A = self.A
        kernel, sums = A.kernel("long_rows", "tails", v.dtype), A.place.zeros(self.chunks, v.dtype)
        sizes = map(np.int64, (A.stored, *A.shape, self.head))
        arguments = (*A.arrays, *sizes, self.firsts, v, sums)
        return kernel.launcher(kernel.blocks(self.chunks * WARP)), arguments, sums


class OnDevice(KernelMatrix):
    """`emit.PARAMETERS` describes the words."""

    tails: Tails | None = None


def convert(A: DeviceCsr, structure: DeviceStructure | None, hints: Hints) -> OnDevice:
    """A Hermitian matrix comes with its `structure`. There is at most one copy to the host."""
    if structure is not None and not structure.findings[Finding.SCATTERED]:
        if not len(structure.distances):
            return OnDevice(A.shape[0], ("diagonal",), structure.diagonal)
        if suits_bands(A.shape[0], A.stored, structure.distances):
            return _bands(A, structure)
    return _slices(A, hints)


def _kernel(A: DeviceCsr, name: str, column: DType | None = None) -> Kernel:
    return A.kernel(name, "conversion", Column=np.dtype(column or np.uint16))


def _bands(A: DeviceCsr, structure: DeviceStructure) -> OnDevice:
    place, n, count = A.place, A.shape[0], len(structure.distances)
    offsets, stride = place.take(structure.distances), band_stride(n, WARP)
    upper, values = (place.zeros(size, A.data.dtype) for size in (count * stride, count))
    layout = (n, offsets, np.int32(count), stride, upper, values)
    _kernel(A, "fill_bands")(n, *A.arrays, *layout)
    present = place.zeros(2 * count * padded(n, WARP) // 8, np.dtype(np.uint8))
    varies = place.zeros(1, np.dtype(np.int32))
    _kernel(A, "mark_bands")(-(-n // 8), *layout, present, varies)
    details = (C_TYPES[A.data.dtype.name], str(count))
    if arrays.to_host(varies)[0]:
        return OnDevice(
            n, ("bands", *details), structure.diagonal, offsets, upper, np.int64(stride)
        )
    return OnDevice(n, ("constant_bands", *details), structure.diagonal, offsets, values, present)


def _slices(A: DeviceCsr, hints: Hints) -> OnDevice:
    place, rows = A.place, A.shape[0]
    measured = place.zeros((padded(rows, WARP) // WARP, 3), np.dtype(np.int64))
    _kernel(A, "measure_slices")(padded(rows, WARP), A.indptr, A.indices, *A.shape, measured)
    extents = arrays.to_host(measured)
    longest, mean = extents[:, 0], A.stored / rows
    head = int(longest.max())
    crowded = WARP * longest.sum() > MOST_PADDING * A.stored + WARP * LONG_ROW
    if crowded or head > max(LONG_ROW, 4 * mean):
        head = min(head, max(8, round(2 * mean)))
    split_slices = np.count_nonzero(longest > head)
    np.minimum(longest, head, out=longest)

    layout = lay_out(extents, WARP)
    size = int(layout.starts[-1])
    starts, bases = place.take(layout.starts), place.take(layout.bases)
    values, columns = place.zeros(size, A.data.dtype), place.zeros(size, layout.column)
    fill = _kernel(A, "fill_slices", layout.column)
    fill(rows, *A.arrays, rows, head, starts, bases, values, columns)
    details = (C_TYPES[A.data.dtype.name], C_TYPES[layout.column.name])
    words = (values, columns, starts, bases)
    if not split_slices:
        return OnDevice(rows, ("slices", *details), *words)
    if not hints.one_shot:  # the tails are read from CSR, which the caller may sort or change later
        A = DeviceCsr(place, A.indptr.copy(), A.indices.copy(), A.data.copy(), A.shape)
    tails = _tails(A, head, min(WARP * int(split_slices), A.stored // head))
    matrix = OnDevice(rows, ("split_slices", *details), *words, tails.firsts)
    matrix.tails = tails
    return matrix


def _tails(A: DeviceCsr, head: int, most_rows: int) -> Tails:
    import cupy

    beyond = cupy.maximum(A.indptr[1:] - A.indptr[:-1] - head, 0)
    firsts = A.place.zeros(A.shape[0] + 1, np.dtype(np.int64))
    firsts[1:] = cupy.cumsum((beyond + (CHUNK - 1)) // CHUNK)
    return Tails(A, head, firsts, most_rows + A.stored // CHUNK)
