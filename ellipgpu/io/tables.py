"""Numbers as plain text or CSV, from any spreadsheet's locale.

A table is read a block of lines at a time, so it takes little more memory than its numbers. NumPy
reads a regular block. We read any other, and name what is wrong with it.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np

from ..arrays import HostArray
from . import layout, row_numbers
from .layout import Ambiguous, Layout, Line
from .limits import require_memory
from .sources import Source
from .text import is_number, pieces, with_plain_exponents

#: At least so many lines show how a table is laid out; and so many, if those leave a doubt.
SAMPLE, LONG_SAMPLE = 50, 100_000
#: The characters in a block, which is made up to whole lines.
BLOCK = 2**14
#: A line's number, and its cells.
Row: TypeAlias = tuple[int, list[str]]

_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_AXIS = re.compile(r"(?<![a-z])[xyz](?![a-z])|(?<=coord)[xyz]|[xyz](?=coord)")


class Table(NamedTuple):
    #: Without titles, the header, comments, margins, and row labels that the header gives away.
    numbers: HostArray
    layout: Layout
    #: One for each column, if the header or a comment above the first row has them.
    names: list[str] | None
    #: The first rows as they are written.
    cells: list[list[str]]


def read_columns(source: Source) -> HostArray:
    table = read(source)
    return _without_row_numbers(table, only_by_name=table.layout.labelled)


def read_coordinates(source: Source) -> HostArray:
    """Columns that are headed x, y and z are put in that order."""
    table = read(source)
    matches = [_AXIS.search(name.lower()) for name in table.names or ()]
    axes = {k: match[0] for k, match in enumerate(matches) if match}
    table.numbers[:, list(axes)] = table.numbers[:, sorted(axes, key=axes.__getitem__)]
    return _without_row_numbers(table, only_by_name=table.layout.labelled or 0 in axes)


def _without_row_numbers(table: Table, *, only_by_name: bool) -> HostArray:
    numbers, _, names, cells = table
    if numbers.shape[1] < 2:
        return numbers
    if (column := row_numbers.named_column(numbers, names, cells)) is not None:
        return np.delete(numbers, column, axis=1)
    return numbers if only_by_name else row_numbers.without_unnamed(numbers, names, cells)


def read(source: Source, *, square: bool = False) -> Table:
    with suppress(Ambiguous):
        return _read(source, square, SAMPLE)
    return _read(source, square, LONG_SAMPLE)


def _read(source: Source, square: bool, sampled: int) -> Table:
    blocks, top = _blocks(source), ""
    sample: list[Line] = []
    for number, text in blocks:
        top = text if number == 1 else top
        sample += _lines(number, text)
        if len(sample) >= sampled:
            break
    found, lines = layout.find(sample, square)
    parser = _Parser(found, lines[0])
    rows = parser.rows(lines)
    parts = [parser.numbers(rows), *(parser.block(number, text) for number, text in blocks)]
    require_memory(sum(part.nbytes for part in parts))
    names = _names(found, top.split("\n")[: lines[0][0] - 1], len(rows[0][1]))
    return Table(np.concatenate(parts), found, names, [cells for _, cells in rows[:SAMPLE]])


def _blocks(source: Source) -> Iterator[tuple[int, str]]:
    """Yield whole lines, with the number of the first."""
    number = 1
    for text in pieces(source.stream):
        start = 0
        while start < len(text):
            end = text.find("\n", start + BLOCK) + 1 or len(text)
            if not (block := text[start:end]).isspace():
                yield number, block
            number, start = number + block.count("\n"), end


def _lines(first: int, text: str) -> list[Line]:
    return [line for line in enumerate(text.split("\n"), first) if layout.is_content(line[1])]


def _names(found: Layout, above: list[str], width: int) -> list[str] | None:
    """NumPy's `savetxt` writes a header as a comment."""
    names = [name for name in found.header or () if name]
    if found.header is None and above:
        names = re.findall(r"[^\s,;#%]+", above[-1])
        if not all(name[0].isalpha() for name in names):
            return None
    return names if len(names) == width else None


class _Parser:
    """Reads the rows of one table, and holds each against those that came before."""

    def __init__(self, found: Layout, first: Line) -> None:
        self._delimiter, self._labelled = found.delimiter, found.labelled
        self._first = self._row(first)
        self._width = len(_without_empty_columns([self._first])[0][1])
        #: The first cell that has a decimal point, with its line; and whether one had a comma.
        self._point: tuple[int, str] | None = None
        self._commas = False

    def block(self, number: int, text: str) -> HostArray:
        may_be_regular = "#" not in text and "%" not in text and (self._point or "." not in text)
        if may_be_regular:
            with suppress(ValueError):
                return self._by_numpy(text)
        return self.numbers(self.rows(_lines(number, text)))

    def _by_numpy(self, text: str) -> HostArray:
        if self._commas and self._delimiter != ",":
            text = text.replace(",", ".")
        numbers = np.loadtxt(
            text.split("\n"),
            delimiter=self._delimiter,
            comments=None,
            quotechar='"',
            converters={0: len} if self._labelled else None,
            ndmin=2,
        )
        if numbers.shape[1] != self._labelled + self._width:
            raise ValueError("its rows are not as long as the first")
        return numbers[:, int(self._labelled) :]

    def _row(self, line: Line) -> Row:
        return line[0], layout.cells(line[1], self._delimiter)[self._labelled :]

    def rows(self, lines: list[Line]) -> list[Row]:
        return _without_empty_columns([self._first, *map(self._row, lines)])[1:]

    def numbers(self, rows: list[Row]) -> HostArray:
        cells = [(number, cell) for number, row in rows for cell in row]
        self._check_separators(cells)
        numbers = np.array([_number(cell, number) for number, cell in cells])
        return numbers.reshape(len(rows), self._width)

    def _check_separators(self, cells: list[tuple[int, str]]) -> None:
        commas = [pair for pair in cells if "," in pair[1]]
        self._point = self._point or next((pair for pair in cells if "." in pair[1]), None)
        if self._point and (commas or self._commas):
            raise ValueError(_may_part_thousands(*self._point))
        are_the_first = commas and not self._commas and self._delimiter != ";"
        if are_the_first and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in commas):
            raise Ambiguous(_may_part_thousands(*commas[0]))
        self._commas |= bool(commas)


def _may_part_thousands(line: int, cell: str) -> str:
    return (
        f"line {line}: {cell!r} is ambiguous, since the file's commas or points may part "
        "thousands. Write decimals with a point, and no thousands separators"
    )


def _without_empty_columns(rows: list[Row]) -> list[Row]:
    """Drop the margins that a spreadsheet leaves, and refuse ragged rows."""
    used = {k for _, cells in rows for k, cell in enumerate(cells) if cell}
    left, right = min(used, default=0), max(used, default=0) + 1
    width = len(rows[0][1][left:right])
    for number, cells in rows:
        if len(cells[left:right]) != width:
            found = len(cells[left:right])
            raise ValueError(
                f"line {number} has {found} value(s), but line {rows[0][0]} has {width}"
            )
    return [(number, cells[left:right]) for number, cells in rows]


def _number(cell: str, line: int) -> float | complex:
    word = cell.replace(",", ".")
    if is_number(word) or is_number(word := with_plain_exponents(word)):
        return float(word)
    if re.fullmatch(r"\(?[-+.\deE]*[\d.][ij]\)?", word):
        try:
            return complex(word.replace("i", "j"))
        except ValueError:
            pass
    raise ValueError(
        f"line {line}: " + (f"{cell!r} is not a number" if cell else "a cell is empty")
    )
