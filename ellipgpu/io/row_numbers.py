"""Tells the row numbers that pandas and R write from columns of data."""

import re

import numpy as np

from ..arrays import HostArray

_WHOLE = re.compile(r"\d+")
_INDEX_NAME = re.compile(
    r"unnamed.*|index|idx|i|k|n|no\.?|#|number|(.*[ _]|[gn])?id"
    r"|(row|node|dof|vertex|cell|point)[ _]?(id|index|number|no\.?|label|tag)?",
    re.I,
)
#: A whole number that was written as data on purpose.
_AS_DATA = re.compile(r"\d+[.,]0?")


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


def without_unnamed(
    numbers: HostArray, names: list[str] | None, rows: list[list[str]]
) -> HostArray:
    """Drop a column that only its values give away. `rows` are the first few, as written."""
    if _first_counts_rows(numbers[:, 0].real, rows):
        return numbers[:, 1:]
    # No program puts them last unasked, so only a name is taken for proof.
    last_counts = len(numbers) > 2 and _is_bare(rows, -1) and count_up(numbers[:, -1].real)
    if last_counts and not names and _has_decimals(rows):
        raise _doubt("last")
    return numbers


def named_column(numbers: HostArray, names: list[str] | None, rows: list[list[str]]) -> int | None:
    """Return the first or the last column, if it is headed as row numbers and can be dropped."""
    for k, name in ((0, names[0]), (-1, names[-1])) if names else ():
        column = numbers[:, k].real
        if not _INDEX_NAME.fullmatch(name) or np.any(column != np.abs(column).round()):
            continue
        if len(name) == 1 and (k == -1 or not _is_bare(rows, k)) and not count_up(column):
            continue  # k may be a stiffness
        distinct = np.unique(column)
        if np.array_equal(column, distinct):
            return k
        if len(distinct) == len(column) and count_up(distinct):
            raise ValueError(f"its rows are not in the order of the column {name!r}. Sort them")
        if _is_bare(rows, k):
            if len(distinct) < len(column):
                raise ValueError(f"its column {name!r} repeats a number. Give one row to each")
            return k  # labels, which say nothing of the order
    return None


def _first_counts_rows(first: HostArray, rows: list[list[str]]) -> bool:
    counts = len(first) > 2 and count_up(first)
    if not _is_bare(rows, 0):
        # `save -ascii` and `savetxt` write row numbers as they write any others.
        if counts and not all(_AS_DATA.fullmatch(cells[0]) for cells in rows):
            raise _doubt("first")
        return False
    written_otherwise = _has_decimals(rows)
    if counts and written_otherwise:
        return True
    rising = bool(np.all(np.diff(first) > 0))
    distinct = rising or len(np.unique(first)) == len(first)
    suspect = count_up(first) or (written_otherwise and (rising or (distinct and len(first) > 9)))
    if suspect and (len(first) > 2 or (written_otherwise and first[0] == 0)):
        raise _doubt("first")
    return False


def _is_bare(rows: list[list[str]], column: int) -> bool:
    """Tell whether it is written in digits alone."""
    return all(_WHOLE.fullmatch(cells[column]) for cells in rows)


def _has_decimals(rows: list[list[str]]) -> bool:
    return any(not _WHOLE.fullmatch(cell.lstrip("+-")) for cells in rows for cell in cells)


def _doubt(which: str) -> ValueError:
    return ValueError(
        f"its {which} column may be row numbers, or data. If they are row numbers, head them "
        "'index' or leave them out; if not, write them as 1.0, 2.0 and so on, or use .npy"
    )
