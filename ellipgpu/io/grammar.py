"""Whether lines hold plain decimal numbers, decided for many characters at once.

Each class of character is a string of bits, the first character lowest. A shift moves a mark on
by one character, and an addition carries it past a whole run.
"""

import numpy as np
from numpy.typing import NDArray


def word_starts(
    word: int, digit: int, point: int, letter: int, sign: int, end: int, indices: int
) -> int:
    """Mark where words begin. Return −1 unless each is a plain number, and the first `indices` of
    each line are digits alone. The integers are Python's, or 64 bits wide in `scan`."""
    starts = word & ~(word << 1)
    exponent = ((letter << 1) & ~sign) | (((letter << 1) & sign) << 1)
    faults = word & ~(digit | point | letter | sign)
    faults |= sign & ~(starts | letter << 1)
    faults |= ((point << 1) + digit) & point
    faults |= (exponent & ~digit) | ((exponent + digit) & ~digit & word)
    cursor, blank = end << 1 | 1, ~(word | end)
    for _ in range(indices):
        cursor = (((cursor + blank) & word) + digit) & ~digit
        faults |= cursor & word
    return -1 if faults else starts


def count_plain(lines: bytes, indices: int) -> int:
    """Count the words of whole lines, or return −1 unless all of them are plain."""

    def marks(flags: NDArray[np.bool]) -> int:
        return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")

    text = np.frombuffer(lines, np.uint8)
    classes = (text > 32, text - 48 < 10, text == 46, text | 32 == 101, (text - 43) | 2 == 2)
    word, digit, point, letter, sign = map(marks, classes)
    starts = word_starts(word, digit, point, letter, sign, marks(text == 10), indices)
    return -1 if starts < 0 else starts.bit_count()
