"""The processes that share one solve."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")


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

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run local work, and raise in every process if it raises in one."""
        try:
            yield
        except Exception as error:
            self.fail(error)
        self.gather(None)


ALONE = Ranks()
