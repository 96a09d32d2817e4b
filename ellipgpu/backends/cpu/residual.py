"""The true residual, from the caller's own CSR. It shares no code with the sweeps' products."""

import numpy as np

from ...native import Loop, shared_out
from ...native.intrinsics import outside
from ...native.kernels import Reals
from ..contract import Residual
from ..formats.csr import Csr, plain
from ..formats.padding import padded

#: The inner products are summed over blocks of this many rows, whatever the number of threads.
BLOCK = 1024


def residual(A: Csr, x: Reals, b: Reals, threads: int) -> Residual | None:
    """Return b − Ax in double precision, or None if the arrays no longer fit together."""
    n = len(x)
    if (len(b), len(A.indptr), A.rows, A.cols) != (n, n + 1, n, n):
        return None
    x, b = plain(x, x.dtype.type), plain(b, b.dtype.type)
    blocks, stored = padded(n, BLOCK) // BLOCK, min(len(A.indices), len(A.data))
    r, sums = np.empty(n), np.empty((blocks, 3))
    sound = shared_out(threads, blocks, _residual, A, stored, x, b, r, sums, size=BLOCK)
    return Residual(r, np.add.reduce(sums).tolist()) if all(sound) else None


@Loop
def _residual(
    A: Csr, stored: int, x: Reals, b: Reals, r: Reals, sums: Reals, first: int, end: int
) -> int:
    """The roundings are those of SciPy's product. The caller may have changed the indices."""
    indptr, indices, data, n, _ = A
    k = indptr[first * BLOCK]
    if k < 0:
        return 0
    for block in range(first, end):
        square = gain = size = 0.0
        for i in range(block * BLOCK, min(n, (block + 1) * BLOCK)):
            stop = indptr[i + 1]
            if not k <= stop <= stored:
                return 0
            total = 0.0
            while k < stop:
                if outside(indices[k], n):
                    return 0
                total += (1.0 * data[k]) * x[indices[k]]
                k += 1
            given = b[i]
            r[i] = left = given - total
            square += left * left
            gain += x[i] * (given + left)
            size += (1.0 * x[i]) * x[i]
        sums[3 * block], sums[3 * block + 1], sums[3 * block + 2] = square, gain, size
    return 1
