"""Opens a file through its compression and its archive, without unpacking anything to disk."""

import bz2
import gzip
import lzma
import os
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from io import BufferedIOBase, BytesIO
from pathlib import PurePosixPath
from types import ModuleType
from typing import NamedTuple

from ..arrays import HOST

_DECOMPRESSORS: dict[bytes, ModuleType] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)


class Source(NamedTuple):
    """A seekable stream of bytes, and their number if it is known."""

    name: str
    stream: BufferedIOBase
    size: int | None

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
def opened(path: str | os.PathLike[str], role: str) -> Iterator[Source]:
    """Open the part of a file that holds "A" or "b". Errors inside get the file's name."""
    name = os.fspath(path)
    with ExitStack() as stack:
        file: BufferedIOBase = stack.enter_context(open(name, "rb"))
        if not file.seekable():  # a pipe
            file = BytesIO(file.read())
        try:
            yield _unwrapped(Source(name, file, file.seek(0, os.SEEK_END)), role, stack)
        except ValueError as error:
            raise ValueError(f"cannot read {name}: {error}") from None
        except (*_DAMAGE, OSError) as error:
            if getattr(error, "errno", None):
                raise
            raise ValueError(f"cannot read {name}: it is truncated or damaged ({error})") from None


def _unwrapped(source: Source, role: str, stack: ExitStack) -> Source:
    for _ in range(4):  # browsers compress a download again at times, but not without end
        start = source.start()
        source.stream.seek(0)
        module = next((m for magic, m in _DECOMPRESSORS.items() if start.startswith(magic)), None)
        if module is not None:
            source = Source(source.name, stack.enter_context(module.open(source.stream)), None)
        elif start[257:262] == b"ustar":
            archive = stack.enter_context(tarfile.TarFile(fileobj=source.stream))
            member = _member([m for m in archive if m.isfile()], role)
            stream = archive.extractfile(member)
            assert isinstance(stream, BufferedIOBase)  # the member is a regular file
            source = Source(member.name, stream, member.size)
        else:
            break
    return source


def _member(members: list[tarfile.TarInfo], role: str) -> tarfile.TarInfo:
    """SuiteSparse names the matrix NAME.mtx, and what goes with it NAME_b.mtx and the like."""
    found = {
        path.name[: path.name.lower().index(".mtx")]: member
        for member in members
        if ".mtx" in (path := PurePosixPath(member.name)).name.lower()
        and not path.name.startswith(".")
    }
    if role == "b":
        chosen = [stem for stem in found if stem.lower().endswith("_b") or stem == "b"]
    else:
        chosen = [
            stem
            for stem in found
            if all(other.startswith(f"{stem}_") for other in found.keys() - {stem})
        ]
    if len(chosen) != 1:
        wanted = "right-hand side (NAME_b.mtx)" if role == "b" else "Matrix Market matrix"
        listing = ", ".join(member.name for member in members[:8]) or "nothing"
        raise ValueError(f"the archive has no single {wanted}; it holds {listing}")
    return found[chosen[0]]
