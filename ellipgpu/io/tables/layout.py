"""Works out from its first lines how a table is laid out: its titles, header and delimiter."""

import csv
import re
from typing import NamedTuple, TypeAlias

from ..text import is_number
from .row_numbers import RowNumbers, labels

#: A line's number, and its text.
Line: TypeAlias = tuple[int, str]

#: A header may not begin like a number, or a mistyped first entry would vanish as one.
_STARTS_A_NUMBER = re.compile(r"""[\s"'(\[]*[-+]?([.,]?\d|(nan|inf|infinity)\b)""", re.I)
_MISSING = re.compile(r"n/?a|null|none|missing|[-?]|#.*[!?]|#n/a", re.I)
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eEdD][-+]?\d+)?")
_COMMENT = re.compile(r'\s*"?([#%](?![A-Z]+[/!?])|sep=)')
#: R's `write.table` quotes its columns' names, and then each row's.
_R_TABLE = re.compile(r'"[^"]*"([ \t,;]"[^"]*")*\n"[^"]*"[ \t,;]([-+]?\d|NA|-?Inf)')


class Ambiguous(ValueError):
    """The lines so far can be read in two ways. Later ones may settle it."""


class Layout(NamedTuple):
    header: list[str] | None
    #: What parts the cells; None for white space.
    delimiter: str | None
    #: Set if each row begins with a label, which the header has given away.
    labels: RowNumbers | None = None
    #: What the caller is told, if the header could be the first row.
    guess: str | None = None


def is_content(line: str) -> bool:
    return bool(line.strip(' \t,;"') or line == '""') and not _COMMENT.match(line)


def is_text(line: str) -> bool:
    return not _STARTS_A_NUMBER.match(line.lstrip(",;"))


def find(lines: list[Line], square: bool) -> tuple[Layout, list[Line]]:
    """Return the layout, and the lines of data. A `square` table is not one column."""
    first = _first_row([line for _, line in lines])
    (number, heading), lines = lines[first - 1] if first else (0, None), lines[first:]
    delimiter = _delimiter(lines, heading, square)
    header = None if heading is None else cells(heading, delimiter)
    if not header:
        return Layout(header, delimiter), lines
    if heading and delimiter is None and heading[0] == "\t":
        header.insert(0, "")
    quoted = all(line[0] == '"' != line.rstrip()[-1] for _, line in lines)
    rows = [cells(line, delimiter) for _, line in lines]
    guess = f"line {number} is taken for a header, and left out, though it holds numbers"
    found = labels(header, rows, quoted)
    return Layout(header, delimiter, found, guess if _holds_data(header) else None), lines


def _holds_data(header: list[str]) -> bool:
    """A name may have a count in it, as "case 2". Unless told otherwise, pandas counts from 0."""
    names = [name for name in header if name]
    if all(map(is_number, names)):
        return names != [str(k) for k in range(len(names))]
    words = re.split(r"[\s=:\[(]+", " ".join(names))
    begins_a_list = any(re.search(r"\[\s*[-+]?\d", name) and "]" not in name for name in names)
    return begins_a_list or any(is_number(word) and "." in word for word in words)


def _first_row(lines: list[str]) -> int:
    # pandas and R head their row labels with nothing, and pandas may head its columns with numbers.
    unnamed = [bool(re.match(r'(""|)[,;\t]', line)) for line in lines[:2]]
    numbered = len(lines) > 1 and re.fullmatch(r'[\d",;\t]*|.*[A-DF-Za-df-z].*', lines[0])
    if (unnamed == [True, False] and numbered) or _R_TABLE.match("\n".join(lines[:2])):
        return 1
    numeric = (k for k, line in enumerate(lines) if not is_text(line))
    if (first := next(numeric, None)) is None:
        raise ValueError("it holds no numbers")
    while first and _is_spoilt_data(lines[first - 1], below_text=first > 1):
        first -= 1
    return first


def _is_spoilt_data(line: str, below_text: bool) -> bool:
    """Tell a first row with a bad cell from a header, which would be dropped in silence."""
    parts = [cell.strip(' "') for cell in re.split("[,;\t]", line)]
    if line == '""' or any(_MISSING.fullmatch(cell) for cell in parts):
        return True
    return below_text and any(is_number(word) and "." in word for word in " ".join(parts).split())


def _delimiter(lines: list[Line], header: str | None, square: bool) -> str | None:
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
        return "," if len(cells(header, ",")) > 1 else None
    if all(commas) and not any(" " in line for line in bare):
        if square:
            return ","
        number, line = lines[0]
        raise Ambiguous(
            f"line {number}: {line.strip()!r} may be two columns, or one number with a decimal "
            "comma. Add a header line, or write decimals with a point"
        )
    return None


def _gaps(lines: list[str]) -> bool:
    """Tell whether tabs leave some cells empty, so that they are not mere white space."""
    return len({len(line.split()) for line in lines}) > 1


def cells(line: str, delimiter: str | None) -> list[str]:
    line = line.strip(" ").removeprefix("[").removesuffix("]")
    if delimiter is None:
        # Quotes keep a name's words together, unless a spreadsheet has put them round a whole row.
        in_one = line.count('"') == 2 and line.startswith('"') and line.endswith('"')
        words = line.split() if in_one or '"' not in line else re.findall(r'"[^"]*"|\S+', line)
        return [word.strip("\"'") for word in words]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"it is not valid CSV ({error})") from None
    return [cell.strip() for cell in parts]
