"""CuPy's sparse formats, brought to CSR.

CuPy hands cuSPARSE bare pointers, and takes the length of `data` for the count of entries. It also
sorts a matrix in place before a product or a conversion.
"""

import copy
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from .. import arrays
from ..arrays import Array
from .plain import as_plain, check_for_conversion, check_shapes, index_type, malformed

if TYPE_CHECKING:
    from cupyx.scipy.sparse import csr_matrix, spmatrix

_INDEX_ARRAYS = {
    "csr": ("indices", "indptr"),
    "csc": ("indices", "indptr"),
    "coo": ("row", "col"),
    "dia": ("offsets",),
}


def to_csr(matrix: "spmatrix", name: str) -> "csr_matrix":
    """Return a plain matrix, checking first whatever the conversion would trust."""
    place = arrays.place_of(matrix.data)
    if any(arrays.place_of(getattr(matrix, k)) != place for k in _INDEX_ARRAYS[matrix.format]):
        raise malformed(name, "its values and its indices are not on the same device")
    with place.current():
        check_for_conversion(matrix, name)
        if matrix.format != "csr":
            matrix = _own_copy(matrix, name).tocsr()
        check_shapes(matrix, matrix.shape[0], name)
        return as_plain(matrix, constructor("csr"), name)


def constructor(format: str) -> "type[spmatrix]":
    """An array, which CuPy has from 14.2, keeps 64-bit indices. A matrix would copy them to 32."""
    import cupyx.scipy.sparse as sparse

    return getattr(sparse, f"{format}_array", None) or getattr(sparse, f"{format}_matrix")


def from_parts(data: Array, indices: Array, indptr: Array, shape: tuple[int, int]) -> "csr_matrix":
    """Take arrays that have been checked. Given them, the constructor would wait to read indptr."""
    matrix = constructor("csr")(shape, dtype=data.dtype)
    matrix.data, matrix.indices, matrix.indptr = data, indices, indptr
    return matrix


def canonical(matrix: "csr_matrix", name: str) -> "csr_matrix":
    """Return a checked matrix as a product needs it: sorted, and with nothing past its last row."""
    if matrix.has_canonical_format and int(matrix.indptr[-1]) == matrix.data.size:
        return matrix
    matrix = _own_copy(matrix, name)
    matrix.sum_duplicates()
    return matrix


def host_rows(matrix: "csr_matrix", rows: NDArray[np.intp]) -> csr_array:
    """Fetch these rows alone. CuPy's own indexing waits more often, and trusts the indices."""
    place = arrays.place_of(matrix.data)
    firsts, ends = arrays.to_host(matrix.indptr[place.take(np.stack([rows, rows + 1]))])
    indptr = np.concatenate([[0], np.cumsum(ends - firsts)])
    places = np.arange(indptr[-1]) + np.repeat(firsts - indptr[:-1], ends - firsts)
    places = place.take(places.astype(matrix.indptr.dtype))
    parts = (arrays.to_host(matrix.data[places]), arrays.to_host(matrix.indices[places]), indptr)
    fetched = csr_array(parts, (len(rows), matrix.shape[1]))
    fetched.check_format()
    return fetched


def _own_copy(matrix: "spmatrix", name: str) -> "spmatrix":
    """Its arrays are contiguous, and of types that cuSPARSE has."""
    own, index = copy.copy(matrix), index_type(matrix)
    if matrix.format in ("csr", "csc"):
        stored = int(matrix.indptr[-1])
        own.data, own.indices = matrix.data[:stored], matrix.indices[:stored]
    own.data = own.data.astype(arrays.working_dtype(own.data.dtype, name), order="C")
    for k in _INDEX_ARRAYS[matrix.format]:
        setattr(own, k, getattr(own, k).astype(index))
    return own
