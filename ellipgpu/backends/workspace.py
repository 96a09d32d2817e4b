"""Runs the functions that declare sweeps, compiling each of them once."""

from collections.abc import Callable, Hashable
from types import CodeType
from typing import NamedTuple, TypeAlias, TypeVar, cast

from ..space import Space
from .contract import Backend, Program
from .sweep import Apply, Call, Coefficient, Linear, Sweep, Vector

T = TypeVar("T")

#: A function that declares steps, then the numbers to run them with.
Part: TypeAlias = tuple[Callable[..., None], *tuple[float, ...]]


class _Compiled(NamedTuple):
    program: Program
    #: For each inner product that was asked for, its index among those that the program takes.
    batch: list[int]
    products: int


class Workspace:
    """The vectors and compiled sweeps of one operator A, and a count of its products."""

    def __init__(self, backend: Backend, A: Linear, space: Space) -> None:
        self.backend, self.A, self.space = backend, A, space
        self.products = 0
        self._vectors: dict[str, Vector] = {}
        self._kept: dict[Hashable, object] = {}
        self._programs: dict[tuple[CodeType, ...], _Compiled] = {}

    def vectors(self, names: str) -> list[Vector]:
        """Return the vectors with these names. A new one starts at zero."""
        for name in names.split():
            if name not in self._vectors:
                self._vectors[name] = self.backend.vector(self.A.rows)
        return [self._vectors[name] for name in names.split()]

    def keep(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return what `make` returned the first time that `key` was asked for."""
        if key not in self._kept:
            self._kept[key] = make()
        return cast(T, self._kept[key])

    def clear(self) -> None:
        """Set all the vectors to zero."""
        if self._programs:  # or else nothing has written to them
            for v in self._vectors.values():
                self.backend.clear(v)

    def run(self, *parts: Part) -> list[float]:
        """Run the parts as one sweep, and return its batch: one reduction.

        A sweep is recognised by its functions' code, so they may close over nothing that
        changes: only vectors and maps that this workspace keeps.
        """
        key: tuple[CodeType, ...] = ()
        parameters: tuple[float, ...] = ()
        for part in parts:
            key += (part[0].__code__,)
            parameters += part[1:]
        if key not in self._programs:
            with self.space.ranks.together():
                compiled = self._compile(parts)
            self._programs[key] = compiled
        program, batch, products = self._programs[key]
        self.products += products
        sums = program(parameters)
        if sums:
            sums = self.space.sums(sums)
        return [sums[i] for i in batch]

    def _compile(self, parts: tuple[Part, ...]) -> _Compiled:
        sweep, first = Sweep(), 0
        for function, *numbers in parts:
            function(sweep, *(Coefficient(1.0, first + i) for i in range(len(numbers))))
            first += len(numbers)
        products = sum(isinstance(s, Apply | Call) and s.linear is self.A for s in sweep.steps)
        return _Compiled(self.backend.compile(sweep), sweep.batch, products)
