"""Tells the row numbers that pandas and R write from columns of data."""

import re

import numpy as np

from ..arrays import HostArray

_WHOLE = re.compile(r"\d+")
_INDEX_NAME = re.compile(
    r"(unnamed.*|index|idx|i|k|n|no\.?|#|row|node|dof|vertex|cell|point|number|(.*[ _])?id)", re.I
)


def count_up(column: HostArray) -> bool:
    """Tell whether these are 0, 1, 2, ... or 1, 2, 3, ..."""
    return len(column) > 1 and column[0] in (0, 1) and bool(np.all(np.diff(column) == 1))


def are_labels(header: list[str], rows: list[list[str]], quoted: bool) -> bool:
    """Tell whether the header says so: pandas leaves their name empty, and R leaves it out."""
    first_cells = [cells[0] for cells in rows]
    if not all(first_cells) or len(rows[0]) < 2:
        return False
    if len(header) == len(rows[0]):
        return header[0] == ""
    counted = first_cells == [str(k + 1) for k in range(len(rows))] and len(rows) > 2
    return len(header) == len(rows[0]) - 1 and (quoted or counted)


def without(numbers: HostArray, header: list[str] | None, rows: list[list[str]]) -> HostArray:
    """Drop a column that only its values and its name give away. `rows` are the first few."""
    rest = _without_first(numbers, header, rows)
    return _without_last(numbers, header, rows) if rest is numbers else rest


def _without_last(numbers: HostArray, header: list[str] | None, rows: list[list[str]]) -> HostArray:
    """No program puts them there unasked, so only a name is taken for proof."""
    bare = all(_WHOLE.fullmatch(cells[-1]) for cells in rows)
    if numbers.shape[1] < 2 or len(numbers) < 3 or not (bare and count_up(numbers[:, -1].real)):
        return numbers
    if header and len(header) == numbers.shape[1] and header[-1]:
        return numbers[:, :-1] if _INDEX_NAME.fullmatch(header[-1]) else numbers
    if _has_decimals(rows):
        raise _doubt("last")
    return numbers


def _without_first(
    numbers: HostArray, header: list[str] | None, rows: list[list[str]]
) -> HostArray:
    first = numbers[:, 0].real
    if numbers.shape[1] < 2 or not all(_WHOLE.fullmatch(cells[0]) for cells in rows):
        return numbers
    named = header and len(header) == numbers.shape[1] and _INDEX_NAME.fullmatch(header[0])
    rising = bool(np.all(np.diff(first) > 0))
    distinct = rising or len(np.unique(first)) == len(first)
    if named and distinct:
        return numbers[:, 1:]
    written_otherwise = _has_decimals(rows)
    if len(first) > 2 and count_up(first) and written_otherwise:
        return numbers[:, 1:]
    suspect = count_up(first) or (written_otherwise and (rising or (distinct and len(first) > 9)))
    if suspect and (len(first) > 2 or (written_otherwise and first[0] == 0)):
        raise _doubt("first")
    return numbers


def _has_decimals(rows: list[list[str]]) -> bool:
    return any(not _WHOLE.fullmatch(cell.lstrip("+-")) for cells in rows for cell in cells)


def _doubt(which: str) -> ValueError:
    return ValueError(
        f"its {which} column may be row numbers, or a column of b. If they are row numbers, head "
        "them 'index' or leave them out; if not, write them with a decimal point"
    )
