"""Runs the functions that declare sweeps, compiling each of them once."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias, TypeVar, cast

from ..space import Space
from .contract import Backend, Program, Recipe
from .sweep import Apply, Call, Coefficient, Linear, Operand, Sweep, Vector

T = TypeVar("T")

#: A function that declares steps, then the numbers to run them with.
Part: TypeAlias = tuple[Callable[..., None], *tuple[float, ...]]


#: The process keeps this many traced sweeps.
KEPT_RECIPES = 256


class _Traced(NamedTuple):
    recipe: Recipe
    #: The workspace's names for the sweep's operands.
    names: list[str]
    #: For each inner product that was asked for, its index among those that the program takes.
    batch: list[int]
    products: int


_traced: dict[Hashable, _Traced] = {}


class Workspace:
    """The vectors and compiled sweeps of one operator A, and a count of its products."""

    def __init__(self, backend: Backend, A: Linear, space: Space) -> None:
        self.backend, self.A, self.space = backend, A, space
        self._distributed = space.ranks.distributed
        self.products = 0
        #: If set, all that a sweep depends on but for its code and the `maps`' entries. Any other
        #: workspace of this form may use the sweeps that this one traces.
        self.form: tuple[object, ...] | None = None
        self.maps: dict[str, Linear] = {"A": A}
        self._vectors: dict[str, Vector] = {}
        self._kept: dict[Hashable, object] = {}
        self._programs: dict[Hashable, tuple[Program, list[int], int]] = {}
        self._written = False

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

    def clear(self, *, but: Vector) -> None:
        """Set all the other vectors to zero."""
        if self._written:
            for v in self._vectors.values():
                if v is not but:
                    self.backend.clear(v)

    def settle(self) -> None:
        """Have the back end convert its provisional A. A run may go on afterwards."""
        self.backend.settle()
        self._programs = {}

    def forget(self, *, but: str) -> None:
        """Drop the sweeps, whatever was kept, and all the vectors but those with these names."""
        self._programs, self._kept = {}, {}
        self._vectors = {name: self._vectors[name] for name in but.split()}

    def run(self, first: Part, *others: Part) -> list[float]:
        """Run the parts as one sweep, and return its batch: one reduction.

        A sweep is recognised by its functions' code, so they may close over nothing that
        changes: only vectors and maps that this workspace keeps.
        """
        key: Hashable = id(first[0].__code__)  # a code object's own hash reads all of it
        parameters = first[1:]
        for part in others:
            key = (key, id(part[0].__code__))
            parameters += part[1:]
        if (compiled := self._programs.get(key)) is None:
            with self.space.ranks.together():
                compiled = self._compile(key, (first, *others))
            self._programs[key], self._written = compiled, True
        program, batch, products = compiled
        self.products += products
        sums = program(parameters)
        if sums and self._distributed:
            sums = self.space.sums(sums)
        return sums if len(sums) == len(batch) else [sums[i] for i in batch]

    def _compile(self, key: Hashable, parts: tuple[Part, ...]) -> tuple[Program, list[int], int]:
        named: dict[str, Operand] = self._vectors | self.maps
        if traced := _traced.get((self.form, key)):
            operands = [named[name] for name in traced.names]
        else:
            sweep = _trace(parts)
            operands = sweep.operands
            names = {operand: name for name, operand in named.items()}
            known = [names[operand] for operand in operands if operand in names]
            products = sum(isinstance(s, Apply | Call) and s.linear is self.A for s in sweep.steps)
            traced = _Traced(self.backend.prepare(sweep), known, sweep.batch, products)
            if self.form and self.backend.shares_recipes and len(known) == len(operands):
                if len(_traced) >= KEPT_RECIPES:
                    _traced.clear()
                _traced[self.form, key] = traced
        return traced.recipe(self.backend, operands), traced.batch, traced.products


def _trace(parts: tuple[Part, ...]) -> Sweep:
    sweep, first = Sweep(), 0
    for function, *numbers in parts:
        function(sweep, *(Coefficient(1.0, first + i) for i in range(len(numbers))))
        first += len(numbers)
    return sweep
