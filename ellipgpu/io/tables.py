"""Vectors as plain text or CSV, from any spreadsheet's locale."""

import csv
import re
from typing import TypeAlias

import numpy as np

from ..arrays import HostArray
from .sources import Source
from .text import decode, is_number, with_plain_exponents

#: A line's number, and its cells.
Row: TypeAlias = tuple[int, list[str]]

#: A header may not begin like a number, or a mistyped first entry would vanish as one.
_STARTS_A_NUMBER = re.compile(r"""[\s"'(\[]*[-+]?([.,]?\d|(nan|inf|infinity)\b)""", re.I)
_MISSING = re.compile(r"n/?a|null|none|missing|[-?]|#.*[!?]|#n/a", re.I)
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eEdD][-+]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def read(source: Source) -> HostArray:
    """Return the numbers as rows and columns. Titles, headers and comments are passed over."""
    lines = [
        (number, line)
        for number, line in enumerate(decode(source.whole()).split("\n"), 1)
        if (line.strip(' \t,;"') or line == '""')
        and not re.match(r'\s*"?([#%](?![A-Z]+[/!?])|sep=)', line)
    ]
    # pandas and R head their row numbers with nothing, and pandas may head a column with 0.
    indexed = len(lines) > 1 and lines[0][1][0] in ",;" and lines[1][1][0] in "01"
    numeric = (k for k, (_, line) in enumerate(lines) if _STARTS_A_NUMBER.match(line.lstrip(",;")))
    first = 1 if indexed else next(numeric, None)
    if first is None:
        raise ValueError("it holds no numbers")
    while first and not indexed and _is_spoilt_data(lines[first - 1][1], below_text=first > 1):
        first -= 1
    header, lines = lines[first - 1][1] if first else None, lines[first:]
    delimiter = _delimiter(lines, header)
    rows = [(number, _cells(line, delimiter)) for number, line in lines]
    unnamed = header and delimiter and header.replace('""', "").startswith(delimiter)
    start = rows[0][1][0] == "1"
    if unnamed and all(cells[0] == str(k) for k, (_, cells) in enumerate(rows, int(start))):
        rows = [(number, cells[1:]) for number, cells in rows]  # pandas' or R's row numbers
    return _numbers(_without_empty_columns(rows), delimiter)


def _is_spoilt_data(line: str, below_text: bool) -> bool:
    """Tell a first row with a bad cell from a header, which would be dropped in silence."""
    cells = [cell.strip(' "') for cell in re.split("[,;\t]", line)]
    if line == '""' or any(_MISSING.fullmatch(cell) for cell in cells):
        return True
    return below_text and any(is_number(word) and "." in word for word in " ".join(cells).split())


def _delimiter(lines: list[tuple[int, str]], header: str | None) -> str | None:
    """Return what parts the cells; None for white space."""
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
