"""The processes that share one solve. With no MPI, none of these calls does anything."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
Entry = TypeVar("Entry", bound=np.generic)
_NOTHING = nullcontext()


class Lengths(NamedTuple):
    """How many values go out, and come in, for each entry of an exchange."""

    sent: NDArray[np.integer]
    received: NDArray[np.integer]


class Halo(ABC):
    """Which entries of a vector other ranks need, and the exchange of them, on the host."""

    #: Each rank's first entry, and then the total. The `ghosts` are sorted global numbers.
    starts: NDArray[np.integer]
    ghosts: NDArray[np.integer]
    #: Local indices of the entries that are sent, neighbour by neighbour.
    shared: NDArray[np.intp]
    #: The ranks that either way has a message for.
    neighbours: list[int]

    @abstractmethod
    def start(
        self, values: NDArray[Entry], *, backwards: bool = False, lengths: Lengths | None = None
    ) -> Callable[[], NDArray[Entry]]:
        """Begin to send `values`. The result waits for the neighbours' and returns them.

        Forwards, the `shared` entries go out and the ghosts come in.
        """


class Ranks:
    """A single process. `ellipgpu.mpi` overrides each call with a collective one."""

    distributed = False
    rank, size = 0, 1
    #: Its number among the processes on this machine, and how many of them share its CPUs.
    local_rank = 0
    neighbours = 1

    def sum(self, values: list[float]) -> list[float]:
        """Add up a batch of local inner products."""
        return values

    def gather(self, value: T) -> list[T]:
        """Return every process's `value`."""
        return [value]

    def halo(self, starts: NDArray[np.integer], ghosts: NDArray[np.integer]) -> Halo:
        """Tell the ghosts' owners that they are wanted."""
        raise NotImplementedError("a single process has no neighbours")

    def fail(self, error: Exception) -> None:
        """Raise `error` in every process, at the latest in the next `sum` or `gather`."""
        raise error

    def agree(self, **settings: object) -> None:
        """Refuse settings that differ between the processes: they would wait for ever."""
        everyone = self.gather(settings)
        for name in settings:
            if any(theirs[name] != settings[name] for theirs in everyone):
                values = [theirs[name] for theirs in everyone]
                raise ValueError(f"the ranks differ in {name}: {values}")

    def together(self) -> AbstractContextManager[None]:
        """Run a block, and raise in every process if it raises in one.

        The block may hold collectives. One must lie between what can fail and a halo's exchange.
        """
        return _NOTHING

    @contextmanager
    def suppress(self, kind: type[Exception]) -> Iterator[None]:
        """Run a block, and leave it in every process if one raises this kind of error."""
        self.sum([])  # an earlier failure is not the block's
        with suppress(kind), self.together():
            yield


ALONE = Ranks()
