"""Whether a matrix that was meant for SciPy's direct solver is better solved by us, and how."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import issparse

from . import arrays
from .arrays import Array
from .backends.formats.csr import Csr
from .driver.placement import choose_backend
from .driver.survey import Symmetry, probe_symmetry
from .native import CompileError
from .operators import Sparse
from .preconditioners.cholesky.forecast import separator_size

#: A matrix with fewer entries off its diagonal is not looked at.
FEW = 20_000
#: SuperLU must be expected to take this many nanoseconds, since our Python takes a third of that.
WORTHWHILE = 5e6
#: A factor is dearer than iterating if A has so many entries, and separators of so many unknowns
#: for each column of b.
MANY, WIDE = 400_000, 250


class Suited(NamedTuple):
    """A large Hermitian matrix that shows no sign of being indefinite or singular."""

    A: Sparse
    #: The mean size of its graph's separators. It is not found on a GPU.
    separator: float | None

    def is_factor_dear(self, columns: int) -> bool:
        """A factor is made on the host, so on a GPU the default solve always decides."""
        if self.separator is None:
            return True
        return self.A.stored >= MANY and self.separator >= WIDE * columns


def suited(given: Array) -> Suited | None:
    """Look at a CSR or CSC matrix, in the time of about ten products."""
    n = given.shape[0]
    if given.shape != (n, n) or given.nnz - n < FEW:
        return None
    if issparse(given) and _superlu_time(given, _bandwidth(given)) < WORTHWHILE:
        return None
    is_own_transpose = given.format == "csc" and given.dtype.kind != "c"  # or it is not symmetric
    A = Sparse.of(given.T if is_own_transpose else given, "A")
    A.check_structure()  # SuperLU would trust the indices
    A = A.at(A.place, A.dtype)
    try:
        with A.place.finishing(), arrays.silenced():
            return _examined(A)
    except (ValueError, CompileError):
        return None


def _examined(A: Sparse) -> Suited | None:
    # On the host, the kernels are not loaded for a matrix that these tests turn away.
    backend = choose_backend("portable" if A.place.is_host else "auto", A.place, A.dtype, A, A.size)
    survey, symmetry = probe_symmetry(backend, A)
    if symmetry is not Symmetry.EXACT or not survey.least > 0:
        return None
    if not A.curvature_of_constants(survey.diagonal) > 0:
        return None
    if not A.place.is_host:
        return Suited(A, None)
    separator = separator_size(Csr.uniform(A.entries))
    is_worthwhile = _superlu_time(A.entries, separator) >= WORTHWHILE
    return Suited(A, separator) if is_worthwhile else None


def _superlu_time(A: Array, separator: float) -> float:
    """Return nominal nanoseconds, as fitted to bands, blocks and grids that take a few million."""
    return float(A.shape[0] * (200 + 0.7 * separator**2) + 30 * A.nnz)


def _bandwidth(A: Array) -> float:
    """Bound the separators, in microseconds, from the first entries of some rows."""
    rows = np.arange(0, A.shape[0], A.shape[0] // 16 + 1)
    return float(abs(rows - A.indices.take(A.indptr.take(rows, mode="clip"), mode="clip")).mean())
