"""Matrices whose rows are spread over MPI ranks.

Pass a `DistributedMatrix` to `ellipgpu.solve` or `ellipgpu.Solver` on every rank, with that rank's
part of b. Each gets back its part of x, and the same figures and status.
"""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, sparray

from . import arrays, resources
from .extras import require
from .native.kernels import Integers
from .operators import RowBlock, Sparse
from .ranks import Entry, Halo, Lengths, Ranks
from .solution import Breakdown
from .space import Space

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm
    from scipy.sparse import spmatrix

__all__ = ["DistributedMatrix"]

T = TypeVar("T")
Indices: TypeAlias = NDArray[np.intp]
Segments: TypeAlias = list[tuple[int, slice]]

#: Every reduction has room for this many numbers, so that any one can meet any other.
LONGEST_BATCH = 127


class DistributedMatrix(RowBlock):
    """One rank's block of rows of a symmetric positive definite matrix. Creating it is collective.

    Parameters
    ----------
    local_rows : sparse matrix of shape (m, n)
        This rank's rows, with global column numbers. Rank 0 has the first block, rank 1 the next,
        and so on. Blocks may be uneven, or empty.
    comm : mpi4py communicator, optional
        By default ``MPI.COMM_WORLD``.

    Attributes
    ----------
    shape : tuple of int
        That of the whole matrix.
    rows : range
        The global numbers of this rank's rows.
    """

    def __init__(self, local_rows: "sparray | spmatrix", comm: "Intracomm | None" = None) -> None:
        ranks = _Communicator(comm)
        with ranks.together():
            if not arrays.is_sparse(local_rows) or len(local_rows.shape) != 2:
                raise TypeError(f"local_rows must be a sparse matrix, not {type(local_rows)}")
            block = Sparse.of(local_rows, "local_rows")
            block.check_structure()
            rows = block.on_host()
            arrays.require_finite(rows.data, "local_rows.data")
        heights, widths = zip(*ranks.gather(rows.shape), strict=True)
        n = sum(heights)
        if set(widths) != {n} or n == 0:
            raise ValueError(
                f"the blocks do not make a square matrix: they have {list(heights)} rows, "
                f"and {list(widths)} columns"
            )
        rows = rows.astype(np.result_type(*ranks.gather(block.dtype)), copy=False)
        starts = np.cumsum([0, *heights])
        self.shape, self.rows = (n, n), range(*starts[ranks.rank : ranks.rank + 2])
        own, coupling, boundary, ghosts = _split(rows, self.rows)
        super().__init__(own, coupling, boundary, ranks.halo(starts, ghosts), Space(ranks))


def _split(A: csr_array, rows: range) -> tuple[csr_array, csr_array, Indices, Indices]:
    """Part the own columns from the rest, in memory that does not grow with the whole matrix."""
    indices, data = A.indices[: A.indptr[-1]], A.data[: A.indptr[-1]]
    inside = (indices >= rows.start) & (indices < rows.stop)
    outside = np.flatnonzero(~inside)
    indptr = (A.indptr - np.searchsorted(outside, A.indptr)).astype(A.indptr.dtype)
    parts = (data[inside], indices[inside] - rows.start, indptr)
    own = csr_array(parts, shape=(len(rows), len(rows)))
    boundary, i = np.unique(np.searchsorted(A.indptr, outside, "right") - 1, return_inverse=True)
    ghosts, j = np.unique(indices[outside], return_inverse=True)
    coupling = csr_array((data[outside], (i, j)), shape=(len(boundary), len(ghosts)))
    return own, coupling, boundary, ghosts


