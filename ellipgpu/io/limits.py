"""How much a file may declare or expand to. docs/files.md states the same figures."""

import io
import math
import os

from ..arrays import HOST
from .types import Stream

#: A file may expand to this many bytes, or to this many times its own size if that is more.
EXPANSION, RATIO = 10**9, 200
#: A sparse matrix may have this many rows, and so many more for each of its entries.
ROWS, ROWS_PER_ENTRY = 2_000_000, 10
#: A stream that expands faster than this is measured to its end before more of it is parsed.
SUSPECT_RATIO = 50
CHUNK = 2**20


def require_memory(needed: float) -> None:
    if needed > (free := HOST.free_memory()):
        raise ValueError(
            f"it would need {needed / 2**30:,.1f} GiB of memory, and {free / 2**30:,.1f} are free"
        )


def require_entries(shape: tuple[int, ...], entries: int) -> None:
    """Empty rows cost nothing in a file, and over 100 bytes each in a solve."""
    most = ROWS + ROWS_PER_ENTRY * entries
    fits_as_dense = 0 < 8 * math.prod(shape) <= EXPANSION  # as does a point load
    if max(shape) > most and not fits_as_dense:
        raise ValueError(
            f"with {entries:,} stored entries it may have {most:,} rows or columns, "
            f"and it has {max(shape):,}"
        )


class Allowance:
    """The bytes that one file may expand to, through all its layers of compression."""

    def __init__(self, size: int) -> None:
        self.limit = self._left = max(EXPANSION, RATIO * size)

    def spend(self, count: float) -> None:
        if count > self._left:
            raise ValueError(
                f"it expands to more than {self.limit / 1e9:,.1f} GB, the limit for a file of its "
                "size. If that is meant, unpack it, or save it without compression"
            )
        self._left -= int(count)

    def allocate(self, count: float) -> None:
        """Spend it on an array that is about to be made."""
        self.spend(count)
        require_memory(count)


class Metered(io.RawIOBase):
    """The `unpacked` form of a stream. Each byte is charged when it is first reached."""

    def __init__(self, packed: Stream, unpacked: io.BufferedIOBase, allowance: Allowance) -> None:
        self._packed, self._unpacked, self._allowance = packed, unpacked, allowance
        self._reached, self._measured = 0, False

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._unpacked.tell()

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        # Unpacking is far quicker than parsing, so this finds out sooner that it is too large.
        if not self._measured and self._reached > CHUNK + SUSPECT_RATIO * self._packed.tell():
            here = self.tell()
            self._advance(math.inf)
            self._unpacked.seek(here)
        count = self._unpacked.readinto(memoryview(buffer)[:CHUNK])
        self._charge()
        return count

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            self._advance(math.inf)
            offset += self._reached
        elif whence == os.SEEK_CUR:
            offset += self.tell()
        self._advance(offset)
        return self._unpacked.seek(offset)

    def _advance(self, target: float) -> None:
        while not self._measured and self._reached < target:
            self._measured = not self._unpacked.read(int(min(CHUNK, target - self.tell())))
            self._charge()

    def _charge(self) -> None:
        if (further := self.tell() - self._reached) > 0:
            self._allowance.spend(further)
            self._reached += further
