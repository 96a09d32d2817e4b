"""What a PETSc file does not say of its matrix, and only the entries give away.

A complex number in single precision is as wide as a double, a real one in quadruple precision is as
wide as a complex double, and the symmetric type SBAIJ is written as its upper triangle.
"""

import numpy as np
import scipy.sparse

from ..arrays import HostArray
from .types import Content


def require_double(matrix: Content) -> None:
    A = scipy.sparse.csr_array(matrix)
    is_complex = A.dtype.kind == "c"
    with np.errstate(all="ignore"):
        if _is_square(A) and (_is_quadruple(A) if is_complex else _is_complex_single(A)):
            precision = "quadruple" if is_complex else "complex single"
            raise ValueError(f"it seems to be in {precision} precision. Save it in double")


def whole(matrix: Content) -> Content:
    """Refuse an upper triangle. Its blocks on the diagonal are written in full."""
    if isinstance(matrix, np.ndarray) or not _is_square(matrix):
        return matrix
    i, j = matrix.tocoo().coords
    block = max(0, int(np.max(i - j))) + 1
    above, below = np.any(j // block > i // block), np.any(j // block < i // block)
    if above and not below and matrix.shape[0] % block == 0:
        raise ValueError(
            "only its upper triangle is stored, as PETSc writes the type SBAIJ. Convert it to AIJ "
            "before it is saved"
        )
    return matrix


def _is_square(A: scipy.sparse.csr_array) -> bool:
    return bool(A.nnz and A.shape[0] == A.shape[1])


def _is_complex_single(A: scipy.sparse.csr_array) -> bool:
    """Then the first half of each double is a real part, and the second an imaginary part."""
    values = A.data.astype(">f8").view(">c8").astype(np.complex64)
    if np.any(values.imag):
        # Conjugates differ in one bit there, where the doubles of a symmetric matrix would agree.
        other = _with_values(A, values)
        return not other.diagonal().imag.any() and not (other != other.conj().T).nnz
    # Doubles that end in 32 zeros are short numbers, which seldom need all the bits before those.
    is_round = (A.data * 16 % 1 == 0) & (np.abs(A.data) < 2**31)
    is_full = A.data.view(np.uint64) >> 32 & 15 != 0
    return len(np.unique(A.data[is_full & ~is_round])) > 2 or _balances_better(A, values.real)


def _is_quadruple(A: scipy.sparse.csr_array) -> bool:
    """Then the exponent's first bits make each real part about 2, and the rest is a mantissa."""
    real, imaginary = np.abs(A.data.real), np.abs(A.data.imag)
    if not np.all((real == 0) | ((real > 2**-6) & (real < 2**7))):
        return False
    if np.any(imaginary):
        return not np.all((imaginary == 0) | ((imaginary > 1e-60) & (imaginary < 1e60)))
    bits = real.view(np.int64)
    sizes = np.ldexp(1 + bits % 2**48 / 2**48, (bits >> 48) - 16383)
    return _balances_better(A, np.sign(A.data.real) * sizes)


def _balances_better(A: scipy.sparse.csr_array, values: HostArray) -> bool:
    """Tell whether more rows sum to zero with these values, as a Laplacian's, than with A's."""

    def balanced(B: scipy.sparse.csr_array) -> int:
        return int(np.sum(np.abs(B.sum(axis=1)) < 1e-6 * B.diagonal().real))

    return balanced(_with_values(A, values)) > balanced(A)


def _with_values(A: scipy.sparse.csr_array, values: HostArray) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((values, A.indices, A.indptr), A.shape)
