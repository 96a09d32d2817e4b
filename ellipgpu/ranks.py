"""The processes that share one solve. With no MPI, none of these calls does anything."""

from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

T = TypeVar("T")
_NOTHING = nullcontext()


class Ranks:
    """A single process. `ellipgpu.mpi` overrides each call with a collective one."""

    distributed = False
    rank = 0
    #: Its number among the processes on this machine, and how many of them share its CPUs.
    local_rank = 0
    neighbours = 1

    def sum(self, values: list[float]) -> list[float]:
        """Add up a batch of local inner products."""
        return values

    def gather(self, value: T) -> list[T]:
        """Return every process's `value`."""
        return [value]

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


ALONE = Ranks()
