"""Functions on arrays as steps of a sweep, on any back end."""

import math
from collections.abc import Callable

from ..arrays import Array
from ..operators import Operator
from ..scaling import Power
from ..space import Space
from .contract import Backend
from .sweep import External, Vector


def external(backend: Backend, size: int, function: Callable[[Array], Array]) -> External:
    return External(size, lambda out, v: backend.write(out, function(backend.read(v))))


class ScaledFunction(External):
    """The caller's own. Its size cannot be read, so its `power` is fitted to its first result."""

    def __init__(
        self, backend: Backend, operator: Operator, rows: int, space: Space, power: Power
    ) -> None:
        super().__init__(rows, self._apply)
        self._backend, self._operator, self._space, self._power = backend, operator, space, power
        self._fitted = False

    def _apply(self, out: Vector, vector: Vector) -> None:
        v = result = self._backend.read(vector)
        try:
            result = self._operator.product(v)
        except Exception as error:
            self._space.ranks.fail(error)
        if not self._fitted and (size := self._space.peak(v)):
            gain = self._space.peak(result) / size
            self._power.fit(gain)
            self._fitted = math.isfinite(gain)
        self._backend.write(out, self._power.apply(result))
