"""Matrix Market files. We read the header; SciPy's fast reader gets the entries, once screened.

SciPy stops reading a line at the first thing that it does not expect, so that 1.5D+03 becomes 1.5.
Entries therefore reach it only as plain numbers, of the right count. Anything else is tidied
first; and if that is not enough, gone through line by line to name the fault.
"""

import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NoReturn

import numpy as np
import scipy.sparse

from .header import Header, has_banner, parse_header, plain_index
from .limits import require_entries
from .screen import screened_read
from .sources import Source
from .text import head, is_number, pieces, with_plain_exponents
from .types import Content

_INDICES = re.compile(r"^[ \t]*(\S+)[ \t]+(\S+)", re.M)


def recognises(source: Source) -> bool:
    return has_banner(head(source.start))


def read(source: Source) -> Content:
    header, screened = parse_header(head(source.start), source.size, whole=False), None
    if header is not None and (offset := _body_offset(source.start, header)):
        source.stream.seek(offset)
        screened = screened_read(header, source.stream)
    if header is None or screened is None or not screened.conclusive:
        header, body = _header_and_body(source)
        tidied: Iterable[str] = (_tidied(header, text) for text in body)
        if header.entries is None:
            header, tidied = _counted(header, "".join(tidied))
        screened = screened_read(header, io.BufferedReader(_Encoded(tidied)))
    if (matrix := screened.matrix) is None:
        if screened.suspect and not (header.vector and header.sparse) and header.first:
            line, count, text = screened.suspect
            _name_fault(header, [text], line, count)
        _name_fault(header, _header_and_body(source)[1], header.line, 0)
    if not header.sparse:
        return matrix
    if header.symmetry == "unknown":
        return _without_banner(matrix)
    return matrix if header.symmetry == "general" else _mirrored(matrix, header, source)


def _body_offset(start: bytes, header: Header) -> int | None:
    """Return where the entries begin, if the file may be clean enough to be read as it is."""
    lines = start.split(b"\n", header.line)
    plain = header.entries is not None and not header.vector and b"\0" not in start
    if plain and len(lines) > header.line and start.count(b"\r") <= start.count(b"\r\n") + 1:
        return len(start) - len(lines[-1])
    return None


def _header_and_body(source: Source) -> tuple[Header, Iterator[str]]:
    top, rest = "", pieces(source.stream)
    for text in itertools.chain(rest, [None]):
        top += text or ""
        if header := parse_header(top, source.size, whole=text is None):
            break
    assert header is not None
    return header, itertools.chain(top.split("\n", header.line)[header.line :], rest)


def _tidied(header: Header, text: str) -> str:
    """Rewrite whole lines of entries in plain numbers, line for line."""
    text = with_plain_exponents(re.sub(r"[%#].*", "", text))
    text = re.sub(r"\+(?<![^ \t\n]\+)(?=[\d.iInN])", "", text)
    text = re.sub(r"(?i)inf(?:inity)?|nan", lambda name: name[0].lower(), text)
    if header.vector and header.sparse:
        text = re.sub(r"(?m)^[ \t]*\S+", r"\g<0> 1", text)
    if header.sparse and re.search(r"(?m)^[ \t]*(\d+[ \t]+)?\d+[.eE]", text):
        text = _INDICES.sub(lambda pair: " ".join(map(plain_index, pair.groups())), text)
    return text


def _counted(header: Header, body: str) -> tuple[Header, list[str]]:
    """ARPACK's dialect has no count of entries, and indices that may start at zero."""
    header = header._replace(entries=len(re.findall(r"(?m)^[ \t]*\S", body)))
    require_entries(header.shape, header.entries or 0)
    if re.search(r"(?m)^[ \t]*(0\s|\d+[ \t]+0\s)", body):
        header = header._replace(first=0)
        pair = r"(?m)^[ \t]*(\d+)[ \t]+(\d+)"
        body = re.sub(pair, lambda m: f"{int(m[1]) + 1} {int(m[2]) + 1}", body)
    return header, [body]


