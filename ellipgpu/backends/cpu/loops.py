"""The loops that are written by hand: the threads' own, and those that study and copy a matrix.

`native.loop` compiles them with Numba. Arrays arrive as bare pointers, so nothing is checked
unless it is checked here.
"""

from typing import Any, TypeAlias

from numba.extending import register_jitable

from . import layout as at
from .intrinsics import acquire, bits, claim, jump, release, words_at
from .layout import LANES

Pointer: TypeAlias = Any


@register_jitable
def _take_task(mailbox: Pointer) -> bool:
    """Run the next task, and tell whether there may be more."""
    number = acquire(mailbox, at.CLAIMED)
    if number >= acquire(mailbox, at.POSTED):
        return False
    if claim(mailbox, at.CLAIMED, number):
        # The job cannot end before this task does, so its description stands.
        base = mailbox[at.BASE]
        task = words_at(mailbox[at.TASKS] + 8 * at.TASK_WORDS * (number - base))
        while acquire(mailbox, at.DONE) < base + task[at.AFTER]:
            jump(mailbox[at.YIELD])
        for k in range(task[at.COUNT]):
            address = task[at.CALLS] + 8 * at.CALL_WORDS * k
            call = words_at(address)
            jump(call[at.KERNEL], call[at.TABLE], address)
        release(mailbox, at.DONE, 1)
    return True


def lead(mailbox: Pointer, address: int, count: int) -> int:
    """Post a job, take part in it, and return when it is done."""
    mailbox[at.TASKS], mailbox[at.BASE] = address, mailbox[at.POSTED]
    end = release(mailbox, at.POSTED, count) + count
    while acquire(mailbox, at.DONE) < end:
        if not _take_task(mailbox):
            jump(mailbox[at.YIELD])
    return 0


def serve(mailbox: Pointer, patience: int) -> int:
    """Take tasks, until none has been posted or under way for `patience` turns."""
    idle = 0
    while idle < patience:
        if _take_task(mailbox) or acquire(mailbox, at.DONE) < acquire(mailbox, at.POSTED):
            idle = 0
        idle += 1
        jump(mailbox[at.YIELD])
    return 0


def survey(
    indptr: Pointer,
    indices: Pointer,
    data: Pointer,
    n: int,
    diagonal: Pointer,
    seen: Pointer,
    flags: Pointer,
    first: int,
    end: int,
) -> int:
    """Read rows of a square matrix once: its diagonal, and the distances from it that occur.

    flags[0] is set if an index is unsound, and flags[1] if an entry is not finite. The checksums
    that are returned add up to zero, modulo 2⁶⁴, if the matrix is exactly symmetric.
    """
    checksum, stored, finite = 0, indptr[n], True
    for i in range(first, end):
        if not 0 <= indptr[i] <= indptr[i + 1] <= stored:
            flags[0] = 1
            return 0
        on_diagonal = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            j, value = indices[k], data[k]
            finite &= value - value == 0
            if j == i:
                on_diagonal += value
            elif not 0 <= j < n:
                flags[0] = 1
                return 0
            elif value != 0:
                distance = abs(j - i)
                if not seen[distance]:  # writing every time would bounce the line between cores
                    seen[distance] = 1
                key = bits(value) ^ ((i + j) * 0x2545F4914F6CDD1D + distance * 0x1B873593)
                key = (key ^ (key >> 31)) * 0x5851F42D4C957F2D
                key ^= key >> 29
                checksum += key if j > i else -key
        diagonal[i] = on_diagonal
    if not finite:
        flags[1] = 1
    return checksum


def residual(
    indptr: Pointer,
    indices: Pointer,
    data: Pointer,
    x: Pointer,
    b: Pointer,
    r: Pointer,
    first: int,
    end: int,
) -> int:
    """r = b − Ax in double precision, with the very roundings of SciPy's product."""
    for i in range(first, end):
        total = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            total += (1.0 * data[k]) * x[indices[k]]
        r[i] = b[i] - total
    return 0


def fill_bands(
    indptr: Pointer,
    indices: Pointer,
    data: Pointer,
    starts: Pointer,
    bands: Pointer,
    first: int,
    end: int,
) -> int:
    """Copy the upper triangle. The band at distance d begins at bands[starts[d]]."""
    for i in range(first, end):
        for k in range(indptr[i], indptr[i + 1]):
            if indices[k] > i and data[k] != 0:
                bands[starts[indices[k] - i] + i] += data[k]
    return 0


def measure_slices(
    indptr: Pointer,
    indices: Pointer,
    order: Pointer,
    rank: Pointer,
    renumbered: int,
    rows: int,
    extents: Pointer,
    first: int,
    end: int,
) -> int:
    """For each slice, find its longest row, and its least and greatest column."""
    for number in range(first, end):
        longest, least, greatest = 0, 1 << 62, -1
        for i in range(number * LANES, min(rows, (number + 1) * LANES)):
            row = order[i] if renumbered else i
            longest = max(longest, indptr[row + 1] - indptr[row])
            for k in range(indptr[row], indptr[row + 1]):
                j = rank[indices[k]] if renumbered else indices[k]
                least, greatest = min(least, j), max(greatest, j)
        extents[3 * number] = longest
        extents[3 * number + 1] = least if longest else 0
        extents[3 * number + 2] = greatest if longest else 0
    return 0


def fill_slices(
    indptr: Pointer,
    indices: Pointer,
    data: Pointer,
    order: Pointer,
    rank: Pointer,
    renumbered: int,
    starts: Pointer,
    bases: Pointer,
    values: Pointer,
    columns: Pointer,
    first: int,
    end: int,
) -> int:
    """Copy rows into their slices, entry k of each row side by side."""
    for i in range(first, end):
        row, number = order[i] if renumbered else i, i // LANES
        place = starts[number] + i % LANES
        for k in range(indptr[row], indptr[row + 1]):
            j = rank[indices[k]] if renumbered else indices[k]
            values[place], columns[place] = data[k], j - bases[number]
            place += LANES
    return 0


def breadth_first(
    indptr: Pointer, indices: Pointer, n: int, root: int, limit: int, order: Pointer, rank: Pointer
) -> int:
    """Number the unknowns in the order that a search from `root` meets them. `rank` holds −1.

    Return 0 as soon as the bandwidth passes `limit`, and otherwise 1.
    """
    found, unseen = 0, 0
    for place in range(n):
        if place == found:  # a new component
            while rank[root] >= 0:
                root, unseen = unseen, unseen + 1
            order[found], rank[root] = root, found
            found += 1
        row = order[place]
        for k in range(indptr[row], indptr[row + 1]):
            j = indices[k]
            if rank[j] < 0:
                order[found], rank[j] = j, found
                found += 1
        if found - place > limit:
            return 0
    return 1
