"""The storage behind temporaries, shared by all the sweeps of one back end."""

from collections.abc import Callable, Sequence

from .sweep import Vector


class Scratch:
    def __init__(self) -> None:
        self._vectors: list[Vector] = []

    def take(self, sizes: Sequence[int], allocate: Callable[[int], Vector]) -> list[Vector]:
        """Return distinct vectors of these sizes."""
        taken: list[Vector] = []
        for size in sizes:
            fitting = [v for v in self._vectors if v.size == size and v not in taken]
            if not fitting:
                fitting.append(allocate(size))
                self._vectors += fitting
            taken.append(fitting[0])
        return taken