class _Encoded(io.RawIOBase):
    def __init__(self, texts: Iterable[str]) -> None:
        self._texts, self._pending = filter(None, texts), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        self._pending = self._pending or memoryview(next(self._texts, "").encode())
        count = min(len(buffer), len(self._pending))
        buffer[:count], self._pending = self._pending[:count], self._pending[count:]
        return count


def _entries(texts: Iterable[str], before: int) -> Iterator[tuple[int, list[str]]]:
    """Yield the words of each entry, with the number of its line. So many lines came `before`."""
    lines = (line for text in texts if text for line in text.removesuffix("\n").split("\n"))
    for number, line in enumerate(lines, before + 1):
        if words := re.split("[%#]", line)[0].split():
            yield number, words


def _name_fault(header: Header, texts: Iterable[str], line: int, before: int) -> NoReturn:
    """Go through the lines that follow this `line`, `before` which there were so many entries."""
    bounds = header.shape[: 2 - header.vector] if header.sparse else ()
    width = len(bounds) + header.values
    number, count = line, before
    for count, (number, words) in enumerate(_entries(texts, line), before + 1):
        if header.entries is not None and count > header.entries:
            raise ValueError(f"line {number}: more entries than the {header.entries} declared")
        if len(words) != width:
            raise ValueError(
                f"line {number}: {len(words)} field(s), where an entry of this {header.field} "
                f"file has {width}" + ". The file may be truncated" * (len(words) < width)
            )
        for word, bound in zip(map(plain_index, words), bounds, strict=False):
            if not re.fullmatch(r"\+?[0-9]+", word) or not 0 <= int(word) - header.first < bound:
                span = f"{header.first} to {bound - 1 + header.first}"
                raise ValueError(f"line {number}: {word!r} is not an index from {span}")
        for word in words[len(bounds) :]:
            if not is_number(with_plain_exponents(word)):
                hint = ". Write decimals with a point" * ("," in word)
                raise ValueError(f"line {number}: {word!r} is not a number{hint}")
    if count == header.entries:
        raise ValueError("its entries are separated by something other than spaces and tabs")
    raise ValueError(
        f"it is truncated: it ends at line {number}, after {count} of {header.entries} entries"
    )


def _without_banner(matrix: scipy.sparse.coo_array) -> Content:
    i, j = matrix.coords
    if matrix.shape[0] == matrix.shape[1] and np.any(i < j) != np.any(i > j):
        raise ValueError(
            "line 1: there is no %%MatrixMarket banner to say whether the one triangle stored is "
            "the whole matrix or half of a symmetric one. Add the banner"
        )
    return matrix


def _mirrored(matrix: scipy.sparse.coo_array, header: Header, source: Source) -> Content:
    """Add the other triangle, except where the file has it already."""
    (i, j), values = matrix.coords, matrix.data
    off = i != j
    if np.any(i < j) and np.any(i > j):
        matrix.sum_duplicates()
        (i, j), values = matrix.coords, matrix.data
        places, mirrors = (np.ravel_multi_index(pair, matrix.shape) for pair in ((i, j), (j, i)))
        _, own, other = np.intersect1d(places, mirrors, assume_unique=True, return_indices=True)
        image = header.reflect(values[other])
        for k in own[(own != other) & ~np.isclose(values[own], image, 1e-12, 0, True)][:1]:
            _name_conflict(header, source, int(i[k]) + header.first, int(j[k]) + header.first)
        off = i != j
        off[own] = False
    coords = (np.concatenate([i, j[off]]), np.concatenate([j, i[off]]))
    values = np.concatenate([values, header.reflect(values[off])])
    return scipy.sparse.coo_array((values, coords), shape=matrix.shape)


def _name_conflict(header: Header, source: Source, i: int, j: int) -> NoReturn:
    entries = _entries(_header_and_body(source)[1], header.line)
    lines = [str(number) for number, words in entries if {*map(float, words[:2])} == {i, j}]
    raise ValueError(
        f"line {' and line '.join(lines)}: the entries ({i}, {j}) and ({j}, {i}) disagree, "
        f"though the banner says {header.symmetry}. Keep one triangle, or declare it general"
    )
