"""Matrices and vectors from files, recognised by their content."""

import os

import numpy as np

from ..arrays import HostArray
from . import binary, matrix_market, tables
from .sources import Source, opened, require_memory
from .text import head
from .types import Content

__all__ = ["read_matrix", "read_vector"]


def read_matrix(path: str | os.PathLike[str]) -> Content:
    """Read a matrix: a SciPy sparse array, or a NumPy array if the file holds a dense one.

    The file may be Matrix Market, MATLAB's .mat, SciPy's .npz, NumPy's .npy, or a SuiteSparse
    archive, and may be compressed with gzip, bzip2 or xz.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous or in another format. The message names the cause.
    """
    with opened(path, "A") as source:
        matrix = _read(source, "A")
        if matrix.ndim != 2:
            raise ValueError(f"it holds an array of shape {matrix.shape}, not a matrix")
        return matrix


def read_vector(path: str | os.PathLike[str]) -> HostArray:
    """Read a vector, as a NumPy array of shape (n,); or (n, k) from a file of several columns.

    The file may be in any format of `read_matrix`, or plain text or CSV. From a SuiteSparse
    download, the problem's right-hand side is read.
    """
    with opened(path, "b") as source:
        vector = _read(source, "b")
        if not isinstance(vector, np.ndarray):
            require_memory(np.prod(vector.shape, dtype=float) * vector.dtype.itemsize)
            vector = vector.toarray()
        if vector.ndim > 2:
            raise ValueError(f"it holds an array of shape {vector.shape}, not a vector")
        return vector.ravel() if vector.ndim < 2 or 1 in vector.shape else vector


def _read(source: Source, role: str) -> Content:
    start = source.start()
    if not start:
        raise ValueError("it is empty")
    if reader := binary.reader_for(start):
        return reader(source, role)
    text = head(start)
    if role == "b" and not matrix_market.has_banner(text, source.name):
        return tables.read(source)
    return matrix_market.read(source, text)
