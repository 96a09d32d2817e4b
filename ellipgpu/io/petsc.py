"""PETSc's binary format: big-endian matrices and vectors, one after another.

It does not say how wide its integers and numbers are. Only one choice fills the file exactly.
Single precision is not tried, since a truncated file could pass for it.
"""

import itertools

import numpy as np
import scipy.sparse

from ..arrays import HostArray
from .sources import Source
from .types import Content
from .variables import Variables

MATRIX, VECTOR = 1211216, 1211214
#: The bytes of the mark that begins an object, and of the other integers.
WIDTHS = ((4, 4), (8, 8), (4, 8))


def recognises(source: Source) -> bool:
    return any(int.from_bytes(source.start[:width]) in (MATRIX, VECTOR) for width in (4, 8))


def read(source: Source) -> Variables:
    content = source.whole()
    for (mark, integer), number in itertools.product(WIDTHS, ("f8", "c16")):
        try:
            objects = _Reader(content, f">i{mark}", f">i{integer}", f">{number}").objects()
        except _Misfit:
            continue
        matrices = [item for item in objects if item.ndim == 2]
        vectors = [item for item in objects if item.ndim == 1]
        # PETSc's own examples store A, then b, then perhaps a guess.
        named = zip(("A", "b"), (matrices, vectors), strict=True)
        return Variables({name: items[0] for name, items in named if items})
    raise ValueError("this PETSc file is truncated or damaged, or holds other objects")


class _Misfit(Exception):
    """The file cannot be read with these widths."""


class _Reader:
    def __init__(self, content: bytes, mark: str, integer: str, number: str) -> None:
        self._content, self._position = content, 0
        self._mark, self._integer, self._number = mark, integer, number

    def objects(self) -> list[Content]:
        found = []
        while self._position < len(self._content):
            (mark,) = self._take(self._mark, 1)
            if mark == VECTOR:
                found.append(self._take(self._number, *self._take(self._integer, 1).tolist()))
            elif mark == MATRIX:
                found.append(self._matrix())
            else:
                raise _Misfit
        return found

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
