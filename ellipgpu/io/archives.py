"""Tar and zip archives, which are read in place."""

import itertools
import tarfile
import zipfile
from collections.abc import Callable
from contextlib import suppress
from io import BufferedIOBase
from pathlib import PurePosixPath
from typing import IO

from .sources import Source
from .types import Bundle, Companion, Content, Role
from .variables import WANTED, Variables, held, is_matrix, is_named_as, listing

#: Where names do not tell, up to this many members are read to see what they hold.
FEW = 8
#: A tar archive has no index, and a small compressed one can hold millions of empty members.
MEMBERS = 100_000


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
            sizes = {m.filename: m.file_size for m in self._archive.infolist()}
        else:
            self._archive = tarfile.TarFile(fileobj=source.stream)
            members = list(itertools.islice(self._archive, MEMBERS + 1))
            if len(members) > MEMBERS:
                raise ValueError(f"the archive has more than {MEMBERS:,} members")
            sizes = {m.name: m.size for m in members if m.isfile()}
        if {"[Content_Types].xml", "mimetype"} & sizes.keys():
            raise ValueError("it is a spreadsheet or a document. Save it as CSV")
        self._sizes = {name: size for name, size in sizes.items() if is_data(name)}
        self._loaded: dict[tuple[str, Role], Content | Bundle] = {}
        self._guesses: dict[tuple[str, Role], list[str]] = {}
        self._charged: set[str] = set()

    def choose(self, role: Role) -> Content:
        names = self._matrices() if role == "A" else self._vectors(role)
        if len(names) == 1:
            content = self._read(names[0], role)
            self._report(names[0], role)
            return content
        kind = "Matrix Market " * any(".mtx" in name for name in self._sizes)
        wanted = f"{kind}matrix" if role == "A" else WANTED[role]
        raise ValueError(f"the archive has no single {wanted}; it holds {listing([*self._sizes])}")

    def companion(self, rows: int) -> Companion | None:
        (matrix,) = self._matrices()
        member = self._member(matrix, "A")
        inner = member.companion(rows) if isinstance(member, Bundle) else None
        if len(self._sizes) == 1 or (inner and inner.b is not None):
            self._report(matrix, "A")
            return inner
        names = [name for name in self._vectors("b") if name != matrix]
        if len({*map(stem, names)}) < len(names) and is_named_as("b", stem(names[0])):
            raise ValueError(f"the archive has no single right-hand side, but {listing(names)}")
        beside = {stem(name): held(self._read(name, "b")) for name in names}
        found = Variables(beside | {"A": held(self._read(matrix, "A"))}).companion(rows)
        if found and found.b is not None:
            self._report(next(name for name in names if stem(name) == found.name), "b")
        return found or inner

    def _report(self, name: str, role: Role) -> None:
        """Pass on the guesses about a member that has been read, and is used."""
        self._source.guesses += [f"{name}: {guess}" for guess in self._guesses[name, role]]

    def _matrices(self) -> list[str]:
        """SuiteSparse names the matrix NAME.mtx, and what goes with it NAME_b.mtx and the like."""
        for group in ([name for name in self._sizes if ".mtx" in name.lower()], self._sizes):
            stems = {name: stem(name) for name in group if not is_named_as("b", stem(name))}
            for name, own in stems.items():
                if all(stems[other].startswith(f"{own}_") for other in stems if other != name):
                    return [name]
        named = [name for name in self._sizes if stem(name) == "A"]
        return named or self._holding("A", is_matrix)

    def _vectors(self, role: Role) -> list[str]:
        if named := [name for name in self._sizes if is_named_as(role, stem(name))]:
            return named
        # What SuiteSparse has beside NAME.mtx says in its name what it is.
        matrices = self._holding("A", is_matrix)
        extras = tuple(f"{stem(name)}_" for name in matrices)
        found = self._holding(role, lambda array: not is_matrix(array))
        found = [name for name in found if not stem(name).startswith(extras)]
        if len(self._sizes) > 1:
            found = [name for name in found if not is_named_as("b", stem(name))]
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
            outer, size = self._source, self._sizes[name]
            stream, depth = self._open(name), outer.depth + 1
            member = Source(name, stream, size, outer.allowance, depth, outer.fit)
            self._guesses[name, role] = member.guesses
            self._loaded[name, role] = self._load(member, role)
        return self._loaded[name, role]

    def _open(self, name: str) -> BufferedIOBase:
        archive = self._archive
        expands = isinstance(archive, zipfile.ZipFile) or archive.getmember(name).issparse()
        if expands and name not in self._charged:
            self._source.allowance.spend(self._sizes[name])
            self._charged.add(name)
        try:
            stream: IO[bytes] | None
            if isinstance(archive, zipfile.ZipFile):
                stream = archive.open(name)
            else:
                stream = archive.extractfile(name)
        except (RuntimeError, NotImplementedError) as error:
            raise ValueError(f"the zip archive cannot be opened ({error})") from None
        assert isinstance(stream, BufferedIOBase)  # the member is a regular file
        return stream


def stem(name: str) -> str:
    """Return a file's name without its folder, its compression and its suffix."""
    path = PurePosixPath(name)
    return PurePosixPath(path.stem).stem if path.suffix in (".gz", ".bz2", ".xz") else path.stem


def is_data(name: str) -> bool:
    hidden = PurePosixPath(name).name.startswith(".") or "__MACOSX" in name
    is_folder = name.endswith("/")
    return not (hidden or is_folder) and stem(name).lower() not in ("readme", "license", "licence")
