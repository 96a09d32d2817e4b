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
from .contract import Backend, Program
from .sweep import External, Stored, Sweep, Vector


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

    def exchange(self, v: Array) -> Callable[[], tuple[Array, Array]]:
        """Begin a product. The result waits, and returns the boundary rows and the ghosts' part."""
        shared, boundary = self._index
        ghosts, dtype = self.halo.start(arrays.to_host(v[shared])), arrays.working_dtype(v.dtype)
        return lambda: (boundary, self.place.take(self.coupling @ ghosts(), dtype))

    def product(self, v: Array) -> Array:
        wait, result = self.exchange(v), self.entries @ v
        rows, foreign = wait()
        result[rows] += foreign
        return result

    def adjoint_product(self, v: Array) -> Array:
        sent = self.coupling.T.conj() @ arrays.to_host(v[self._index[1]])
        received = self.halo.start(sent, backwards=True)()
        foreign = np.zeros(self.size, received.dtype)
        np.add.at(foreign, self.halo.shared, received)
        return super().adjoint_product(v) + self.place.take(foreign)


class Coupled(External):
    """The whole product of a `block`: its `own` columns' part runs while the ghosts travel."""

    def __init__(self, backend: Backend, block: RowBlock, own: Stored) -> None:
        super().__init__(block.size, self._apply)
        self._backend, self.block, self.own = backend, block, own
        self._programs: dict[tuple[Vector, Vector], Program] = {}
        touched = np.concatenate([block.boundary, block.halo.shared])
        #: Only this many rows at either end have to do with other ranks.
        self.edge = int(np.minimum(touched + 1, block.size - touched).max(initial=0))

    def _apply(self, out: Vector, v: Vector) -> None:
        backend = self._backend
        if (out, v) not in self._programs:
            self.own.trace(sweep := Sweep(), out, v)
            self._programs[out, v] = backend.compile(sweep)
        wait = self.block.exchange(backend.read(v))
        self._programs[out, v](())
        rows, foreign = wait()
        backend.read(out)[rows] += foreign  # with no renumbering, this is the vector's own memory
