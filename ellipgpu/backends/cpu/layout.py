"""The memory layouts that Python and the compiled code agree on."""

import itertools
from typing import Any

import numpy as np

#: Rows that a kernel handles at once. Arrays are padded with zeros to whole groups.
LANES = 8
#: Doubles in which each inner product is accumulated.
SUM_LANES = 4

# A call runs a kernel on the rows from FIRST up to END. It is a record of int64 words.
KERNEL, TABLE, FIRST, END, SUMS, CALL_WORDS = range(6)
# A task is a run of calls, which may start once the job's first AFTER tasks are done.
CALLS, COUNT, AFTER, TASK_WORDS = range(4)
# A mailbox counts tasks over its whole life. Each counter has a cache line to itself.
POSTED, CLAIMED, DONE, TASKS, BASE, YIELD, MAILBOX_WORDS = 0, 16, 32, 48, 49, 50, 64

_turn = itertools.count()


def padded(size: int) -> int:
    return -(-size // LANES) * LANES


def zeros(size: int, dtype: Any) -> Any:
    """Allocate `size` entries, with zeros before and after them that kernels may read.

    Arrays start on different cache lines of a page, or the dozen that a stage streams through
    would compete for the same few cache sets.
    """
    itemsize = np.dtype(dtype).itemsize
    block = np.zeros((padded(size) + 2 * LANES) * itemsize + 4096, np.uint8)
    start = LANES * itemsize
    start += (next(_turn) * 320 - block.ctypes.data - start) % 4096
    return block[start : start + padded(size) * itemsize].view(dtype)
