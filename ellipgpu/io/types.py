"""What the readers pass around."""

from io import BufferedIOBase
from typing import IO, TypeAlias

from scipy.sparse import sparray

from ..arrays import HostArray

#: What a file holds: a dense array, or a sparse one.
Content: TypeAlias = HostArray | sparray
Stream: TypeAlias = BufferedIOBase | IO[bytes]
