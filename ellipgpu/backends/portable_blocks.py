"""Several columns in any array library: the portable sweeps, on arrays of shape (n, k)."""

from collections.abc import Callable, Sequence

import numpy as np

from .. import arrays
from ..arrays import Array
from .blocks import Blocks
from .contract import Backend, Program
from .portable import Mapping, Portable
from .sweep import Apply, Sweep, Vector


class PortableBlocks(Blocks, Portable):
    def __init__(self, single: Backend, columns: int, share: float) -> None:
        """Each further column adds this `share` of a single one's work."""
        Portable.__init__(self, single.place, single.dtype)
        self.follow(single, columns)
        self._share, self.gains_from_batching = share, not single.place.is_host

    def pace(self, columns: int) -> float:
        return 1 + self._share * columns

    def vector(self, size: int) -> Vector:
        return Vector(size, self.place.zeros((size, self.columns), self.dtype))

    def clear(self, v: Vector) -> None:
        v.data = self.vector(v.size).data

    def compile(self, sweep: Sweep) -> Program:
        for k, step in enumerate(sweep.steps):
            if isinstance(step, Apply):
                assert step.linear.on_blocks
                sweep.steps[k] = step._replace(linear=Mapping(step.out.size, step.linear.on_blocks))
        program, real = super().compile(sweep), arrays.real_dtype(self.dtype)

        def with_arrays(parameters: Sequence[float]) -> list[float]:
            if not len(parameters):
                return program(())
            table = self.place.take(np.asarray(parameters, real))
            return program([table[k, :] for k in range(len(parameters))])

        return with_arrays

    def _inners(self) -> Callable[..., list[Array]]:
        return lambda *pairs: list(arrays.column_inners(*pairs))
