"""Tells the row numbers that many programs write from columns of data."""

import re
from typing import Literal, NamedTuple

import numpy as np

from ...arrays import HostArray
from ..text import is_number
from .foreign import not_read

_WHOLE = re.compile(r"\d+")
#: Names that row numbers have and data hardly does, and names that either may have.
_CLEAR_NAME = re.compile(
    r"unnamed.*|index|idx|(.*[ _]|[gn])?id|row|node|dof"
    r"|(row|node|dof|vertex|cell|point)[ _]?(id|index|number|no\.?|label|tag)",
    re.I,
)
_VAGUE_NAME = re.compile(r"i|k|n|no\.?|#|number|vertex|cell|point", re.I)
#: A whole number that was written as data on purpose.
_AS_DATA = re.compile(r"\d+[.,]0?")
#: A node has at most so many degrees of freedom.
COMPONENTS = 6


class Names(NamedTuple):
    """One for each column. Unless they stand in cells, they may be the words of a title."""

    words: list[str]
    stand_in: Literal["cells", "a line", "a comment"]


class RowNumbers(NamedTuple):
    #: 0 or -1.
    column: int
    #: What the caller is told, unless the file leaves no doubt.
    guess: str | None = None


def count_up(column: HostArray) -> bool:
    """Tell whether these are 0, 1, 2, ... or 1, 2, 3, ..."""
    return len(column) > 1 and column[0] in (0, 1) and bool(np.all(np.diff(column) == 1))


def labels(header: list[str], rows: list[list[str]], quoted: bool) -> RowNumbers | None:
    """Find row labels by the header: pandas leaves their name empty, and R leaves it out."""
    first_cells = [cells[0] for cells in rows]
    if not all(first_cells) or len(rows[0]) < 2:
        return None
    if len(header) == len(rows[0]) and header[0] == "":
        rising = _is_bare(rows, 0) and _rises(np.array(first_cells, float))
        is_sure = rising or quoted or not all(is_number(c.replace(",", ".")) for c in first_cells)
    elif len(header) == len(rows[0]) - 1:
        counted = first_cells == [str(k + 1) for k in range(len(rows))] and len(rows) > 2
        if not (is_sure := quoted) and not counted:
            return None
    else:
        return None
    return RowNumbers(0, None if is_sure else _guess(0, "give each column a name"))


def heads_columns(rows: list[list[str]]) -> bool:
    """pandas heads unnamed columns 0, 1, 2, ..., and never writes a float in digits alone."""
    first, *others = rows
    is_numbered = first == [str(k) for k in range(len(first))]
    return is_numbered and not any(_WHOLE.fullmatch(cell) for cells in others for cell in cells)


def has_clear_name(names: Names | None) -> bool:
    return names is not None and any(_CLEAR_NAME.fullmatch(names.words[k]) for k in (0, -1))


def by_name(numbers: HostArray, names: Names, rows: list[list[str]]) -> RowNumbers | None:
    """Look at the first and the last column. `rows` are the first few, as they are written."""
    return _named(numbers, names, rows, 0) or _named(numbers, names, rows, -1)


def _named(numbers: HostArray, names: Names, rows: list[list[str]], k: int) -> RowNumbers | None:
    name, column = names.words[k], numbers[:, k].real
    is_clear, is_vague = bool(_CLEAR_NAME.fullmatch(name)), bool(_VAGUE_NAME.fullmatch(name))
    if not (is_clear or is_vague) or np.any(column != np.abs(column).round()):
        return None
    if len(name) == 1 and (k == -1 or not _is_bare(rows, k)) and not count_up(column):
        return None  # k may be a stiffness
    distinct = np.unique(column)
    repeats, rises = len(distinct) < len(column), _rises(column)
    counts = count_up(distinct) and not repeats
    like_labels = rises or (not repeats and _is_bare(rows, k) and _has_decimals(rows))
    # "point loads" is more likely a title than a header, unless the numbers bear it out.
    if names.stand_in == "a comment" and not (counts or (is_clear and like_labels)):
        return None
    if names.stand_in == "a line" and not (is_clear or counts or like_labels):
        return None
    if counts and not rises:
        raise ValueError(f"its rows are not in the order of the column {name!r}. Sort them")
    if not (rises or _is_bare(rows, k)):
        return None
    if repeats:
        raise ValueError(f"its column {name!r} repeats a number. Give one row to each")
    signs = is_clear + counts + (names.stand_in == "cells")
    return RowNumbers(k, None if signs >= 2 else _guess(k, f"give it another name than {name!r}"))