class _Communicator(Ranks):
    """A failure is held back until the next collective, which then raises it on every rank.

    All collectives open with the same reduction. So a rank that fails can leave its work, and join
    the others in whichever they come to next.
    """

    distributed = True

    def __init__(self, comm: "Intracomm | None") -> None:
        self.MPI = MPI = require("mpi4py.MPI", "mpi", "ellipgpu.mpi")
        self.comm = MPI.COMM_WORLD if comm is None else comm
        if not isinstance(self.comm, MPI.Intracomm):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        self.rank, self.size = self.comm.rank, self.comm.size
        #: This rank's failure that the others have yet to hear of, and the last that all raised.
        self._pending: Exception | None = None
        self._shared: Exception | None = None
        machine = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        cpus = resources.cpus()
        self.local_rank = machine.rank
        self.neighbours = sum(bool(cpus & theirs) for theirs in machine.allgather(cpus))
        machine.Free()

    def sum(self, values: list[float]) -> list[float]:
        local, total = np.zeros((2, LONGEST_BATCH + 1))
        local[0] = self._pending is not None
        local[1 : len(values) + 1] = values
        self.comm.Allreduce(local, total)
        if total[0]:
            self._shared = self._first_failure()
            raise self._shared
        return list(total[1 : len(values) + 1].tolist())

    def gather(self, value: T) -> list[T]:
        self.sum([])
        return list(self.comm.allgather(value))

    def halo(self, starts: Integers, ghosts: Integers) -> Halo:
        self.sum([])
        return _Neighbours(self, starts, ghosts)

    def fail(self, error: Exception) -> None:
        self._pending = self._pending or error

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if error is self._shared:
                raise
            self.fail(error)
        self.sum([])

    def _first_failure(self) -> Exception:
        """All ranks get the same kind of error, so that all of them catch it or none does."""
        own, self._pending = self._pending, None
        errors = self.comm.allgather(_portable(own))
        failed = [rank for rank, error in enumerate(errors) if error is not None]
        # A callback's wish to stop must not hide another rank's error.
        rank = min(failed, key=lambda rank: isinstance(errors[rank], Breakdown))
        if own is not None and type(errors[self.rank]) is type(errors[rank]):
            return own
        errors[rank].add_note(f"This was raised on rank {rank}.")
        errors[rank].__context__ = own
        return errors[rank]


def _portable(error: Exception | None) -> Exception | None:
    """Return `error`, or its text if it would not survive the journey."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


class _Neighbours(Halo):
    """Point-to-point messages with just the ranks whose rows are coupled to ours."""

    def __init__(self, ranks: _Communicator, starts: Integers, ghosts: Integers) -> None:
        self._MPI, self._comm = ranks.MPI, _private(ranks.MPI, ranks.comm)
        self.starts, self.ghosts = starts, ghosts.astype(np.int64)
        wanted = np.split(self.ghosts, np.searchsorted(ghosts, starts[1:-1]))
        asked = self._comm.alltoall(wanted)
        self.shared = (np.concatenate(asked) - starts[ranks.rank]).astype(np.intp)
        self._incoming, self._outgoing = _segments(wanted), _segments(asked)
        self.neighbours = sorted({rank for rank, _ in self._incoming + self._outgoing})

    def start(
        self, values: NDArray[Entry], *, backwards: bool = False, lengths: Lengths | None = None
    ) -> Callable[[], NDArray[Entry]]:
        incoming, outgoing = self._incoming, self._outgoing
        if backwards:
            incoming, outgoing = outgoing, incoming
        if lengths:
            incoming = _stretched(incoming, lengths.received)
            outgoing = _stretched(outgoing, lengths.sent)
        values = np.ascontiguousarray(values)
        rows = incoming[-1][1].stop if incoming else 0
        received = np.empty((rows, *values.shape[1:]), values.dtype)
        requests = [self._comm.Irecv(received[part], rank) for rank, part in incoming]
        requests += [self._comm.Isend(values[part], rank) for rank, part in outgoing]

        def wait() -> "NDArray[Entry]":  # to evaluate that would outlast a short message
            self._MPI.Request.Waitall(requests)
            return received

        return wait


_KEYS: list[int] = []


def _private(MPI: ModuleType, comm: "Intracomm") -> "Intracomm":
    """Return a duplicate of `comm`, made once, so that our messages never meet the caller's."""
    if not _KEYS:
        _KEYS.append(MPI.Comm.Create_keyval(delete_fn=lambda _, key, duplicate: duplicate.Free()))
    if comm.Get_attr(_KEYS[0]) is None:
        comm.Set_attr(_KEYS[0], comm.Dup())
    return cast("Intracomm", comm.Get_attr(_KEYS[0]))


def _stretched(segments: Segments, lengths: Integers) -> Segments:
    ends = np.concatenate([[0], np.cumsum(lengths)])
    return [(rank, slice(ends[part.start], ends[part.stop])) for rank, part in segments]


def _segments(lists: list[Indices]) -> Segments:
    """For each rank whose list is not empty, where that list lies among them all."""
    ends = np.cumsum([len(entries) for entries in lists])
    return [(k, slice(ends[k] - len(own), ends[k])) for k, own in enumerate(lists) if len(own)]
