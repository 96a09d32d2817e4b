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


class _Findings(NamedTuple):
    diagonal: Reals
    #: Indexed by a distance from the diagonal.
    seen: NDArray[np.uint8]
    repeats: NDArray[np.uint8]
    #: Each block's least and greatest diagonal entry.
    extremes: Reals
    flags: NDArray[np.uint8]


UNSOUND, NON_FINITE = range(2)
#: Rows are surveyed in blocks of this many, and entries compared in sets of this many.
BLOCK, SET = 1024, 32
#: This many rows are tried, to see whether runs are worth looking for.
PROBES = 6
INFINITY = float("inf")


def survey_csr(A: Csr, width: int, threads: int) -> Structure:
    n, blocks = A.rows, padded(A.rows, BLOCK) // BLOCK
    seen, repeats, flags = (np.zeros(size, np.uint8) for size in (n, n, 2))
    found = _Findings(zeros(n, A.data.dtype, width), seen, repeats, np.zeros((blocks, 2)), flags)
    checksums = shared_out(threads, blocks, _survey, A, found, size=BLOCK)
    unsound, non_finite = flags.tolist()
    certain = sum(checksums) % 2**64 == 0 and not non_finite
    (distances,) = seen.view(bool).nonzero()
    leasts, greatests = found.extremes.T.tolist()
    least = min(leasts, default=INFINITY)
    peak = max([*greatests, -least, 0.0])
    return Structure(not unsound, certain, found.diagonal, distances, repeats, least, peak)


@Loop
def _survey(A: Csr, found: _Findings, first: int, end: int) -> int:
    """The checksums that are returned add up to zero, modulo 2⁶⁴, if A is exactly symmetric.

    An entry adds a hash of its value and place, and its mirror image takes that away. If rows
    repeat, the hash of the next place along the diagonal is subtracted. The sum over a run of such
    rows then telescopes, so only its first is looked at entry by entry.
    """
    indptr, indices, data, n, _ = A
    diagonal, seen, repeats, extremes, flags = found
    checksum, stored, telescoping = 0, indptr[n], _has_runs(A)
    for block in range(first, end):
        i, last = block * BLOCK, min(n, (block + 1) * BLOCK)
        least, greatest = INFINITY, -INFINITY
        promising, last_size = False, 0.0
        while i < last:
            start, stop = indptr[i], indptr[i + 1]
            if not 0 <= start <= stop <= stored:
                flags[UNSOUND] = 1
                return 0
            run = _run_length(A, i, last) if promising else 1
            on_diagonal = size = 0.0
            for k in range(start, stop):
                j, value = indices[k], data[k]
                if j == i:
                    on_diagonal += value
                elif outside(j, n - run + 1):
                    flags[UNSOUND] = 1
                    return 0
                elif bits(value) << 1:  # neither of the two zeros
                    size += abs(value)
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
            promising, last_size = telescoping and size == last_size, size
            diagonal[i] = on_diagonal
            least, greatest = min(least, diagonal[i]), max(greatest, diagonal[i])
            if run > 1:
                for row in range(i + 1, i + run):
                    diagonal[row], repeats[row] = on_diagonal, 1
            i += run
        extremes[2 * block], extremes[2 * block + 1] = least, greatest
    return checksum


#: Odd numbers with well-mixed bits.
STRIDE, MIXER = 0x2545F4914F6CDD1D, 0x5851F42D4C957F2D


def _hash(key: int) -> int:
    key = (key ^ (key >> 31)) * MIXER
    return key ^ (key >> 29)


def _has_runs(A: Csr) -> bool:
    """Try a few rows, at places that keep out of step with a grid."""
    for trial in range(1, PROBES + 1):
        top = (trial * A.rows // (PROBES + 1) + 7 * trial * trial) % A.rows
        sound = 0 <= A.indptr[top] <= A.indptr[top + 1] <= A.indptr[A.rows]
        if sound and _run_length(A, top, min(A.rows, top + 4)) == 4:
            return True
    return False


def _run_length(A: Csr, top: int, end: int) -> int:
    """Count row `top` and those after it that are each the one before, moved by a column."""
    indptr = A.indptr
    start, length = indptr[top], indptr[top + 1] - indptr[top]
    k, limit = start, min(indptr[A.rows], start + (end - top) * length) - length
    while k + SET <= limit and _repeated(A, k, length, SET):
        k += SET
    while k < limit and _repeated(A, k, length, 1):
        k += 1
    rows = 1
    while rows < end - top and indptr[top + rows + 1] == start + (rows + 1) * length <= k + length:
        rows += 1
    return rows


def _repeated(A: Csr, first: int, length: int, count: int) -> bool:
    """Compare entries with those a row later. It does not branch, and so is vectorised."""
    differences = 0
    for offset in range(count):
        k = first + offset
        differences |= A.indices[k + length] - A.indices[k] - 1
        differences |= bits(A.data[k + length]) ^ bits(A.data[k])
    return not differences
