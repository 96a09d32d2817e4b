"""Runs the functions that declare sweeps, compiling each of them once."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from ..ranks import Ranks
from .contract import Backend, Program
from .sweep import Apply, Call, Coefficient, Linear, Sweep, Vector

T = TypeVar("T")

#: A function that declares steps, then the numbers to run them with.
Part: TypeAlias = tuple[Callable[..., None], *tuple[float, ...]]


class Workspace:
    """The vectors and compiled sweeps of one operator A, and a count of its products."""

    def __init__(self, backend: Backend, A: Linear, ranks: Ranks) -> None:
        self.backend, self.A, self.ranks = backend, A, ranks
        self.products = 0
        self._vectors: dict[str, Vector] = {}
        self._kept: dict[Any, Any] = {}
        self._programs: dict[Any, tuple[Program, list[int], int]] = {}

    def vectors(self, names: str) -> list[Vector]:
        """Return the vectors with these names. A new one starts at zero."""
        for name in names.split():
            if name not in self._vectors:
                self._vectors[name] = self.backend.vector(self.A.rows)
        return [self._vectors[name] for name in names.split()]

    def keep(self, key: Any, make: Callable[[], T]) -> T:
        """Return what `make` returned the first time that `key` was asked for."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def clear(self) -> None:
        """Set all the vectors to zero."""
        for v in self._vectors.values() if self._programs else ():
            self.backend.clear(v)

    def run(self, *parts: Part) -> list[float]:
        """Run the parts as one sweep, and return its batch: one reduction.

        A sweep is recognised by its functions' code, so they may close over nothing that
        changes: only vectors and maps that this workspace keeps.
        """
        key, parameters = [], []
        for function, *numbers in parts:
            key.append(function.__code__)
            parameters += numbers
        if (entry := self._programs.get(tuple(key))) is None:
            entry = self._programs[tuple(key)] = self._compile(parts)
        program, batch, products = entry
        self.products += products
        sums = program(parameters)
        sums = self.ranks.sum(sums) if sums else sums
        return [sums[i] for i in batch]

    def _compile(self, parts: tuple[Part, ...]) -> tuple[Program, list[int], int]:
        sweep, first = Sweep(), 0
        for function, *numbers in parts:
            function(sweep, *(Coefficient(1.0, first + i) for i in range(len(numbers))))
            first += len(numbers)
        products = sum(isinstance(s, Apply | Call) and s.linear is self.A for s in sweep.steps)
        return self.backend.compile(sweep), sweep.batch, products
