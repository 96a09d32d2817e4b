"""SciPy's sparse formats, brought to CSR."""

from scipy.sparse import csr_array, sparray

from .. import arrays
from .indices import check_compressed, check_for_conversion, check_pointers, malformed


def to_csr(matrix: sparray, name: str) -> csr_array:
    """Convert, checking first whatever the conversion would trust."""
    rows, columns = matrix.shape
    if matrix.format == "csr":
        check_pointers(matrix, rows, name)
        return matrix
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
