"""The true residual, from the caller's own CSR. It shares no code with the sweeps' products."""

import numpy as np

from ...native import Loop, shared_out
from ...native.kernels import Integers, Reals
from ..formats.csr import Csr


def residual(A: Csr, x: Reals, b: Reals, threads: int) -> Reals | None:
    """Return b − Ax in double precision, or None if the arrays no longer fit together."""
    n = len(x)
    if (len(b), len(A.indptr), A.shape) != (n, n + 1, (n, n)):
        return None
    x, b = (np.require(v, None, ["C", "A"]) for v in (x, b))
    r, stored = np.empty(n), min(len(A.indices), len(A.data))
    sound = shared_out(threads, n, _residual, *A.arrays, stored, n, x, b, r)
    return r if all(sound) else None


@Loop
def _residual(
    indptr: Integers,
    indices: Integers,
    data: Reals,
    stored: int,
    n: int,
    x: Reals,
    b: Reals,
    r: Reals,
    first: int,
    end: int,
) -> int:
    """The roundings are those of SciPy's product. The caller may have changed the indices."""
    for i in range(first, end):
        if not 0 <= indptr[i] <= indptr[i + 1] <= stored:
            return 0
        total = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            if not 0 <= indices[k] < n:
                return 0
            total += (1.0 * data[k]) * x[indices[k]]
        r[i] = b[i] - total
    return 1
