"""One pass over a square matrix: its soundness, symmetry, diagonal and shape."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...native import Loop, shared_out
from ...native.intrinsics import bits, outside
from ...native.kernels import Integers, Reals
from .csr import Csr
from .padding import padded, zeros


class Structure(NamedTuple):
    sound: bool
    symmetric_and_finite: bool
    diagonal: Reals
    #: The distances from the diagonal at which there are entries, in order.
    distances: Integers
    #: Not zero where a row is the one before, moved by a column, as inside a uniform grid.
    repeats: NDArray[np.uint8]
    #: If A is finite: the diagonal's least entry, and its largest magnitude.
    least: float
    peak: float
    #: The harmonic mean over the rows of |Σaᵢⱼ| / Σ|aᵢⱼ|, each taken as at least `LEAST_SLACK`.
    slack: float


UNSOUND, NON_FINITE = range(2)
#: Rows are studied in blocks of this many, and entries compared in sets of this many.
BLOCK, SET = 1024, 32
#: This many rows are tried, to see whether runs are worth looking for.
PROBES = 6
INFINITY, LEAST_SLACK = float("inf"), 1e-3


def study(A: Csr, width: int, threads: int) -> Structure:
    n = A.shape[0]
    blocks = padded(n, BLOCK) // BLOCK
    diagonal, figures = zeros(n, A.data.dtype, width), np.zeros((blocks, 3))
    seen, repeats, flags = np.zeros(n, np.uint8), np.zeros(n, np.uint8), np.zeros(2, np.uint8)
    findings = (diagonal, seen, repeats, figures, flags)
    checksums = shared_out(threads, blocks, _study, *A.arrays, n, *findings, size=BLOCK)
    unsound, non_finite = flags.tolist()
    certain = sum(checksums) % 2**64 == 0 and not non_finite
    (distances,) = seen.view(bool).nonzero()
    leasts, greatests, stiffnesses = figures.T.tolist()
    least = min(leasts, default=INFINITY)
    peak = max([*greatests, -least, 0.0])
    slack = n / max(sum(stiffnesses), 1)
    return Structure(not unsound, certain, diagonal, distances, repeats, least, peak, slack)


@Loop
def _study(
    indptr: Integers,
    indices: Integers,
    data: Reals,
    n: int,
    diagonal: Reals,
    seen: Integers,
    repeats: Integers,
    figures: Reals,
    flags: Integers,
    first: int,
    end: int,
) -> int:
    """The checksums that are returned add up to zero, modulo 2⁶⁴, if A is exactly symmetric.

    An entry adds a hash of its value and place, and its mirror image takes that away. If rows
    repeat, the hash of the next place along the diagonal is subtracted. The sum over a run of such
    rows then telescopes, so only its first is looked at entry by entry.
    """
    checksum, stored = 0, indptr[n]
    telescoping = _has_runs(indptr, indices, data, n)
    for block in range(first, end):
        i, last = block * BLOCK, min(n, (block + 1) * BLOCK)
        least, greatest, stiffness = INFINITY, -INFINITY, 0.0
        promising, last_size = False, 0.0
        while i < last:
            start, stop = indptr[i], indptr[i + 1]
            if not 0 <= start <= stop <= stored:
                flags[UNSOUND] = 1
                return 0
            run = _run_length(indptr, indices, data, stored, i, last) if promising else 1
            on_diagonal = beside = size = 0.0
            for k in range(start, stop):
                j, value = indices[k], data[k]
                if j == i:
                    on_diagonal += value
                elif outside(j, n - run + 1):
                    flags[UNSOUND] = 1
                    return 0
                elif bits(value) << 1:  # neither of the two zeros
                    beside, size = beside + value, size + abs(value)
                    distance = abs(j - i)
                    if not seen[distance]:  # writing every time would bounce the line between cores
                        seen[distance] = 1
                    place = bits(value) + ((distance << 32) + i + j) * STRIDE
                    key = _hash(place)
                    if telescoping:
                        key -= _hash(place + 2 * run * STRIDE)
                    checksum += key if j > i else -key
            size += abs(on_diagonal)
            if size - size != 0:
                flags[NON_FINITE] = 1  # or the sum has overflowed, which a closer look will show
            if size:
                stiffness += run * size / max(abs(on_diagonal + beside), LEAST_SLACK * size)
            promising, last_size = telescoping and size == last_size, size
            diagonal[i] = on_diagonal
            least, greatest = min(least, diagonal[i]), max(greatest, diagonal[i])
            if run > 1:
                for row in range(i + 1, i + run):
                    diagonal[row], repeats[row] = on_diagonal, 1
            i += run
        figures[3 * block], figures[3 * block + 1] = least, greatest
        figures[3 * block + 2] = stiffness
    return checksum


#: Odd numbers with well-mixed bits.
STRIDE, MIXER = 0x2545F4914F6CDD1D, 0x5851F42D4C957F2D


def _hash(key: int) -> int:
    key = (key ^ (key >> 31)) * MIXER
    return key ^ (key >> 29)


def _has_runs(indptr: Integers, indices: Integers, data: Reals, n: int) -> bool:
    """Try a few rows, at places that keep out of step with a grid."""
    for trial in range(1, PROBES + 1):
        top = (trial * n // (PROBES + 1) + 7 * trial * trial) % n
        sound = 0 <= indptr[top] <= indptr[top + 1] <= indptr[n]
        if sound and _run_length(indptr, indices, data, indptr[n], top, min(n, top + 4)) == 4:
            return True
    return False


def _run_length(
    indptr: Integers, indices: Integers, data: Reals, stored: int, top: int, end: int
) -> int:
    """Count row `top` and those after it that are each the one before, moved by a column."""
    start, length = indptr[top], indptr[top + 1] - indptr[top]
    k, limit = start, min(stored, start + (end - top) * length) - length
    while k + SET <= limit and _repeated(indices, data, k, length, SET):
        k += SET
    while k < limit and _repeated(indices, data, k, length, 1):
        k += 1
    rows = 1
    while rows < end - top and indptr[top + rows + 1] == start + (rows + 1) * length <= k + length:
        rows += 1
    return rows


def _repeated(indices: Integers, data: Reals, first: int, length: int, count: int) -> bool:
    """Compare entries with those a row later. It does not branch, and so is vectorised."""
    differences = 0
    for offset in range(count):
        k = first + offset
        differences |= indices[k + length] - indices[k] - 1
        differences |= bits(data[k + length]) ^ bits(data[k])
    return not differences
