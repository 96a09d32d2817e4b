"""What the readers pass around."""

from abc import ABC, abstractmethod
from io import BufferedIOBase
from typing import IO, Literal, NamedTuple, TypeAlias

from scipy.sparse import sparray

from ..arrays import HostArray

#: What a file holds: a dense array, or a sparse one.
Content: TypeAlias = HostArray | sparray
Stream: TypeAlias = BufferedIOBase | IO[bytes]
Role: TypeAlias = Literal["A", "b", "x0", "coordinates"]


class Fit(NamedTuple):
    """What a table must have to go with A, as far as that is known."""

    rows: int | None = None
    numbers: int | None = None


UNKNOWN = Fit()


class Companion(NamedTuple):
    """What lies beside a matrix, and has as many rows."""

    name: str
    #: It is read only if its name says that it is b.
    b: Content | None = None


class Bundle(ABC):
    """A file that may hold several things."""

    @abstractmethod
    def choose(self, role: Role) -> Content:
        """Return the one that fits the role, or say why there is no such one."""

    @abstractmethod
    def companion(self, rows: int) -> Companion | None:
        """Return what could be b for the bundle's own matrix, which has so many rows.

        Refuse what is named as b, but cannot serve as one.
        """
