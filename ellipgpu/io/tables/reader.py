"""Numbers as plain text or CSV, from any spreadsheet's locale.

A table is read a block of lines at a time, so it takes little more memory than its numbers. NumPy
reads a regular block. We read any other, and name what is wrong with it.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np

from ...arrays import HostArray
from ..limits import require_memory
from ..sources import Source
from ..text import is_number, pieces, with_plain_exponents
from . import layout, row_numbers
from .layout import Ambiguous, Layout, Line
from .row_numbers import Names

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
    #: From the header, or from a comment above the first row.
    names: Names | None
    #: The first rows as they are written.
    cells: list[list[str]]


def read_columns(source: Source) -> HostArray:
    table = read(source)
    has_a_row_too_many = len(table.numbers) - 1 == source.fit.rows
    if has_a_row_too_many and not table.layout.header and row_numbers.heads_columns(table.cells):
        source.guesses.append("its first row is taken for pandas' numbers for the columns")
        table = table._replace(numbers=table.numbers[1:], cells=table.cells[1:])
    return _without_row_numbers(source, table, first_is_data=False)


def read_coordinates(source: Source) -> HostArray:
    """Columns that are headed x, y and z are put in that order."""
    table = read(source)
    matches = [_AXIS.search(name.lower()) for name in table.names.words] if table.names else []
    axes = {k: match[0] for k, match in enumerate(matches) if match}
    table.numbers[:, list(axes)] = table.numbers[:, sorted(axes, key=axes.__getitem__)]
    return _without_row_numbers(source, table, first_is_data=0 in axes)


def _without_row_numbers(source: Source, table: Table, *, first_is_data: bool) -> HostArray:
    numbers, labels, names, cells = table.numbers, table.layout.labels, table.names, table.cells
    fits = numbers.size == source.fit.numbers
    if labels and labels.guess and not fits:
        source.guesses.append(labels.guess)
    if numbers.shape[1] < 2 or (fits and not row_numbers.has_clear_name(names)):
        return numbers
    has_one_too_many = numbers.size - len(numbers) == source.fit.numbers
    found = row_numbers.by_name(numbers, names, cells) if names else None
    if not (found or fits or labels or first_is_data):
        found = row_numbers.by_size(numbers) if has_one_too_many else None
        found = found or row_numbers.by_values(numbers, cells, has_names=names is not None)
    if not found:
        return numbers
    if found.guess and not has_one_too_many:
        source.guesses.append(found.guess)
    return numbers[:, :-1] if found.column else numbers[:, 1:]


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
    if _is_one_long_row(sample):
        return _read_long_row(source, sample, square)
    found, lines = layout.find(sample, square)
    parser = _Parser(found, lines[0])
    rows = parser.rows(lines)
    parts = [parser.numbers(rows), *(parser.block(number, text) for number, text in blocks)]
    require_memory(sum(part.nbytes for part in parts))
    names = _names(found, top.split("\n")[: lines[0][0] - 1], len(rows[0][1]))
    source.guesses += [found.guess] if found.guess else []
    return Table(np.concatenate(parts), found, names, [cells for _, cells in rows[:SAMPLE]])


def _is_one_long_row(sample: list[Line]) -> bool:
    """Tell whether the whole table is its last line, so that the lines above can only be titles."""
    if not 0 < len(sample) < SAMPLE or len(row := sample[-1][1]) <= BLOCK or '"' in row:
        return False
    # A header with a name for each cell would be longer.
    return all(len(line) < BLOCK // 32 and layout.is_text(line) for _, line in sample[:-1])


def _read_long_row(source: Source, sample: list[Line], square: bool) -> Table:
    """Its cells as strings would take twenty times the memory of its numbers."""
    *titles, (number, row) = sample
    start = next(_stretches(row, ";" if ";" in row else " \t,"))
    found, lines = layout.find([*titles, (number, start)], square)
    parser = _Parser(found, lines[0])
    parts = [parser.stretch(number, text) for text in _stretches(row, found.delimiter or " \t")]
    source.guesses += [found.guess] if found.guess else []
    return Table(np.concatenate(parts)[None], found, None, [layout.cells(start, found.delimiter)])


def _stretches(row: str, delimiters: str) -> Iterator[str]:
    """Cut a row between its cells, and leave out its margins."""
    delimiter, margin = re.compile(f"[{delimiters}]"), f" {delimiters}"
    start, end = 0, len(row)
    while start < end and row[start] in margin:
        start += 1
    while end > start and row[end - 1] in margin:
        end -= 1
    while cut := delimiter.search(row, start + BLOCK, end):
        yield row[start : cut.start()]
        start = cut.end()
    yield row[start:end]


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


def _names(found: Layout, above: list[str], width: int) -> Names | None:
    """NumPy's `savetxt` writes a header as a comment."""
    if found.header is not None:
        words = [name for name in found.header if name]
        names = Names(words, "cells" if found.delimiter else "a line")
    else:
        names = Names(re.findall(r"[^\s,;#%]+", above[-1] if above else ""), "a comment")
        if not all(word[0].isalpha() for word in names.words):
            return None
    return names if len(names.words) == width else None


class _Parser:
    """Reads the rows of one table, and holds each against those that came before."""

    def __init__(self, found: Layout, first: Line) -> None:
        self._delimiter, self._labelled = found.delimiter, found.labels is not None
        self._first = self._row(first)
        self._width = len(_without_empty_columns([self._first])[0][1])
        #: The first cell that has a decimal point, with its line; and whether one had a comma.
        self._point: tuple[int, str] | None = None
        self._commas = False

    def block(self, number: int, text: str) -> HostArray:
        numbers = self._by_numpy(text)
        if numbers is not None and numbers.shape[1] == self._width:
            return numbers
        return self.numbers(self.rows(_lines(number, text)))

    def stretch(self, number: int, text: str) -> HostArray:
        """Read some of the cells of one row."""
        if (numbers := self._by_numpy(text)) is not None:
            return numbers.ravel()
        return self._by_cells([(number, cell) for cell in layout.cells(text, self._delimiter)])

    def _by_numpy(self, text: str) -> HostArray | None:
        """Return None unless the text is regular."""
        if "#" in text or "%" in text or ("." in text and not self._point) or text.isspace():
            return None
        if self._commas and self._delimiter != ",":
            text = text.replace(",", ".")
        try:
            numbers = np.loadtxt(
                text.split("\n"),
                delimiter=self._delimiter,
                comments=None,
                quotechar='"',
                converters={0: len} if self._labelled else None,
                ndmin=2,
            )
        except ValueError:
            return None
        return numbers[:, int(self._labelled) :]

    def _row(self, line: Line) -> Row:
        return line[0], layout.cells(line[1], self._delimiter)[self._labelled :]

    def rows(self, lines: list[Line]) -> list[Row]:
        return _without_empty_columns([self._first, *map(self._row, lines)])[1:]

    def numbers(self, rows: list[Row]) -> HostArray:
        cells = [(number, cell) for number, row in rows for cell in row]
        return self._by_cells(cells).reshape(len(rows), self._width)

    def _by_cells(self, cells: list[tuple[int, str]]) -> HostArray:
        self._check_separators(cells)
        return np.array([_number(cell, number) for number, cell in cells])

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
