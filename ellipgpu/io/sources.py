"""Opens a file through its compression, without unpacking anything to disk."""

import bz2
import gzip
import lzma
import os
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from io import BufferedIOBase, BytesIO
from types import ModuleType

from ..arrays import HOST

_DECOMPRESSORS: dict[bytes, ModuleType] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)


@dataclass
class Source:
    """A seekable stream of bytes, and their number if it is known."""

    name: str
    stream: BufferedIOBase
    size: int | None
    #: How many archives it lies in.
    depth: int = 0

    @cached_property
    def start(self) -> bytes:
        self.stream.seek(0)
        return self.stream.read(2**16)

    def whole(self) -> bytes:
        self.stream.seek(0)
        chunks: list[bytes] = []
        while chunk := self.stream.read(2**26):
            chunks.append(chunk)
            require_memory(3 * sum(map(len, chunks)))  # joined, decoded and tidied
        return b"".join(chunks)


def require_memory(needed: float) -> None:
    if needed > (free := HOST.free_memory()):
        raise ValueError(
            f"it would need {needed / 2**30:,.1f} GiB of memory, and {free / 2**30:,.1f} are free"
        )


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[Source]:
    """Open a file, or standard input for "-". Errors inside get the file's name."""
    name = "standard input" if path == "-" else os.fspath(path)
    with ExitStack() as stack:
        file: BufferedIOBase
        if path == "-":
            file = BytesIO(sys.stdin.buffer.read())
        elif not (file := stack.enter_context(open(name, "rb"))).seekable():  # a pipe
            file = BytesIO(file.read())
        try:
            yield Source(name, file, file.seek(0, os.SEEK_END))
        except ValueError as error:
            raise ValueError(f"cannot read {name}: {error}") from None
        except (*_DAMAGE, OSError) as error:
            if getattr(error, "errno", None):
                raise
            raise ValueError(f"cannot read {name}: it is truncated or damaged ({error})") from None


def decompressed(source: Source) -> Source:
    for _ in range(4):  # browsers compress a download again at times, but not without end
        for magic, module in _DECOMPRESSORS.items():
            if source.start.startswith(magic):
                source.stream.seek(0)
                source = Source(source.name, module.open(source.stream), None, source.depth)
                break
    return source
