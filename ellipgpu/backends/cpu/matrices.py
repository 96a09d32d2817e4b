"""How the CPU holds a sparse matrix: converted now, converted once that pays, or like another.

Each storage format is a list of words, which `products` reads in the order that they have here.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ...native.kernels import Argument, Integers, Reals
from ...operators import Sparse
from .. import formats
from ..contract import Hints, Program
from ..formats import Diagonal, Format
from ..formats.bands import Bands, Constants
from ..formats.csr import Csr, realified
from ..formats.padding import zeros
from ..formats.slices import Slices, refilled
from ..formats.survey import Structure, survey_csr
from ..stages import KernelMatrix
from ..sweep import Vector
from .lanes import LANES, padded
from .schedule import Reach, reach_of

#: Up to this many bands, as a 27-point stencil has, get a kernel of their own.
UNROLLED = 13
#: From this many rows on, a product takes longer than binding a sweep does.
LARGE = 50_000
_BITS = np.unpackbits(np.arange(2**LANES, dtype=np.uint8)).astype(np.float32)
#: Converting a matrix costs as much as this many of its products lose without that.
REPAID = 20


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


def stored(
    matrix: Sparse, structure: Structure | None, hints: Hints, width: int, threads: int
) -> CpuMatrix:
    """With a `width` of two reals to an entry, store the real matrix that acts on those."""
    A = Csr.of(matrix.entries if width == 1 else realified(matrix.entries))
    rows, shape, like = matrix.size, (A.rows, A.cols), hints.like
    if width == 2:
        hints = hints._replace(may_renumber=False, one_shot=False)
    elif isinstance(like, CpuMatrix) and like.slices:
        return for_kernels(refilled(like.slices, A, threads, like.order), rows, shape, like.order)
    if structure is None and A.rows == A.cols and not hints.irregular:
        structure = survey_csr(A, LANES, threads)

    def converted() -> CpuMatrix:
        chosen, order = formats.choose(A, structure, LANES, threads, hints)
        if isinstance(chosen, Csr) and chosen.data is A.data and not hints.one_shot:
            chosen = chosen._replace(data=A.data.copy())  # the caller may sort or change A later
        return for_kernels(chosen, rows, shape, order)

    is_slow = structure is not None and not formats.is_quickly_stored(A, structure, hints)
    if hints.one_shot and is_slow and (hints.few_products or matrix.sample.damped):
        return Deferred(for_kernels(A, rows, shape), matrix, converted)
    return converted()


class Deferred(CpuMatrix):
    """A matrix that is used as it came, until its products would have repaid a conversion.

    It then changes its format, and renumbers the `vectors`, between two sweeps of a run.
    """

    def __init__(self, plain: CpuMatrix, source: Sparse, convert: Callable[[], CpuMatrix]) -> None:
        super().__init__(plain.rows, plain.reach, plain.kind, *plain.words)
        self._source, self._convert, self._products = source, convert, 0
        self.pending = True
        self.vectors: list[Vector] = []

    def convert(self) -> None:
        if self.pending:
            self._source.check_unchanged()  # the conversion trusts the indices
            vars(self).update(vars(self._convert()), pending=False)
            for v in self.vectors:
                if self.order is not None and v.size == self.rows:
                    v.data[: v.size] = v.data[self.order]
            self.vectors = []

    def counting(self, products: int, bind: Callable[[], Program]) -> Program:
        """Return a program that counts its products, and is bound anew after the conversion."""
        program, is_stale = bind(), True

        def run(parameters: Sequence[float]) -> list[float]:
            nonlocal program, is_stale
            self._products += products
            if self._products > REPAID:
                self.convert()
            if is_stale and not self.pending:
                program, is_stale = bind(), False
            return program(parameters)

        return run
