"""Matrices and vectors from files, recognised by their content."""

import os
from typing import NamedTuple

import numpy as np

from ..arrays import HostArray
from .formats import load
from .limits import require_memory
from .sources import Source, opened
from .types import UNKNOWN, Bundle, Content, Fit, Role

__all__ = ["read_matrix", "read_vector"]


def read_matrix(path: str | os.PathLike[str]) -> Content:
    """Read a matrix: a SciPy sparse array, or a NumPy array if the file holds a dense one.

    The file may be Matrix Market, Harwell-Boeing, MATLAB's, Octave's, NumPy's, SciPy's or PETSc's,
    triplets or a table as text, or a tar or zip archive with one of these, and may be compressed.
    ``"-"`` is standard input.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous, too large or in another format. The message names the
        cause.
    """
    with opened(path) as source:
        return _matrix(load(source, "A"))


def read_vector(path: str | os.PathLike[str]) -> HostArray:
    """Read a vector, as a NumPy array of shape (n,); or (n, k) from a file of several columns.

    The file may be in any format of `read_matrix`. From one that holds a whole problem, the
    right-hand side is read.

    Warns
    -----
    UserWarning
        If a column or a line is left out of a table, though it could be data.
    """
    with opened(path) as source:
        return _vector_for("b", source)


def read_as(role: Role, path: str | os.PathLike[str], fit: Fit = UNKNOWN) -> HostArray:
    """The `fit` settles whether a table's rows or columns are numbered."""
    with opened(path, fit) as source:
        return _vector_for(role, source)


def _vector_for(role: Role, source: Source) -> HostArray:
    found = load(source, role)
    return _vector(found.choose(role) if isinstance(found, Bundle) else found)


class SystemInFile(NamedTuple):
    A: Content
    #: The b of the same file and its name there; or only the name of what could be b.
    b: HostArray | None = None
    name: str = ""


def read_system(path: str | os.PathLike[str]) -> SystemInFile:
    with opened(path) as source:
        A = _matrix(found := load(source, "A"))
        if isinstance(found, Bundle) and (companion := found.companion(A.shape[0])):
            name, b = companion
            return SystemInFile(A, None if b is None else _vector(b), name)
        return SystemInFile(A)


def _matrix(found: Content | Bundle) -> Content:
    matrix = found.choose("A") if isinstance(found, Bundle) else found
    if matrix.ndim != 2:
        raise ValueError(f"it holds an array of shape {matrix.shape}, not a matrix")
    return matrix


def _vector(vector: Content) -> HostArray:
    if not isinstance(vector, np.ndarray):
        require_memory(np.prod(vector.shape, dtype=float) * vector.dtype.itemsize)
        vector = vector.toarray()
    if vector.ndim > 2:
        raise ValueError(f"it holds an array of shape {vector.shape}, not a vector")
    return vector.ravel() if vector.ndim < 2 or 1 in vector.shape else vector
