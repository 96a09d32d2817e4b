"""Runs the functions that declare sweeps, compiling each of them once."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias, TypeVar, cast

from ..space import Space
from .contract import Backend, Planner, Program, Recipe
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
    products: int


_traced: dict[Hashable, _Traced] = {}


class Workspace:
    """The vectors and compiled sweeps of one operator A, and a count of its products."""

    # With more than 30 attributes in a subclass's dictionary, CPython is slow to find each.
    __slots__ = (
        *("A", "backend", "form", "maps", "products", "space"),
        *("_kept", "_programs", "_unset", "_vectors"),
    )

    def __init__(self, backend: Backend, A: Linear, space: Space) -> None:
        self.backend, self.A, self.space = backend, A, space
        self.products = 0
        #: If set, all that a sweep depends on but for its code and the `maps`' entries. Any other
        #: workspace of this form may use the sweeps that this one traces. Ranks have no form.
        self.form: tuple[object, ...] | None = None
        self.maps: dict[str, Linear] = {"A": A}
        self._vectors: dict[str, Vector] = {}
        self._kept: dict[Hashable, object] = {}
        self._programs: dict[Hashable, tuple[Program, int]] = {}
        self._unset: list[Vector] = []

    def vectors(self, names: str, *, unset: bool = False) -> list[Vector]:
        """Return the vectors with these names. They start each run at zero.

        If they are `unset`, they may hold anything until the run's first sweep sets them.
        """
        found = []
        for name in names.split():
            if (v := self._vectors.get(name)) is None:
                v = self._vectors[name] = self.backend.vector(self.A.rows)
                if not unset:
                    self.backend.clear(v)
            found.append(v)
        if unset:
            self._unset = found
        return found

    def keep(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return what `make` returned the first time that `key` was asked for."""
        if key not in self._kept:
            self._kept[key] = make()
        return cast(T, self._kept[key])

    def clear(self, *, but: Vector) -> None:
        """Set all the other vectors to zero, unless they are `unset`."""
        for v in self._vectors.values():
            if v is not but and v not in self._unset:
                self.backend.clear(v)

    def forget(self, **but: Vector) -> None:
        """Drop the sweeps, whatever was kept, and all the vectors but these."""
        self._programs, self._kept = {}, {}
        self._vectors, self._unset = but, []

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
        program, products = self._programs.get(key) or self._compile(key, first, others)
        self.products += products
        return program(parameters)

    def take_products(self) -> int:
        """Return the products since the last call."""
        products, self.products = self.products, 0
        return products

    def prepare(self, part: Part) -> None:
        """Compile a sweep ahead of its first run. Ranks do that together."""
        if (key := id(part[0].__code__)) not in self._programs:
            self._compile(key, part, ())

    def _compile(self, key: Hashable, first: Part, others: tuple[Part, ...]) -> tuple[Program, int]:
        """Return the parts' program, and the products with A that it takes."""
        named: dict[str, Operand] = self._vectors | self.maps
        if traced := _traced.get((self.form, key)):
            program = traced.recipe(self.backend, [*map(named.__getitem__, traced.names)])
            compiled = (program, traced.products)
        else:
            with self.space.ranks.together():
                compiled = self._compile_afresh(key, _trace((first, *others)), named)
        self._programs[key] = compiled
        return compiled

    def _compile_afresh(
        self, key: Hashable, sweep: Sweep, named: dict[str, Operand]
    ) -> tuple[Program, int]:
        """Keep the sweep's plan for the process, if another workspace can run it."""
        backend, operands = self.backend, sweep.operands
        products = sum(isinstance(s, Apply | Call) and s.linear is self.A for s in sweep.steps)
        names = {operand: name for name, operand in named.items()}
        if self.form and isinstance(backend, Planner) and names.keys() >= set(operands):
            if len(_traced) >= KEPT_RECIPES:
                _traced.clear()
            recipe = backend.plan(sweep)
            _traced[self.form, key] = _Traced(recipe, [names[v] for v in operands], products)
            return recipe(backend, operands), products
        return self._program(sweep), products

    def _program(self, sweep: Sweep) -> Program:
        program, space = self.backend.compile(sweep), self.space
        if sweep.pairs and space.ranks.distributed:
            return lambda parameters: space.sums(program(parameters))
        return program


def _trace(parts: tuple[Part, ...]) -> Sweep:
    sweep, first = Sweep(), 0
    for function, *numbers in parts:
        function(sweep, *(Coefficient(1.0, first + i) for i in range(len(numbers))))
        first += len(numbers)
    return sweep
