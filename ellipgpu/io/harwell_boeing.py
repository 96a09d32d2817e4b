"""Harwell-Boeing and Rutherford-Boeing files. SciPy's reader takes only unsymmetric ones."""

import re

import numpy as np
import scipy.sparse

from ..arrays import HostArray
from .sources import Source
from .text import decode, head, with_plain_exponents
from .variables import Variables, checked, held, unreadable

_HEADER = re.compile(r".*\n[ \d]+\n([rcpiq])([suhzr])([ae]) ([ \d]+)\n *(\(.*)\n", re.I)
#: Fortran's format for a line: perhaps a scale, a count, and each field's letter and width.
_FORMAT = re.compile(r"\((?:-?\d+P,?)?(\d*)\(?(?:\d+P)?[IEDFG]S?(\d+)[.\dE]*\)+", re.I)
_SPARSE_SIDES = unreadable("only right-hand sides that are stored in full are read")


def recognises(source: Source) -> bool:
    return bool(_HEADER.match(head(source.start).lstrip("\n")) or _HEADER.match(head(source.start)))


def read(source: Source) -> Variables:
    text = decode(source.whole())
    header = _HEADER.match(text) or _HEADER.match(text := text.lstrip("\n"))
    assert header is not None
    field, symmetry, assembly = (letter.lower() for letter in header.groups()[:3])
    if assembly == "e":
        raise ValueError("this Harwell-Boeing file holds element matrices. Assemble them first")
    rows, columns, entries = map(int, [*header[4].split(), 0, 0, 0][:3])
    formats = [
        (int(n or 1), int(width)) for n, width in _FORMAT.findall(header[5].replace(" ", ""))
    ]
    lines = text.rstrip().split("\n")
    has_b = any(int(count) for count in lines[1].split()[4:5])
    cards = _Cards(lines, 4 + has_b, formats)

    starts, indices = (cards.take(count).astype(np.int64) - 1 for count in (columns + 1, entries))
    reals = 1 + (field == "c")
    number = complex if field == "c" else float
    values = np.ones(entries) if field in "pq" else cards.take(reals * entries).view(number)
    A = checked(scipy.sparse.csc_array((values, indices, starts), (rows, columns)))
    if symmetry in "shz":
        if scipy.sparse.tril(A, -1).nnz and scipy.sparse.triu(A, 1).nnz:
            raise ValueError("it says that it is symmetric, but stores entries in both triangles")
        mirror = (A - scipy.sparse.diags_array(A.diagonal())).T
        A = A + {"s": mirror, "h": mirror.conj(), "z": -mirror}[symmetry]
    if not (has_b and (sides := re.match(r"f\D*(\d+)", lines[4], re.I))):
        return Variables({"A": held(A)} | ({"b": _SPARSE_SIDES} if has_b else {}))
    b = cards.take(reals * rows * int(sides[1])).view(number).reshape(-1, rows).T
    return Variables({"A": held(A), "b": held(b)})


class _Cards:
    """The blocks of numbers in turn. Each begins on a new line, and has the next format."""

    def __init__(self, lines: list[str], first: int, formats: list[tuple[int, int]]) -> None:
        self._lines, self._next, self._formats = lines, first, iter(formats)

    def take(self, count: int) -> HostArray:
        per_line, width = next(self._formats, (0, 0))
        if not per_line or not width:
            raise ValueError("line 4: a Fortran format is missing, or is not understood")
        first = self._next
        self._next += -(-count // per_line)
        lines = self._lines[first : self._next]
        words = " ".join(lines).split()
        if len(words) != count:  # the fields touch
            places = range(0, min(per_line * width, max(map(len, lines), default=0)), width)
            fields = (line[k : k + width].replace(" ", "") for line in lines for k in places)
            words = list(filter(None, fields))
        where = f"lines {first + 1} to {self._next}"
        if len(words) != count:
            raise ValueError(f"{where} have {len(words):,} of {count:,} numbers: it is truncated")
        try:
            return np.array(with_plain_exponents(" ".join(words)).split(), float)
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
