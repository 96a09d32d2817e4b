"""Harwell-Boeing and Rutherford-Boeing files. SciPy's reader takes only unsymmetric ones."""

import re
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..arrays import HostArray
from .sources import Source
from .text import decode, head, with_plain_exponents
from .variables import Variables, checked, held, unreadable

_HEADER = re.compile(r".*\n[ \d]+\n([rcpiq])([suhzr])([ae]) ([ \d]+)\n *(\(.*)\n", re.I)
#: Fortran's format for a line: perhaps a scale, a count, and each field's letter and digits.
_FORMAT = re.compile(
    r"\((?:([-+]?\d+)P,?)?(\d*)\(?(?:([-+]?\d+)P,?)?([IEDFG])S?(\d+)(?:\.(\d+))?[.\dE]*\)+", re.I
)
_SPARSE_SIDES = unreadable("only right-hand sides that are stored in full are read")


class _Format(NamedTuple):
    per_line: int
    letter: str
    width: int
    #: A field with no point has so many decimals, and one with no exponent is divided by 10**scale.
    decimals: int
    scale: int


def _formats(line: str) -> list[_Format]:
    return [
        _Format(int(count or 1), letter.upper(), int(width), int(decimals or 0), int(k or j or 0))
        for j, count, k, letter, width, decimals in _FORMAT.findall(line.replace(" ", ""))
    ]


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
    lines = text.rstrip().split("\n")
    has_b = any(int(count) for count in lines[1].split()[4:5])
    cards = _Cards(lines, 4 + has_b, _formats(header[5]))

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

    def __init__(self, lines: list[str], first: int, formats: list[_Format]) -> None:
        self._lines, self._next, self._formats = lines, first, iter(formats)

    def take(self, count: int) -> HostArray:
        form = next(self._formats, None)
        if form is None or not form.per_line or not form.width:
            raise ValueError("line 4: a Fortran format is missing, or is not understood")
        first, per_line, width = self._next, form.per_line, form.width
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
            return _as_fortran_reads(with_plain_exponents(" ".join(words)).lower(), form)
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None


def _as_fortran_reads(text: str, form: _Format) -> HostArray:
    """Under E, D and G, Fortran writes a point and an exponent. Other writers imply no power."""
    words = text.split()
    numbers = np.array(words, float)
    all_have_points = not form.decimals or text.count(".") == len(words)
    if form.letter == "I" or (
        all_have_points and (not form.scale or text.count("e") == len(words))
    ):
        return numbers
    for k in np.flatnonzero(np.isfinite(numbers) & (numbers != 0)):
        digits, _, exponent = words[k].partition("e")
        implied = form.decimals * ("." not in digits) + form.scale * (not exponent)
        if implied and form.letter != "F":
            raise ValueError(
                f"under the format of line 4, Fortran reads {words[k]!r} as 1e{-implied} times "
                "that, and other programs do not. Write each value with a point and an exponent"
            )
        numbers[k] = float(f"{digits}e{int(exponent or 0) - implied}")
    return numbers
