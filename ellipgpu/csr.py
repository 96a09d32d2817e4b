"""Sparse matrices of SciPy and CuPy, brought to CSR with their indices checked."""

from typing import Any

import scipy.sparse

from . import arrays
from .arrays import Array


def canonical(matrix: Any) -> Any:
    """CuPy's products sort a matrix in place, so they must not meet the caller's unsorted one."""
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _check_pointers(matrix: Any, lines: int, name: str) -> None:
    """Check what can be checked of a compressed matrix without a pass over its arrays."""
    indptr, stored = matrix.indptr, min(matrix.indices.shape[0], matrix.data.shape[0])
    if indptr.shape[0] != lines + 1 or int(indptr[0]) != 0 or int(indptr[-1]) > stored:
        raise ValueError(f"{name} is malformed: indptr does not match its shape and its indices")


def check_compressed(matrix: Any, lines: int, bound: int, name: str) -> None:
    """Refuse a CSR, CSC or BSR matrix whose index arrays point outside it."""
    _check_pointers(matrix, lines, name)
    indptr = matrix.indptr
    if bool(arrays.namespace(indptr).any(indptr[1:] < indptr[:-1])):
        raise ValueError(f"{name} is malformed: indptr decreases")
    _check_indices(matrix.indices[: int(indptr[-1])], bound, name)


def _check_indices(indices: Array, bound: int, name: str) -> None:
    xp = arrays.namespace(indices)
    for extreme in (xp.min, xp.max) if indices.shape[0] else ():
        if not 0 <= (index := int(extreme(indices))) < bound:
            raise ValueError(
                f"{name} is malformed: the index {index} is outside the range 0 to {bound - 1}"
            )


def to_csr(matrix: Any, name: str) -> Any:
    """Convert any sparse format, checking first whatever indices the conversion would trust."""
    rows, columns = matrix.shape
    if matrix.format == "coo":
        _check_indices(matrix.row, rows, name)
        _check_indices(matrix.col, columns, name)
    elif matrix.format == "csc":
        check_compressed(matrix, columns, rows, name)
    elif matrix.format == "bsr":
        height, width = matrix.blocksize
        check_compressed(matrix, rows // height, columns // width, name)
    if scipy.sparse.issparse(matrix):
        if matrix.format != "csr":
            # Duplicates of narrow integers or booleans would be summed in their own type.
            return matrix.astype(arrays.working_dtype(matrix.dtype, name), copy=False).tocsr()
        _check_pointers(matrix, rows, name)
        return matrix
    with matrix.data.device:
        matrix = matrix if matrix.format == "csr" else matrix.copy().tocsr()
        check_compressed(matrix, rows, columns, name)
        return canonical(matrix)
