"""The one form of sparse matrix that the rest of the package meets.

A *plain* matrix is CSR of one class for each library. Its arrays are contiguous, aligned and in the
machine's byte order, and its indices are all int32 or all int64.
"""

import numpy as np
from scipy.sparse import csr_array, sparray

from ..arrays import Array
from .indices import check_compressed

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
