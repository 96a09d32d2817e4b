"""What the readers pass around."""

from abc import ABC, abstractmethod
from io import BufferedIOBase
from typing import IO, Literal, TypeAlias

from scipy.sparse import sparray

from ..arrays import HostArray

#: What a file holds: a dense array, or a sparse one.
Content: TypeAlias = HostArray | sparray
Stream: TypeAlias = BufferedIOBase | IO[bytes]
Role: TypeAlias = Literal["A", "b"]


class Bundle(ABC):
    """A file that may hold several things."""

    @abstractmethod
    def choose(self, role: Role) -> Content:
        """Return the one that fits the role, or say why there is no such one."""

    @abstractmethod
    def companion(self, rows: int) -> tuple[str, Content] | None:
        """Return by name what could be b for the bundle's own matrix, which has so many rows."""
