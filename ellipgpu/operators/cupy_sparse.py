"""CuPy's sparse formats, brought to CSR."""

from typing import TYPE_CHECKING

from ..arrays import Array
from .indices import check_compressed, check_for_conversion

if TYPE_CHECKING:
    from cupyx.scipy.sparse import csr_matrix, spmatrix


def to_csr(matrix: "spmatrix", name: str) -> "csr_matrix":
    """Convert, checking first whatever the conversion would trust."""
    with matrix.data.device:
        check_for_conversion(matrix, name)
        if matrix.format != "csr":
            matrix = matrix.copy().tocsr()
        check_compressed(matrix, matrix.shape[0], matrix.shape[1], name)
        return _canonical(matrix)


def from_parts(parts: tuple[Array, Array, Array], shape: tuple[int, int]) -> "csr_matrix":
    import cupyx.scipy.sparse

    return _canonical(cupyx.scipy.sparse.csr_matrix(parts, shape=shape))


def _canonical(matrix: "csr_matrix") -> "csr_matrix":
    """CuPy's products sort a matrix in place, so they must not meet the caller's unsorted one."""
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix
