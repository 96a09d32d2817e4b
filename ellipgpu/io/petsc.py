"""PETSc's binary format: big-endian matrices and vectors, one after another.

It does not say how wide its integers and numbers are. Under the right choice, the first object ends
where the file does, or where the mark of another begins. Single precision is not tried, since a
truncated file could pass for it.
"""

import itertools
from contextlib import suppress

import numpy as np
import scipy.sparse

from ..arrays import HostArray
from .petsc_doubts import require_double, whole
from .sources import Source
from .types import Content
from .variables import Variable, Variables, checked, held, unreadable

MATRIX, VECTOR, INDEX_SET = 1211216, 1211214, 1211218
#: The marks of all of PETSc's classes lie in this range.
MARKS = range(1211211, 1211240)
#: The bytes of the mark that begins an object, and of the other integers.
WIDTHS = ((4, 4), (8, 8), (4, 8))


def recognises(source: Source) -> bool:
    marks = (int.from_bytes(source.start[:width]) for width in (4, 8))
    return any(mark in (MATRIX, VECTOR, INDEX_SET) for mark in marks)


def read(source: Source) -> Variables:
    content = source.whole()
    for (mark, integer), number in itertools.product(WIDTHS, ("f8", "c16")):
        with suppress(_Misfit):
            return _named(_Reader(content, f">i{mark}", f">i{integer}", f">{number}"), source)
    raise ValueError("this PETSc file is truncated or damaged, or is not in double precision")


def _named(reader: "_Reader", source: Source) -> Variables:
    """PETSc's own examples store A, then b, then perhaps a guess."""
    matrices: list[Content] = []
    vectors: list[Content] = []
    while not (matrices and vectors) and (item := reader.next()) is not None:
        (matrices if item.ndim == 2 else vectors).append(item)
    if not (matrices or vectors):
        raise _Misfit
    found = {"b": held(vectors[0])} if vectors else {}
    if not (vectors or reader.ended):
        found["b"] = unreadable("if there is one, it lies behind an object that is not read")
    if matrices:
        if doubt := require_double(A := checked(matrices[0])):
            source.guesses.append(doubt)
        found["A"] = Variable(A.shape, lambda: whole(A))
        with suppress(_Misfit):
            guess = reader.next()
            if guess is not None and guess.ndim == 1 and reader.between_objects:
                found["x0"] = held(guess)
    return Variables(found)


class _Misfit(Exception):
    """The file cannot be read with these widths."""


class _Reader:
    def __init__(self, content: bytes, mark: str, integer: str, number: str) -> None:
        self._content, self._position = content, 0
        self._mark, self._integer, self._number = np.dtype(mark), integer, number

    @property
    def ended(self) -> bool:
        return self._position == len(self._content)

    @property
    def between_objects(self) -> bool:
        mark = self._content[self._position : self._position + self._mark.itemsize]
        return self.ended or int.from_bytes(mark) in MARKS

    def next(self) -> Content | None:
        """Return the next matrix or vector; None at the end, or at an object of unknown length."""
        while not self.ended:
            if not self.between_objects:
                raise _Misfit
            (mark,) = self._take(self._mark.str, 1)
            if mark == MATRIX:
                return self._matrix()
            if mark not in (VECTOR, INDEX_SET):
                return None
            (count,) = self._take(self._integer, 1).tolist()
            values = self._take(self._number if mark == VECTOR else self._integer, count)
            if mark == VECTOR:
                return values
        return None

    def _matrix(self) -> Content:
        rows, columns, entries = self._take(self._integer, 3).tolist()
        if min(rows, columns) < 0:
            raise _Misfit
        if entries == -1:
            return self._take(self._number, rows * columns).reshape(rows, columns)
        starts = np.cumsum(np.append(0, self._take(self._integer, rows)))
        if starts[-1] != entries:
            raise _Misfit
        indices, values = self._take(self._integer, entries), self._take(self._number, entries)
        return scipy.sparse.csr_array((values, indices, starts), (rows, columns))

    def _take(self, kind: str, count: int) -> HostArray:
        dtype, start = np.dtype(kind), self._position
        self._position += count * dtype.itemsize
        if count < 0 or self._position > len(self._content):
            raise _Misfit
        return np.frombuffer(self._content, dtype, count, start).astype(dtype.newbyteorder("="))
