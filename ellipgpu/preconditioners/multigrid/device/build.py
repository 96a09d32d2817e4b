"""Goes down the large levels on the device, and hands the first small one to the host."""

from collections.abc import Iterator
from contextlib import contextmanager

from .... import arrays
from ....arrays import HOST, Array
from ....native import thread_count
from ....operators import Matrix, RowBlock, Sparse
from ...contract import Ingredients
from ..coarsening import STALLED, Scalar
from ..cycle import Matrices, VCycle
from ..grid import DIRECT
from ..hierarchy import HierarchyBuilder
from ..level import HostLevel
from ..rows import TooDense, for_loops
from ..search.nodes import may_have_nodes
from ..spread import Block
from .algebra import Compressed
from .level import DeviceLevel
from .prolongation import prolongation

#: A matrix with fewer entries is sooner fetched and coarsened than a level's launches are made.
FEWEST = 100_000
#: The host takes over at a level that has at most this share of A's entries.
HANDED_OVER = 0.05
#: A coarse level has at most this many times A's entries.
DENSEST = 1.0
#: A sparse product has about this many terms for each of A's entries. cuSPARSE's workspace is
#: several times what its terms take as triplets. At three times, it is 0.6 of A's bytes.
TERMS = 0.15


def is_on_gpu(A: Matrix, may_compile: bool) -> bool:
    return A.place.is_cupy and may_compile


def covers(A: Matrix, may_compile: bool) -> bool:
    """Tell whether the device may coarsen A, as far as its form shows."""
    is_whole = isinstance(A, Sparse) and not isinstance(A, RowBlock)
    has_size = FEWEST <= A.stored < 2**31 and A.size > DIRECT
    return is_whole and has_size and A.dtype.kind == "f" and is_on_gpu(A, may_compile)


def suits(A: Sparse, diagonal: Array) -> bool:
    """Tell whether the device will coarsen a matrix that it `covers`."""
    with _while_memory_lasts():
        return not may_have_nodes(A) and _as_a_laplacian(A, diagonal) is not None
    return False


def v_cycle(given: Ingredients) -> VCycle | None:
    """Return None if the host is to build it: for A's entries, or for want of memory."""
    with _while_memory_lasts():
        return _v_cycle(given)
    return None


@contextmanager
def _while_memory_lasts() -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not arrays.is_out_of_gpu_memory(error):
            raise


def _v_cycle(given: Ingredients) -> VCycle | None:
    A, earlier = given.matrix, VCycle.before(given)
    assert isinstance(A, Sparse) and given.survey is not None
    if earlier and earlier.host_steps and not earlier.device_steps:
        return None
    DeviceLevel.STEP.charge(given.budget, A.space, A.stored, A.size)
    if not (earlier and earlier.device_steps) and may_have_nodes(A):
        return None
    if (finest := _as_a_laplacian(A, given.survey.diagonal)) is None:
        return None
    descent = _Descent(given, finest)
    del finest  # memory peaks below
    return descent.repeated(earlier) if earlier and earlier.device_steps else descent.afresh()


def _as_a_laplacian(A: Sparse, diagonal: Array) -> DeviceLevel | None:
    """Return the finest level, unless its unknowns' signs or sizes may have to be changed."""
    eps = arrays.epsilon(A.dtype)
    level = DeviceLevel.finest(A.canonical, diagonal, eps)
    rows = level.row_sums()
    if rows.suggest_signs() or rows.suggest_sizes():
        return None
    level.allow_for_interpolation(rows.sums, eps)
    return level


class _Descent:
    def __init__(self, given: Ingredients, finest: DeviceLevel) -> None:
        self._given, self._entries = given, finest.A.nnz
        self._terms = int(TERMS * self._entries)
        self._builder = HierarchyBuilder(given, given.workspace.A, finest, scale=None)
        del finest.D, finest.weights, finest.noise  # the smoother is stored, and memory peaks below
        self._on_host = Scalar(Block(finest.A, finest.unknowns), thread_count())

    def afresh(self) -> VCycle:
        while isinstance(self._builder.last, DeviceLevel):
            if not self._step():
                return self._builder.cycle()
        self._builder.coarsen(self._on_host)
        return self._builder.cycle()

    def repeated(self, earlier: VCycle) -> VCycle:
        """cuSPARSE keeps zeros in a product, so each level gets the pattern that it had."""
        builder = self._builder
        for old, P in earlier.device_steps:
            builder.last = self._last.coarser(P.T, P, self._terms, most=2**31)
            self._add(old._replace(A=builder.store_last()), P)
        builder.repeat(earlier.host_steps)
        return builder.cycle()

    @property
    def _last(self) -> DeviceLevel:
        assert isinstance(self._builder.last, DeviceLevel)
        return self._builder.last

    def _step(self) -> bool:
        """Add a level, unless the last one does not coarsen."""
        builder = self._builder
        P = prolongation(self._last.entries, self._last.diagonal, self._terms)
        if P is None or P.shape[1] > STALLED * P.shape[0]:
            return False
        R, most = P.T, min(self._on_host.allowance, DENSEST * self._entries)
        try:
            builder.last = self._last.coarser(R, P, self._terms, most)
        except TooDense:
            return False
        self._on_host.allowance -= builder.last.A.nnz
        restrict = builder.store_transfer(R.matrix)
        del R
        prolong = builder.store_transfer(P.matrix)
        self._add(Matrices(builder.store_last(), restrict, prolong), P)
        builder.last.charge(self._given.budget, builder.last.STEP)
        return True

    def _add(self, stored: Matrices, P: Compressed) -> None:
        level = self._last
        self._builder.add(stored, level.unknowns, P if self._given.lasting else None)
        if level.A.nnz <= HANDED_OVER * self._entries or level.unknowns.total <= DIRECT:
            self._builder.last = _fetched(level)


def _fetched(level: DeviceLevel) -> HostLevel:
    A = Block.whole(for_loops(Sparse(level.A, "M").on_host()))
    diagonal, noise = (HOST.take(v, arrays.DOUBLE) for v in (level.diagonal, level.noise))
    return HostLevel(A, diagonal, noise, thread_count())
