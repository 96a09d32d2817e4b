"""The one form of sparse matrix that the rest of the package meets, and the checks of its indices.

A *plain* matrix is CSR of one class for each library. Its arrays are contiguous, aligned and in the
machine's byte order, and its indices are all int32 or all int64. SciPy, CuPy and our kernels all
trust those indices.
"""

import numpy as np
from scipy.sparse import csr_array, sparray

from .. import arrays
from ..arrays import Array

_WIDTHS = (np.dtype(np.int32), np.dtype(np.int64))


def as_plain(matrix: csr_array, plain_class: type[csr_array], name: str) -> csr_array:
    """Return a new object, which shares all three of a CSR matrix's arrays or none.

    SciPy and CuPy sort a matrix in place, which would part shared values from copied indices.
    """
    data, indices, indptr = matrix.data, matrix.indices, matrix.indptr
    has_one_width = indices.dtype == indptr.dtype and indices.dtype in _WIDTHS
    if not (has_one_width and all(map(_is_dense_in_memory, (data, indices, indptr)))):
        rows, columns = matrix.shape
        check_compressed(matrix, rows, columns, name)  # a narrower type could wrap a wrong index
        index = index_type(matrix)
        data = data.astype(data.dtype.newbyteorder("="))
        indices, indptr = indices.astype(index), indptr.astype(index)
    # The constructors take a tenth of a small solve's time, may copy, and wait for a GPU.
    result = object.__new__(plain_class)
    vars(result).update(vars(matrix), data=data, indices=indices, indptr=indptr)
    return result


def index_type(matrix: sparray) -> type[np.signedinteger]:
    return np.int32 if max(*matrix.shape, matrix.data.size) < 2**31 else np.int64


def shares_arrays(one: csr_array, other: csr_array) -> bool:
    return one.data is other.data and one.indices is other.indices and one.indptr is other.indptr


def _is_dense_in_memory(array: Array) -> bool:
    flags = array.flags  # CuPy's do not tell of alignment
    return flags.c_contiguous and getattr(flags, "aligned", True) and array.dtype.isnative


def malformed(name: str, fault: str) -> ValueError:
    return ValueError(f"{name} is malformed: {fault}")


def check_shapes(matrix: sparray, lines: int, name: str) -> None:
    """Check what can be checked of a compressed matrix without reading its arrays."""
    for index in (matrix.indptr, matrix.indices):
        if index.ndim != 1 or index.dtype.kind not in "iu":
            raise malformed(name, "indptr and indices must be vectors of integers")
    if matrix.data.ndim != (3 if matrix.format == "bsr" else 1):
        raise malformed(name, f"data has shape {matrix.data.shape}")
    if matrix.indptr.size != lines + 1:
        raise malformed(name, "indptr does not match its shape and its indices")


def check_pointers(matrix: sparray, lines: int, name: str) -> None:
    """Check what can be checked without a pass over the arrays."""
    check_shapes(matrix, lines, name)
    used = int(matrix.indptr[-1])
    if matrix.indptr[0] or not 0 <= used <= min(matrix.indices.size, matrix.data.shape[0]):
        raise malformed(name, "indptr does not match its shape and its indices")


def check_compressed(matrix: sparray, lines: int, bound: int, name: str) -> None:
    """Refuse a CSR, CSC or BSR matrix whose index arrays point outside it."""
    if isinstance(matrix.indptr, np.ndarray) or not _is_sound_on_gpu(matrix, lines, bound, name):
        check_pointers(matrix, lines, name)
        check_indices(matrix, bound, name)


def _is_sound_on_gpu(matrix: sparray, lines: int, bound: int, name: str) -> bool:
    """Wait for the device once, where the tests that name a fault would wait five times."""
    check_shapes(matrix, lines, name)
    indptr, indices = matrix.indptr, matrix.indices
    if not 0 < indices.size <= matrix.data.size:
        return False
    has_its_ends = (indptr[0] == 0) & (indptr[-1] == indices.size)
    is_in_range = (indices.min() >= 0) & (indices.max() < bound)
    return bool(has_its_ends & is_in_range & (indptr[1:] >= indptr[:-1]).all())


def check_indices(matrix: sparray, bound: int, name: str) -> None:
    """Make the pass over the arrays, once `check_pointers` has passed them."""
    indptr = matrix.indptr
    falls = indptr[1:] < indptr[:-1]
    if falls.size and falls[falls.argmax()]:  # quicker than `any`
        raise malformed(name, "indptr decreases")
    check_range(matrix.indices[: int(indptr[-1])], bound, name)


def check_range(indices: Array, bound: int, name: str) -> None:
    if not indices.size:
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
