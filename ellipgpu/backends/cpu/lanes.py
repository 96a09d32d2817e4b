"""The groups of rows that Python and the kernels agree on."""

from ..formats import padding

#: Rows that a kernel handles at once. Arrays are padded with zeros to whole groups.
LANES = 8
#: Doubles in which each inner product is accumulated.
SUM_LANES = 4


def padded(size: int) -> int:
    return padding.padded(size, LANES)


def sum_lanes(columns: int) -> int:
    return SUM_LANES if columns == 1 else columns
