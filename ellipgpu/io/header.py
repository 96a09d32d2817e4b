"""The banner and the size line of a Matrix Market file."""

import re
from typing import NamedTuple

from ..arrays import HostArray
from .limits import require_entries, require_memory

#: The size line must come within so many characters.
LONGEST = 10_000_000
_BANNER = re.compile(r"^[^\S\n]*%+[^\S\n]*matrix[^\S\n]*market\b(.*)", re.I | re.M)
_SIZE_LINE = re.compile(r"^[^\S\n]*([^%#\s][^%#\n]*)", re.M)
#: The numbers in an entry's value. An integer file that holds fractions is taken at its numbers.
_FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "hermitian", "skew-symmetric")


class Header(NamedTuple):
    vector: bool
    sparse: bool
    field: str
    symmetry: str
    shape: tuple[int, int] = (0, 0)
    #: The entries stored, if the file says.
    entries: int | None = None
    #: The number of the size line, and of the first row.
    line: int = 0
    first: int = 1

    @property
    def values(self) -> int:
        return _FIELDS[self.field]

    @property
    def width(self) -> int:
        """The words of an entry, once a vector's has been given a column."""
        return self.values + 2 * self.sparse

    def reflect(self, values: HostArray) -> HostArray:
        if self.symmetry == "symmetric":
            return values
        return values.conj() if self.symmetry == "hermitian" else -values


def has_banner(text: str) -> bool:
    return any(map(_BANNER.match, text.split("\n", 50)[:50]))


def plain_index(word: str) -> str:
    """Write 1.2e+01 as 12, if it has digits enough to be that number and no other."""
    if not (match := re.fullmatch(r"\+?([0-9]+)\.?([0-9]*)(?:[eE]\+?([0-9]{1,2}))?", word)):
        return word
    whole, fraction, exponent = match[1], match[2], int(match[3] or 0)
    if exponent > len(fraction) or fraction[exponent:].strip("0"):
        return word
    return str(int(whole + fraction[:exponent]))


def parse_header(text: str, size: int | None, *, whole: bool) -> Header | None:
    """Parse the top of a file of `size` bytes. Return None if more than `text` is needed."""
    text = text if whole else text[: text.rfind("\n") + 1]
    sizes = _SIZE_LINE.search(text)
    header = None
    if banner := _BANNER.search(text, 0, sizes.start() if sizes else len(text)):
        header = _banner(banner[1].lower().split(), _line_of(banner))
    if sizes:
        return _sized(header, sizes[1].split(), _line_of(sizes), size)
    if len(text) > LONGEST:
        raise ValueError(f"there is no size line in its first {LONGEST:,} characters")
    if whole:
        raise ValueError("it is truncated: there is no size line")
    return None


def _line_of(match: re.Match[str]) -> int:
    return match.string.count("\n", 0, match.start()) + 1


def _banner(words: list[str], number: int) -> Header:
    choices = (("matrix", "vector"), ("coordinate", "array"), tuple(_FIELDS), _SYMMETRIES)
    for k, known in enumerate(choices):
        if k >= len(words) or words[k] not in known:
            found = repr(words[k]) if k < len(words) else "nothing"
            raise ValueError(f"line {number}: the banner has {found} for one of {', '.join(known)}")
    header = Header(words[0] == "vector", words[1] == "coordinate", words[2], words[3])
    if not header.sparse and not header.values:
        raise ValueError(f"line {number}: an array cannot be a pattern")
    return header


def _sized(header: Header | None, words: list[str], number: int, size: int | None) -> Header:
    sizes = [int(word) for word in map(plain_index, words) if re.fullmatch(r"\+?[0-9]{1,30}", word)]
    if header is None:
        if not len(words) == len(sizes) == 3:
            raise ValueError(
                f"line {number}: there is no %%MatrixMarket banner, and this is no size line"
            )
        header = Header(False, True, "real", "unknown")
    if header.vector:
        sizes.insert(1, 1)
    if len(sizes) != len(words) + header.vector or not 2 <= len(sizes) <= 2 + header.sparse:
        raise ValueError(f"line {number}: {' '.join(words)[:60]!r} is not a size line")
    rows, columns, *declared = sizes
    count: int | None = declared[0] if declared else None
    if header.symmetry in _SYMMETRIES[1:] and rows != columns:
        raise ValueError(f"line {number}: a {header.symmetry} matrix cannot be {rows} × {columns}")
    if not header.sparse:
        triangle = rows * (rows + (-1 if header.symmetry == "skew-symmetric" else 1)) // 2
        count = rows * columns if header.symmetry == "general" else triangle
    width = header.values + header.sparse * (2 - header.vector)
    if size is not None and 2 * width * (count or 0) > size:
        raise ValueError(
            f"line {number} declares {count:,} entries, more than its {size:,} bytes can hold. "
            "The file is truncated, or its header is wrong"
        )
    entries = (count or 0) if header.sparse else rows * columns
    try:
        require_memory(8 * (max(rows, columns) + entries * (header.sparse + max(1, header.values))))
        if count is not None:
            require_entries((rows, columns), entries)
    except ValueError as error:
        raise ValueError(f"line {number} declares too large a matrix: {error}") from None
    return header._replace(shape=(rows, columns), entries=count, line=number)
