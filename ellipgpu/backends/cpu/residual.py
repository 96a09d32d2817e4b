"""The true residual, from the caller's own CSR. It shares no code with the sweeps' products."""

import numpy as np

from ...native import Loop, shared_out
from ...native.intrinsics import outside
from ...native.kernels import Integers, Reals
from ..formats.csr import Csr, plain


def residual(A: Csr, x: Reals, b: Reals, threads: int) -> Reals | None:
    """Return b − Ax in double precision, or None if the arrays no longer fit together."""
    n = len(x)
    if (len(b), len(A.indptr), A.shape) != (n, n + 1, (n, n)):
        return None
    x, b = plain(x, x.dtype.type), plain(b, b.dtype.type)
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
    k = indptr[first]
    for i in range(first, end):
        stop = indptr[i + 1]
        if not 0 <= k <= stop <= stored:
            return 0
        total = 0.0
        while k < stop:
            if outside(indices[k], n):
                return 0
            total += (1.0 * data[k]) * x[indices[k]]
            k += 1
        r[i] = b[i] - total
    return 1
