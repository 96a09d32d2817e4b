"""Tar and zip archives, which are read in place."""

import tarfile
import zipfile
from collections.abc import Callable
from contextlib import suppress
from io import BufferedIOBase
from pathlib import PurePosixPath
from typing import IO

from .sources import Source
from .types import Bundle, Content, Role
from .variables import is_matrix, is_named_as_b

#: Where names do not tell, up to this many members are read to see what they hold.
FEW = 8


def is_archive(source: Source) -> bool:
    return source.start[257:262] == b"ustar" or is_zip(source)


def is_zip(source: Source) -> bool:
    return source.start.startswith((b"PK\3\4", b"PK\5\6"))


class Archive(Bundle):
    def __init__(self, source: Source, load: Callable[[Source, Role], Content | Bundle]) -> None:
        self._source, self._load = source, load
        self._archive: zipfile.ZipFile | tarfile.TarFile
        source.stream.seek(0)
        if is_zip(source):
            self._archive = zipfile.ZipFile(source.stream)
            sizes = {m.filename: m.file_size for m in self._archive.infolist() if not m.is_dir()}
        else:
            self._archive = tarfile.TarFile(fileobj=source.stream)
            sizes = {m.name: m.size for m in self._archive if m.isfile()}
        if {"[Content_Types].xml", "mimetype"} & sizes.keys():
            raise ValueError("it is a spreadsheet or a document. Save it as CSV")
        self._sizes = {name: size for name, size in sizes.items() if _is_data(name)}
        self._loaded: dict[tuple[str, Role], Content | Bundle] = {}

    def choose(self, role: Role) -> Content:
        names = self._matrices() if role == "A" else self._vectors()
        if len(names) == 1:
            return self._read(names[0], role)
        kind = "Matrix Market " * any(".mtx" in name for name in self._sizes)
        wanted = f"{kind}matrix" if role == "A" else "right-hand side"
        listing = ", ".join(list(self._sizes)[:FEW]) or "nothing"
        raise ValueError(f"the archive has no single {wanted}; it holds {listing}")

    def companion(self, rows: int) -> tuple[str, Content] | None:
        (matrix,) = self._matrices()
        if isinstance(inner := self._member(matrix, "A"), Bundle) and (b := inner.companion(rows)):
            return b
        for name in self._vectors() if len(self._sizes) > 1 else ():
            if rows in (vector := self._read(name, "b")).shape:
                return _stem(name), vector
        return None

    def _matrices(self) -> list[str]:
        """SuiteSparse names the matrix NAME.mtx, and what goes with it NAME_b.mtx and the like."""
        for group in ([name for name in self._sizes if ".mtx" in name.lower()], self._sizes):
            stems = {name: _stem(name) for name in group if not is_named_as_b(_stem(name))}
            for name, stem in stems.items():
                if all(stems[other].startswith(f"{stem}_") for other in stems.keys() - {name}):
                    return [name]
        named = [name for name in self._sizes if _stem(name) == "A"]
        return named or self._holding("A", is_matrix)

    def _vectors(self) -> list[str]:
        named = [name for name in self._sizes if is_named_as_b(_stem(name))]
        if named:
            return named
        # What SuiteSparse has beside NAME.mtx, other than NAME_b.mtx, is not b.
        matrices = self._holding("A", is_matrix)
        extras = tuple(f"{_stem(name)}_" for name in matrices)
        found = self._holding("b", lambda array: not is_matrix(array))
        found = [name for name in found if not _stem(name).startswith(extras)]
        return [k for k in found if k not in matrices or isinstance(self._member(k, "A"), Bundle)]

    def _holding(self, role: Role, fits: Callable[[Content], bool]) -> list[str]:
        names = []
        for name in self._sizes if len(self._sizes) <= FEW else ():
            with suppress(ValueError):
                if fits(self._read(name, role)):
                    names.append(name)
        return names

    def _read(self, name: str, role: Role) -> Content:
        found = self._member(name, role)
        return found.choose(role) if isinstance(found, Bundle) else found

    def _member(self, name: str, role: Role) -> Content | Bundle:
        if (name, role) not in self._loaded:
            archive = self._archive
            try:
                stream: IO[bytes] | None
                if isinstance(archive, zipfile.ZipFile):
                    stream = archive.open(name)
                else:
                    stream = archive.extractfile(name)
            except (RuntimeError, NotImplementedError) as error:
                raise ValueError(f"the zip archive cannot be opened ({error})") from None
            assert isinstance(stream, BufferedIOBase)  # the member is a regular file
            member = Source(name, stream, self._sizes[name], self._source.depth + 1)
            self._loaded[name, role] = self._load(member, role)
        return self._loaded[name, role]


def _stem(name: str) -> str:
    """Return a file's name without its folder, its compression and its suffix."""
    path = PurePosixPath(name)
    return PurePosixPath(path.stem).stem if path.suffix in (".gz", ".bz2", ".xz") else path.stem


def _is_data(name: str) -> bool:
    hidden = PurePosixPath(name).name.startswith(".") or "__MACOSX" in name
    return not hidden and _stem(name).lower() not in ("readme", "license", "licence")
