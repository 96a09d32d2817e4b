"""Opens a file through its compression, without unpacking anything to disk."""

import bz2
import errno
import gzip
import lzma
import os
import sys
import tarfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from io import BufferedIOBase, BufferedReader, BytesIO
from types import ModuleType

from ..forks import cached_property
from .limits import Allowance, Metered, require_memory
from .types import UNKNOWN, Fit, Stream

_DECOMPRESSORS: dict[bytes, ModuleType] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)


@dataclass
class Source:
    """A seekable stream of bytes, and their number if it is known."""

    name: str
    stream: BufferedIOBase
    size: int | None
    #: That of the outermost file.
    allowance: Allowance
    #: How many archives it lies in.
    depth: int = 0
    fit: Fit = UNKNOWN
    #: What a reader has decided without being sure. The caller is warned of each.
    guesses: list[str] = field(default_factory=list)

    @cached_property
    def start(self) -> bytes:
        self.stream.seek(0)
        return self.stream.read(2**16)

    def whole(self) -> bytes:
        self.stream.seek(0)
        return _drained(self.stream).getvalue()


def _drained(stream: Stream) -> BytesIO:
    content = BytesIO()
    while content.write(stream.read(2**26)):
        require_memory(2 * content.tell())  # to decode it and to tidy it
    return content


@contextmanager
def opened(path: str | os.PathLike[str], fit: Fit = UNKNOWN) -> Iterator[Source]:
    """Open a file, or standard input for "-". Errors and guesses inside get the file's name."""
    name = "standard input" if path == "-" else os.fspath(path)
    with ExitStack() as stack:
        file: BufferedIOBase
        try:
            if path == "-":
                file = _drained(sys.stdin.buffer)
            elif not (file := stack.enter_context(open(name, "rb"))).seekable():  # a pipe
                file = _drained(file)
            size = file.seek(0, os.SEEK_END)
            yield (source := Source(name, file, size, Allowance(size), fit=fit))
            for guess in dict.fromkeys(source.guesses):
                warnings.warn(printable(f"{name}: {guess}"), UserWarning, stacklevel=4)
            return
        except ValueError as error:
            cause = str(error)
        except MemoryError:
            cause = "it needs more memory than this process can have"
        except (*_DAMAGE, NotImplementedError, RecursionError, OSError) as error:
            if getattr(error, "errno", None) not in (None, errno.EINVAL):  # a seek gone astray
                raise
            cause = f"it is truncated or damaged ({error})"
        raise ValueError(printable(f"cannot read {name}: {cause}")) from None


def decompressed(source: Source) -> Source:
    for _ in range(4):  # browsers compress a download again at times, but not without end
        for magic, module in _DECOMPRESSORS.items():
            if source.start.startswith(magic):
                source.stream.seek(0)
                unpacked = Metered(source.stream, module.open(source.stream), source.allowance)
                source = replace(source, stream=BufferedReader(unpacked), size=None)
                break
    return source


def printable(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot command a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
