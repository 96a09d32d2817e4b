"""Feeds Matrix Market entries to SciPy's reader, checking on the way that they are plain."""

import io
import re
from typing import NamedTuple

import numpy as np

from ..native import CompileError
from .grammar import count_plain, count_plain_compiled
from .header import Header
from .types import Content

#: Bytes that are screened at a time, within the cache; and the longest line of entries.
CHUNK, LINE = 2**19, 2**12
#: From this many entries on, a compiled screen repays its loading.
LARGE = 2_000_000
_NAMED = re.compile(rb"(?<![^ \t\n])-?(?:infinity|inf|nan)(?![^ \t\r\n])")


class Screened(NamedTuple):
    #: The entries as the file stores them, if they are plain and complete.
    matrix: Content | None
    #: Whether tidying would make no difference.
    conclusive: bool
    #: If the fault is known to lie in the last lines that were screened: the number of the line
    #: before them, the entries before them, and their text.
    suspect: tuple[int, int, str] | None


def screened_read(header: Header, body: io.BufferedIOBase) -> Screened:
    """It stops soon after a word that is not plain, or one too many."""
    import scipy.io

    field = ("pattern", "real", "complex")[header.values]
    if header.sparse:
        form = f"coordinate {field} general\n{header.shape[0]} {header.shape[1]} {header.entries}"
    else:
        form = f"array {field} {header.symmetry}\n{header.shape[0]} {header.shape[1]}"
    screen = _Screen(f"%%MatrixMarket matrix {form}\n".encode(), body, header)
    matrix = None
    try:
        if header.entries or header.sparse:
            matrix = scipy.io.mmread(io.BufferedReader(screen, CHUNK), spmatrix=False)
        else:
            matrix = np.zeros(header.shape)
        screen.readall()
    except (ValueError, OverflowError):
        matrix = None
    if screen.failure is not None:
        raise screen.failure
    if screen.plain and screen.words == screen.expected:
        return Screened(matrix, matrix is not None, None)
    lines, words = screen.before_last
    suspect = (header.line + lines, words // header.width, screen.last.decode("utf-8", "replace"))
    return Screened(None, screen.plain, suspect if screen.regular else None)


class _Screen(io.RawIOBase):
    """A stream that counts words, and ends early at the first that is not a plain number."""

    def __init__(self, top: bytes, body: io.BufferedIOBase, header: Header) -> None:
        self._pending, self._body = memoryview(top), body
        self._indices, self._large = 2 * header.sparse, (header.entries or 0) >= LARGE
        self._buffer = memoryview(bytearray(CHUNK + 64))
        self.plain, self.words, self._lines = True, 0, 0
        self.expected, self._width = (header.entries or 0) * header.width, header.width
        #: The size of the last chunk, the lines and words before it, and whether those were whole
        #: entries.
        self._last, self.before_last, self.regular = 0, (0, 0), True
        self.failure: Exception | None = None

    @property
    def last(self) -> bytes:
        return bytes(self._buffer[: self._last])

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        if not self._pending and self.plain and self.words <= self.expected:
            self._pending = self._next()
        count = min(len(buffer), len(self._pending))
        buffer[:count], self._pending = self._pending[:count], self._pending[count:]
        return count

    def _next(self) -> memoryview:
        """Fill the buffer with whole lines, and return them if they are plain."""
        buffer = self._buffer
        try:
            size = self._body.readinto(buffer[: CHUNK - LINE])
            rest = self._body.readline(LINE - 1)
            if size and not (rest or bytes(buffer[size - 1 : size])).endswith(b"\n"):
                self.plain = not self._body.read(1)
                rest += b"\n"
        except Exception as error:  # it must not unwind through SciPy's threads
            self.failure, self.plain = error, False
            return buffer[:0]
        if not size:
            return buffer[:0]
        buffer[size : size + len(rest)] = rest
        size += len(rest)
        self._last, self.before_last = size, (self._lines, self.words)
        self.regular &= self.words % self._width == 0
        self._lines += int(np.count_nonzero(np.frombuffer(buffer, np.uint8, size) == 10))
        try:
            words = _count_compiled(buffer, size, self._indices) if self._large else -1
        except CompileError:
            words, self._large = -1, False  # NumPy does the same, more slowly
        if words < 0:
            lines = bytes(buffer[:size])
            words = count_plain(_NAMED.sub(b"0", lines) if b"n" in lines else lines, self._indices)
        self.plain &= words >= 0
        self.words += words
        return buffer[: size * self.plain]


def _count_compiled(buffer: memoryview, size: int, indices: int) -> int:
    """Count in the first `size` bytes of a buffer that has 64 more."""
    return count_plain_compiled(np.frombuffer(buffer, np.uint8), size, indices)
