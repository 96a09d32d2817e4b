"""How the CPU holds a sparse matrix: converted now, converted once that pays, or like another."""

from collections.abc import Callable, Sequence

from ...operators import Sparse
from .. import formats
from ..contract import Hints, Program
from ..formats.csr import Csr, realified
from ..formats.slices import refilled
from ..formats.study import Structure, study
from ..sweep import Vector
from .lanes import LANES
from .matrices import CpuMatrix, for_kernels

#: Converting a matrix costs as much as this many of its products lose without that.
REPAID = 20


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
        structure = study(A, LANES, threads)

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
