"""Functions on arrays as steps of a sweep, on any back end."""

import math
from collections.abc import Callable
from typing import TypeVar

from ..arrays import Array
from ..operators import Operator
from ..scaling import Power
from ..space import Space
from .contract import Backend
from .sweep import External, Linear, Vector

Map = TypeVar("Map", bound=Linear)


def external(backend: Backend, size: int, function: Callable[[Array], Array]) -> External:
    return External(size, lambda out, v: backend.write(out, function(backend.read(v))))


def with_blocks(linear: Map, on_blocks: Callable[[Array], Array]) -> Map:
    linear.on_blocks = on_blocks
    return linear


def zero(backend: Backend, size: int) -> External:
    def zeros(v: Array) -> Array:
        return backend.place.zeros((size, *v.shape[1:]), backend.dtype)

    return with_blocks(external(backend, size, zeros), zeros)


def scaling_rows(entries: Array) -> Callable[[Array], Array]:
    return lambda block: entries[:, None] * block


class ScaledFunction(External):
    """The caller's own. Its size cannot be read, so its `power` is fitted to its first result."""

    def __init__(
        self, backend: Backend, operator: Operator, rows: int, space: Space, power: Power
    ) -> None:
        super().__init__(rows, self._apply)
        self._backend, self._operator, self._space, self._power = backend, operator, space, power
        self._fitted, self.on_blocks = False, self._scaled

    def _apply(self, out: Vector, v: Vector) -> None:
        self._backend.write(out, self._scaled(self._backend.read(v)))

    def _scaled(self, v: Array) -> Array:
        result = v
        try:
            result = self._operator.product(v)
        except Exception as error:
            self._space.ranks.fail(error)
        if not self._fitted and (size := self._space.peak(v)):
            gain = self._space.peak(result) / size
            self._power.fit(gain)
            self._fitted = math.isfinite(gain)
        return self._power.apply(result)
