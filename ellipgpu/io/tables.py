"""Numbers as plain text or CSV, from any spreadsheet's locale."""

import csv
import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np

from ..arrays import HostArray
from . import row_numbers
from .sources import Source
from .text import decode, head, is_number, pieces, with_plain_exponents

#: The first so many lines show how a long file is laid out.
SAMPLE = 50
#: A line's number, and its cells.
Row: TypeAlias = tuple[int, list[str]]

#: A header may not begin like a number, or a mistyped first entry would vanish as one.
_STARTS_A_NUMBER = re.compile(r"""[\s"'(\[]*[-+]?([.,]?\d|(nan|inf|infinity)\b)""", re.I)
_MISSING = re.compile(r"n/?a|null|none|missing|[-?]|#.*[!?]|#n/a", re.I)
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eEdD][-+]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class Table(NamedTuple):
    #: Without titles, the header, comments, margins, and row labels that the header gives away.
    numbers: HostArray
    header: list[str] | None
    #: The first rows as they are written.
    cells: list[list[str]]
    #: The number of the first row's line, what parts its cells, and whether it has a label.
    line: int
    delimiter: str | None
    labelled: bool


def read_columns(source: Source) -> HostArray:
    table = read(source)
    if table.labelled:
        return table.numbers
    return row_numbers.without(table.numbers, table.header, table.cells)


def read(source: Source, *, square: bool = False) -> Table:
    """NumPy reads a long, regular file. We read any other, and name what is wrong with it."""
    lines = head(source.start).split("\n")[:-1][:SAMPLE]
    if len(lines) == SAMPLE or (len(source.start) == 2**16 and len(lines) > 2):
        with suppress(ValueError):
            return _by_numpy(source, _parse(lines, square))
    return _parse(decode(source.whole()).split("\n"), square)


def _by_numpy(source: Source, sample: Table) -> Table:
    decimal_commas = any("," in cell for cells in sample.cells for cell in cells)

    def texts() -> Iterator[list[str]]:
        for text in pieces(source.stream):
            if decimal_commas and ("." in text or sample.delimiter == ","):
                raise ValueError("commas and points")
            yield (text.replace(",", ".") if decimal_commas else text).splitlines()

    lines = itertools.islice(itertools.chain.from_iterable(texts()), sample.line - 1, None)
    numbers = np.loadtxt(lines, delimiter=sample.delimiter, comments=None, quotechar='"', ndmin=2)
    numbers = np.ascontiguousarray(numbers[:, int(sample.labelled) :])
    if not np.array_equal(numbers[: len(sample.numbers)], sample.numbers, equal_nan=True):
        raise ValueError("NumPy reads it otherwise")
    return sample._replace(numbers=numbers)


def _parse(text: list[str], square: bool) -> Table:
    lines = [
        (number, line)
        for number, line in enumerate(text, 1)
        if (line.strip(' \t,;"') or line == '""')
        and not re.match(r'\s*"?([#%](?![A-Z]+[/!?])|sep=)', line)
    ]
    first = _first_row([line for _, line in lines])
    heading, lines = lines[first - 1][1] if first else None, lines[first:]
    delimiter = _delimiter(lines, heading, square)
    rows = [(number, _cells(line, delimiter)) for number, line in lines]
    header = None if heading is None else _cells(heading, delimiter)
    if heading and header and delimiter is None and heading[0] == "\t":
        header.insert(0, "")
    quoted = all(line[0] == '"' != line.rstrip()[-1] for _, line in lines)
    labelled = bool(header and row_numbers.are_labels(header, [row for _, row in rows], quoted))
    rows = _without_empty_columns([(number, cells[labelled:]) for number, cells in rows])
    cells = [cells for _, cells in rows[:SAMPLE]]
    return Table(_numbers(rows, delimiter), header, cells, rows[0][0], delimiter, labelled)


def _first_row(lines: list[str]) -> int:
    # pandas and R head their row labels with nothing, and pandas may head its columns with numbers.
    unnamed = [bool(re.match(r'(""|)[,;\t]', line)) for line in lines[:2]]
    numbered = len(lines) > 1 and re.fullmatch(r'[\d",;\t]*|.*[A-DF-Za-df-z].*', lines[0])
    if unnamed == [True, False] and numbered:
        return 1
    numeric = (k for k, line in enumerate(lines) if _STARTS_A_NUMBER.match(line.lstrip(",;")))
    if (first := next(numeric, None)) is None:
        raise ValueError("it holds no numbers")
    while first and _is_spoilt_data(lines[first - 1], below_text=first > 1):
        first -= 1
    return first


def _is_spoilt_data(line: str, below_text: bool) -> bool:
    """Tell a first row with a bad cell from a header, which would be dropped in silence."""
    cells = [cell.strip(' "') for cell in re.split("[,;\t]", line)]
    if line == '""' or any(_MISSING.fullmatch(cell) for cell in cells):
        return True
    return below_text and any(is_number(word) and "." in word for word in " ".join(cells).split())


def _delimiter(lines: list[tuple[int, str]], header: str | None, square: bool) -> str | None:
    """Return what parts the cells; None for white space. A `square` table is not one column."""
    bare = [re.sub(r'"[^"]*"', "0", line).strip(" ") for _, line in lines]
    for delimiter in ";\t":
        if any(delimiter in line for line in bare):
            return delimiter if delimiter == ";" or '"' in lines[0][1] or _gaps(bare) else None
    commas = ["," in line for line in bare]
    if not any(commas):
        return None
    if not all(_DECIMAL_COMMA.fullmatch(word) for line in bare for word in line.split()):
        return ","
    # Every comma could be a decimal one.
    if header is not None:
        return "," if len(_cells(header, ",")) > 1 else None
    if all(commas) and not any(" " in line for line in bare):
        if square:
            return ","
        number, line = lines[0]
        raise ValueError(
            f"line {number}: {line.strip()!r} may be two columns, or one number with a decimal "
            "comma. Add a header line, or write decimals with a point"
        )
    return None


def _gaps(lines: list[str]) -> bool:
    """Tell whether tabs leave some cells empty, so that they are not mere white space."""
    return len({len(line.split()) for line in lines}) > 1


def _cells(line: str, delimiter: str | None) -> list[str]:
    line = line.strip(" ").removeprefix("[").removesuffix("]")
    if delimiter is None:
        return [word.strip("\"'") for word in line.split()]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"it is not valid CSV ({error})") from None
    return [cell.strip() for cell in cells]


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


def _numbers(rows: list[Row], delimiter: str | None) -> HostArray:
    commas = [(number, cell) for number, cells in rows for cell in cells if "," in cell]
    if commas:
        points = [(number, cell) for number, cells in rows for cell in cells if "." in cell]
        doubtful = delimiter != ";" and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in commas)
        for number, cell in points[:1] + commas[:doubtful]:
            raise ValueError(
                f"line {number}: {cell!r} is ambiguous, since the file's commas or points may part "
                "thousands. Write decimals with a point, and no thousands separators"
            )
    return np.array([[_number(cell, number) for cell in cells] for number, cells in rows])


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
