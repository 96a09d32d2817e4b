"""One rank's rows of a distributed matrix, on top of any back end."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from .. import arrays
from ..arrays import Array, DType, Place
from ..operators import Sparse
from ..ranks import Ranks
from .contract import Backend
from .sweep import External, Linear, Sweep, Vector


class Halo(ABC):
    """Which entries of a vector other ranks need, and the exchange of them, on the host."""

    #: Local indices of the entries that are sent, neighbour by neighbour.
    shared: Any

    @abstractmethod
    def start(self, values: Any, *, backwards: bool = False) -> Callable[[], Any]:
        """Begin to send `values`. The result waits for the neighbours' and returns them.

        Forwards, the `shared` entries go out and the ghosts come in.
        """


class RowBlock(Sparse):
    """Rows split in two: `entries`, in this rank's own columns, and the `coupling` to ghosts.

    `coupling` is SciPy CSR, and holds only the rows listed in `boundary`.
    """

    def __init__(
        self, entries: Any, coupling: Any, boundary: Any, halo: Halo, ranks: Ranks
    ) -> None:
        super().__init__(entries, "A")
        self.coupling, self.boundary, self.halo, self.ranks = coupling, boundary, halo, ranks
        self._index = (halo.shared, boundary)

    def at(self, place: Place, dtype: DType) -> Self:
        block = self._with(Sparse(self.entries, self.name).at(place, dtype), self.coupling)
        block._index = (place.take(self.halo.shared), place.take(self.boundary))
        return block

    def scaled(self, exponent: int) -> Self:
        own = Sparse(self.entries, self.name).scaled(exponent)
        return self._with(own, arrays.ldexp(self.coupling, exponent))

    def _with(self, own: Any, coupling: Any) -> Self:
        block = copy.copy(self)
        Sparse.__init__(block, own.entries, self.name)
        block.coupling = coupling
        return block

    def _overlapped(self, v: Array, own_part: Callable[[], Array]) -> Array:
        """Add the ghosts' part to `own_part()`, which runs while they travel."""
        shared, boundary = self._index
        ghosts = self.halo.start(arrays.to_host(v[shared]))
        result = own_part()
        dtype = arrays.working_dtype(result.dtype)
        result[boundary] += self.place.take(self.coupling @ ghosts(), dtype)
        return result

    def product(self, v: Array) -> Array:
        return self._overlapped(v, lambda: self.entries @ v)

    def adjoint_product(self, v: Array) -> Array:
        sent = self.coupling.T.conj() @ arrays.to_host(v[self._index[1]])
        received = self.halo.start(sent, backwards=True)()
        foreign = np.zeros(self.size, received.dtype)
        np.add.at(foreign, self.halo.shared, received)
        return super().adjoint_product(v) + self.place.take(foreign)

    def couple(self, backend: Backend, own: Linear) -> Linear:
        """Return the whole product, given this rank's own columns as `backend` stored them."""
        if not len(self.boundary) and not len(self.halo.shared):
            return own
        programs: dict[tuple[Vector, Vector], Any] = {}

        def action(out: Vector, v: Vector) -> None:
            if (out, v) not in programs:
                own.trace(sweep := Sweep(), out, v)
                programs[out, v] = backend.compile(sweep)

            def own_part() -> Array:
                programs[out, v](())
                return backend.read(out)  # with no renumbering, the vector's own memory

            self._overlapped(backend.read(v), own_part)

        return External(self.size, action)
