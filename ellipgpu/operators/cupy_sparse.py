"""CuPy's sparse formats, brought to CSR."""

from typing import TYPE_CHECKING

from .indices import check_for_conversion, check_shapes
from .plain import as_plain

if TYPE_CHECKING:
    from cupyx.scipy.sparse import csr_matrix, spmatrix


def to_csr(matrix: "spmatrix", name: str) -> "csr_matrix":
    """Return a plain matrix, checking first whatever the conversion would trust."""
    with matrix.data.device:
        check_for_conversion(matrix, name)
        if matrix.format != "csr":
            matrix = matrix.copy().tocsr()
        check_shapes(matrix, matrix.shape[0], name)
        return as_plain(matrix, constructor("csr"), name)


def constructor(format: str) -> "type[spmatrix]":
    """An array, which CuPy has from 14.2, keeps 64-bit indices. A matrix would copy them to 32."""
    import cupyx.scipy.sparse as sparse

    return getattr(sparse, f"{format}_array", None) or getattr(sparse, f"{format}_matrix")


def canonical(matrix: "csr_matrix") -> "csr_matrix":
    """CuPy's products sort a matrix in place, so they must not meet the caller's unsorted one."""
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix
