"""Checks of a sparse matrix's index arrays, which SciPy, CuPy and our kernels all trust."""

import numpy as np
from scipy.sparse import sparray

from .. import arrays
from ..arrays import Array


def malformed(name: str, fault: str) -> ValueError:
    return ValueError(f"{name} is malformed: {fault}")


def check_shapes(matrix: sparray, lines: int, name: str) -> None:
    """Check what can be checked of a compressed matrix without reading its arrays."""
    for index in (matrix.indptr, matrix.indices):
        if index.ndim != 1 or index.dtype.kind not in "iu":
            raise malformed(name, "indptr and indices must be vectors of integers")
    if matrix.data.ndim != (3 if matrix.format == "bsr" else 1):
        raise malformed(name, f"data has shape {matrix.data.shape}")
    if matrix.indptr.shape[0] != lines + 1:
        raise malformed(name, "indptr does not match its shape and its indices")


def check_pointers(matrix: sparray, lines: int, name: str) -> None:
    """Check what can be checked without a pass over the arrays."""
    check_shapes(matrix, lines, name)
    stored = min(matrix.indices.shape[0], matrix.data.shape[0])
    if int(matrix.indptr[0]) != 0 or not 0 <= int(matrix.indptr[-1]) <= stored:
        raise malformed(name, "indptr does not match its shape and its indices")


def check_compressed(matrix: sparray, lines: int, bound: int, name: str) -> None:
    """Refuse a CSR, CSC or BSR matrix whose index arrays point outside it."""
    check_pointers(matrix, lines, name)
    indptr = matrix.indptr
    if arrays.namespace(indptr).count_nonzero(indptr[1:] < indptr[:-1]):
        raise malformed(name, "indptr decreases")
    check_range(matrix.indices[: int(indptr[-1])], bound, name)


def check_range(indices: Array, bound: int, name: str) -> None:
    if not indices.shape[0]:
        return
    if isinstance(indices, np.ndarray) and indices.dtype == np.int32 and bound <= 2**31:
        unsigned = indices.view(np.uint32)  # so that one pass finds a negative index too
        if unsigned.item(unsigned.argmax()) < bound:
            return
    for index in map(int, arrays.extremes(indices)):
        if not 0 <= index < bound:
            raise malformed(name, f"the index {index} is outside the range 0 to {bound - 1}")


def check_for_conversion(matrix: sparray, name: str) -> None:
    """Check the indices of the formats that SciPy and CuPy share."""
    rows, columns = matrix.shape
    if matrix.format == "coo":
        if not matrix.row.shape == matrix.col.shape == matrix.data.shape:
            raise malformed(name, "row, col and data differ in length")
        check_range(matrix.row, rows, name)
        check_range(matrix.col, columns, name)
    elif matrix.format == "csc":
        check_compressed(matrix, columns, rows, name)
    elif matrix.format == "dia" and matrix.data.shape[:-1] != matrix.offsets.shape:
        raise malformed(name, "data must have a row for each offset")
