"""SciPy's sparse formats, brought to CSR, and their products."""

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array, sparray

from .. import arrays
from ..arrays import HostArray
from .plain import as_plain, check_compressed, check_for_conversion, check_pointers, malformed

#: The loops behind SciPy's `@`, whose own overhead is that of a product with 5,000 entries. They
#: are private, and so are used only if they are there.
_LOOPS = getattr(scipy.sparse, "_sparsetools", None)
_BY_ROWS, _BY_COLUMNS = (getattr(_LOOPS, f"{kind}_matvec", None) for kind in ("csr", "csc"))
_DIAGONAL = getattr(_LOOPS, "csr_diagonal", None)


def multiply(A: csr_array, v: HostArray, out: HostArray) -> None:
    """Write Av into `out`. The lengths must fit, and the type of `out` must hold the result."""
    if _BY_ROWS is None:
        out[:] = A @ v
    else:
        out.fill(0)
        _BY_ROWS(len(out), len(v), A.indptr, A.indices, A.data, v, out)


def product(A: csr_array, v: HostArray) -> HostArray:
    """Return Av, for a square A and a v of its size and type."""
    multiply(A, v, out := np.empty(len(v), v.dtype))
    return out


def transposed_product(A: csr_array, v: HostArray) -> HostArray:
    if _BY_COLUMNS is None:
        return A.T @ v
    out = np.zeros(n := len(v), v.dtype)
    _BY_COLUMNS(n, n, A.indptr, A.indices, A.data, v, out)
    return out


def diagonal(A: csr_array) -> HostArray:
    if _DIAGONAL is None:
        return A.diagonal()
    rows, columns = A.shape
    entries = np.empty(min(rows, columns), A.dtype.char)
    _DIAGONAL(0, rows, columns, A.indptr, A.indices, A.data, entries)
    return entries


def to_csr(matrix: sparray, name: str) -> csr_array:
    """Return a plain matrix."""
    if matrix.format == "csr":
        check_pointers(matrix, matrix.shape[0], name)
    else:
        matrix = _converted(matrix, name)
    return as_plain(matrix, csr_array, name)


def _converted(matrix: sparray, name: str) -> csr_array:
    """Check first whatever the conversion would trust."""
    rows, columns = matrix.shape
    check_for_conversion(matrix, name)
    if matrix.format == "bsr":
        height, width = matrix.blocksize
        if rows % height or columns % width:
            raise malformed(name, "its blocks do not fit its shape")
        check_compressed(matrix, rows // height, columns // width, name)
    elif matrix.format == "lil":
        lengths = list(map(len, matrix.rows))
        if len(lengths) != rows or lengths != list(map(len, matrix.data)):
            raise malformed(name, "rows and data differ in length")
    # Duplicates of narrow integers or booleans would be summed in their own type.
    return matrix.astype(arrays.working_dtype(matrix.dtype, name), copy=False).tocsr()
