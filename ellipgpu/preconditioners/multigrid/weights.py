"""A row of a scalar problem's P: its few largest weights, rescaled to the sum of all.

They are rounded so that single precision holds them exactly, and a sum of 1 stays 1.
"""

from .rows import EMPTY, Accumulator, Rows

MOST_WEIGHTS = 4
#: Weights below this much of the row's largest are dropped too.
SMALL_WEIGHT = 0.05
#: Weights are multiples of this, and at most 2.
UNIT = 2.0**-23
#: The least of any so many is not among the largest. Comparing all would take quadratic time.
COMPARED = 16


def append_weights(
    rows: Rows, used: int, i: int, row: Accumulator, count: int, divisor: float
) -> int:
    """Move the row's positive numerators out as weights. Return the room that is now used."""
    found, sums = row.found, row.sums
    total = largest = 0.0
    for k in range(count):
        total += sums[found[k]]
        largest = max(largest, sums[found[k]])
    while count > MOST_WEIGHTS:
        count = _drop_least(row, count)
    kept_total = 0.0
    for k in range(count):
        sums[found[k]] *= sums[found[k]] > SMALL_WEIGHT * largest
        kept_total += sums[found[k]]
    # A row that is far from diagonally dominant could have any divisor.
    factor = total / kept_total / max(divisor, total / 2)
    before, so_far, handed_out = used, 0.0, 0
    for k in range(count):
        so_far += sums[found[k]]
        units = int(so_far * factor / UNIT + 0.5)
        if used < rows.room:  # the next weight overwrites this one unless it is kept
            rows.columns[used], rows.values[used] = found[k], UNIT * (units - handed_out)
        used += sums[found[k]] > 0
        sums[found[k]], handed_out = EMPTY, units
    rows.lengths[i] = used - before
    return used


def _drop_least(row: Accumulator, count: int) -> int:
    place = max(0, count - COMPARED)
    least = row.sums[row.found[place]]
    for k in range(place + 1, count):
        value = row.sums[row.found[k]]
        place, least = k if value < least else place, min(value, least)
    row.sums[row.found[place]] = EMPTY
    row.found[place] = row.found[count - 1]
    return count - 1
