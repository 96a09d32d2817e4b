"""What a PETSc file does not say of its matrix, and only the entries give away.

A complex number in single precision is as wide as a double, a real one in quadruple precision is as
wide as a complex double, and the symmetric type SBAIJ is written as its upper triangle.
"""

import numpy as np
from scipy.sparse import csr_array

from ..arrays import HostArray
from .types import Content

#: The definiteness of so many leading rows and columns is tested.
CORNER = 200


def require_double(matrix: Content) -> str | None:
    """Refuse another precision. Return a warning if one cannot be ruled out."""
    A = csr_array(matrix)
    if not _is_square(A):
        return None
    with np.errstate(all="ignore"):
        if A.dtype.kind == "c":
            if _is_quadruple(A):
                raise _another_precision("quadruple")
            return None
        # The first half of each double would be a real part, and the second an imaginary part.
        single = _with_values(A, A.data.astype(">f8").view(">c8").astype(np.complex64))
        if np.any(single.data.imag):
            # Conjugates differ in one bit there, where a symmetric matrix's doubles would agree.
            if not single.diagonal().imag.any() and not (single != single.conj().T).nnz:
                raise _another_precision("complex single")
            return None
        return _require_short_doubles(A, single.real)


def _another_precision(name: str) -> ValueError:
    return ValueError(f"it seems to be in {name} precision. Save it in double")


def _require_short_doubles(A: csr_array, single: csr_array) -> str | None:
    """Doubles that end in 32 zeros may be short binary fractions, or real numbers in `single`.

    Two entries' ratio as doubles is about the eighth power of their ratio as singles. So true
    doubles are mostly indefinite as singles, and true singles fill all the bits that they have.
    """
    is_round = (A.data * 16 % 1 == 0) & (np.abs(A.data) < 2**31)
    is_full = (A.data.view(np.uint64) >> 32 & 15 != 0) & ~is_round
    if len(np.unique(A.data[is_full])) <= 2 and not _balances_better(A, single.data):
        return None
    if _seems_definite(A) and not _seems_definite(single):
        return None
    # A stencil's couplings are often powers of two. The double −1 is the single −1.875.
    couplings = A.indices != A.tocoo().row
    if not _are_powers_of_two(A.data[couplings]) or _are_powers_of_two(single.data[couplings]):
        raise _another_precision("complex single")
    if np.all(A.data[couplings] == -1):
        return None
    return "it is read in double precision, though its entries would also suit complex single"


def _are_powers_of_two(values: HostArray) -> bool:
    return bool(np.isin(np.frexp(values)[0], (-0.5, 0, 0.5)).all())


def _seems_definite(A: csr_array) -> bool:
    corner = A[:CORNER, :CORNER].toarray().astype(float)
    if not np.isfinite(corner).all():
        return False
    eigenvalues = np.linalg.eigvalsh(corner)
    return bool(eigenvalues[0] >= -1e-5 * eigenvalues[-1])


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


def _is_square(A: csr_array) -> bool:
    return bool(A.nnz and A.shape[0] == A.shape[1])


def _is_quadruple(A: csr_array) -> bool:
    """Then the exponent's first bits make each real part about 2, and the rest is a mantissa."""
    real, imaginary = np.abs(A.data.real), np.abs(A.data.imag)
    if not np.all((real == 0) | ((real > 2**-6) & (real < 2**7))):
        return False
    if np.any(imaginary):
        return not np.all((imaginary == 0) | ((imaginary > 1e-60) & (imaginary < 1e60)))
    bits = real.view(np.int64)
    sizes = np.ldexp(1 + bits % 2**48 / 2**48, (bits >> 48) - 16383)
    return _balances_better(A, np.sign(A.data.real) * sizes)


def _balances_better(A: csr_array, values: HostArray) -> bool:
    """Tell whether more rows sum to zero with these values, as a Laplacian's, than with A's."""

    def balanced(B: csr_array) -> int:
        return int(np.sum(np.abs(B.sum(axis=1)) < 1e-6 * B.diagonal().real))

    return balanced(_with_values(A, values)) > balanced(A) + A.shape[0] / 20


def _with_values(A: csr_array, values: HostArray) -> csr_array:
    return csr_array((values, A.indices, A.indptr), A.shape)