def by_values(numbers: HostArray, rows: list[list[str]], has_names: bool) -> RowNumbers | None:
    first, beside_decimals = numbers[:, 0].real, _has_decimals(rows)
    counts = len(first) > 2 and count_up(first)
    if not _is_bare(rows, 0):
        # `save -ascii` and `savetxt` write row numbers as they write any others.
        if counts and not all(_AS_DATA.fullmatch(cells[0]) for cells in rows):
            raise _doubt("first")
    elif counts and beside_decimals:
        return RowNumbers(0, _guess(0, "write it as 1.0, 2.0 and so on"))
    elif _may_be_labels(first, beside_decimals):
        raise _doubt("first")
    elif beside_decimals and _go_by_nodes(numbers.real, rows):
        raise not_read(
            "its three columns seem to be a node, a degree of freedom and a value, as Abaqus "
            "writes loads"
        )
    # No program puts them last unasked, so only a name is taken for proof.
    last_counts = len(numbers) > 2 and _is_bare(rows, -1) and count_up(numbers[:, -1].real)
    if last_counts and beside_decimals and not has_names:
        raise _doubt("last")
    return None


def by_size(numbers: HostArray) -> RowNumbers | None:
    """Find them in a table that is known to have one column too many."""
    first, last = numbers[:, 0].real, numbers[:, -1].real
    if count_up(first):
        return RowNumbers(0)
    if count_up(last):
        return RowNumbers(-1)
    return RowNumbers(0) if _rises(first) and np.all(first == np.abs(first).round()) else None


def _may_be_labels(column: HostArray, beside_decimals: bool) -> bool:
    rises = _rises(column)
    distinct = rises or len(np.unique(column)) == len(column)
    suspect = count_up(column) or (beside_decimals and (rises or (distinct and len(column) > 9)))
    return suspect and (len(column) > 2 or (beside_decimals and column[0] == 0))


def _go_by_nodes(numbers: HostArray, rows: list[list[str]]) -> bool:
    """Tell whether the rows are in the order of a node and then of one of its components."""
    if numbers.shape[1] != 3 or len(numbers) < 4 or not _is_bare(rows, 1):
        return False
    nodes, components = numbers[:, 0], numbers[:, 1]
    in_range = bool(np.all((components >= 1) & (components <= COMPONENTS)))
    return in_range and _rises(COMPONENTS * nodes + components)


def _rises(column: HostArray) -> bool:
    return bool(np.all(column[1:] > column[:-1]))


def _is_bare(rows: list[list[str]], column: int) -> bool:
    """Tell whether it is written in digits alone."""
    return all(_WHOLE.fullmatch(cells[column]) for cells in rows)


def _has_decimals(rows: list[list[str]]) -> bool:
    return any(not _WHOLE.fullmatch(cell.lstrip("+-")) for cells in rows for cell in cells)


def _guess(column: int, remedy: str) -> str:
    return (
        f"its {'last' if column else 'first'} column is taken for row numbers, and left out. If "
        f"that is right, head it 'index'. If it is data, {remedy}"
    )


def _doubt(which: str) -> ValueError:
    return ValueError(
        f"its {which} column may be row numbers, or data. If they are row numbers, head them "
        "'index' or leave them out; if not, write them as 1.0, 2.0 and so on, or use .npy"
    )
