"""Layouts that are not read, but could pass for a table. They are refused by name."""

import re
from typing import NoReturn

from ..sources import Source
from ..text import head

#: A value as C's "%e" writes it. Whole numbers beside such values are counts, not data.
_VALUE = r"-?\d\.\d{6,}e[-+]\d+"
#: How each begins, with single spaces between its words.
_LAYOUTS = {
    "a vector as hypre prints it: its first and last row, and then numbered rows": (
        rf"(\d+) \d+\n\1 {_VALUE}\n\d+ {_VALUE}\n"
    ),
    "a vector as hypre prints it: its length, and then its entries": (
        rf"[1-9]\d*\n({_VALUE}\n){{3}}"
    ),
    "a matrix as hypre prints it: its first and last row and column, and then triplets": (
        r"\d+ \d+ \d+ \d+\n\d+ \d+ \S+\n\d+ \d+ \S+\n"
    ),
    "Abaqus's input or output, which goes by nodes and degrees of freedom": (
        r"(.*\n)*?\* ?(cload|matrix|user element)\b"
    ),
    "a matrix in PETSc's ASCII form": r"Mat Object:",
}
#: So many lines are looked at.
LINES = 50


def _layout(source: Source) -> str | None:
    lines = filter(str.strip, head(source.start).split("\n", LINES)[:LINES])
    top = "".join(" ".join(line.split()) + "\n" for line in lines)
    return next((name for name, start in _LAYOUTS.items() if re.match(start, top, re.I)), None)


def recognises(source: Source) -> bool:
    return _layout(source) is not None


def refuse(source: Source) -> NoReturn:
    raise not_read(f"it seems to be {_layout(source)}")


def not_read(cause: str) -> ValueError:
    return ValueError(
        f"{cause}. That layout is not read. Save a matrix as Matrix Market, and a vector as a "
        "plain column of numbers"
    )
