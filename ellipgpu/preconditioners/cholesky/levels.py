"""The separators between the levels of a breadth-first search (George and Liu, 1978).

They tell a plane from a solid, in a small part of the time that an order takes.
"""

import numpy as np

from ...backends.formats.csr import Csr
from ...native import Loop
from ...native.kernels import Integers
from .graph import HUB

#: An unknown's state is one of these, or else its level modulo 3.
UNSEEN, LEFT_OUT = 3, 4


def separator_size(A: Csr) -> float:
    """Return the size of the separator in an unknown's level, on average. Hubs are left out."""
    is_hub = np.diff(A.indptr) > HUB * A.entries / A.rows
    state = np.where(is_hub, np.int8(LEFT_OUT), np.int8(UNSEEN))
    return _search(A, state, np.empty(A.rows, np.int32)) / A.rows


@Loop
def _search(A: Csr, state: Integers, queue: Integers) -> int:
    """Return the sum over the levels of their size, times that of their part next to the next."""
    done = found = total = 0
    for root in range(A.rows):
        if state[root] == UNSEEN:
            queue[found], state[root] = root, 0
            found += 1
        level = 0
        while done < found:
            first, done, separator, level = done, found, 0, (level + 1) % 3
            for place in range(first, done):
                touches = False
                for k in range(A.indptr[queue[place]], A.indptr[queue[place] + 1]):
                    j = A.indices[k]
                    if state[j] == UNSEEN:
                        queue[found], state[j] = j, level
                        found += 1
                    touches |= state[j] == level
                separator += touches
            total += (done - first) * separator
    return total
