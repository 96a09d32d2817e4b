"""Whether lines hold plain decimal numbers, decided for many characters at once.

Each class of character is a string of bits, the first character lowest. A shift moves a mark on
by one character, and an addition carries it past a whole run.
"""

import numpy as np
from numpy.typing import NDArray

from ..native import Loop
from ..native.intrinsics import Builder, Intrinsic, Value
from ..native.kernels import Integers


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


@Intrinsic
def _between(b: Builder, text: Value, start: Value, least: Value, greatest: Value) -> Value:
    """Mark which of the 64 characters from text[start] on lie in a range."""
    from llvmlite import ir

    window, lanes = ir.VectorType(ir.IntType(8), 64), ir.VectorType(ir.IntType(32), 64)

    def everywhere(number: Value) -> Value:
        first = b.insert_element(window(None), b.trunc(number, window.element), start.type(0))
        return b.shuffle_vector(first, first, lanes([0] * 64))

    characters = b.load(b.bitcast(b.gep(text, [start]), window.as_pointer()), align=1)
    above = b.sub(characters, everywhere(least))
    return b.bitcast(b.icmp_unsigned("<=", above, everywhere(b.sub(greatest, least))), start.type)


@Intrinsic
def _bit_count(b: Builder, marks: Value) -> Value:
    return b.ctpop(marks)


@Intrinsic
def _bit_length(b: Builder, marks: Value) -> Value:
    from llvmlite import ir

    return b.sub(marks.type(64), b.ctlz(marks, ir.IntType(1)(0)))


@Loop
def count_plain_compiled(text: Integers, size: int, indices: int) -> int:
    """The same compiled, to keep up with SciPy's reader. `text` has 64 bytes to spare.

    It takes as many whole lines at a time as fit in 63 bits, and returns −1 also for a longer line.
    """
    start = words = 0
    while start < size:
        end = _between(text, start, 10, 10) & (2**63 - 1)
        length = min(_bit_length(end), size - start)
        inside = (1 << length) - 1
        starts = word_starts(
            _between(text, start, 33, 255) & inside,
            _between(text, start, 48, 57) & inside,
            _between(text, start, 46, 46) & inside,
            (_between(text, start, 69, 69) | _between(text, start, 101, 101)) & inside,
            (_between(text, start, 43, 43) | _between(text, start, 45, 45)) & inside,
            end & inside,
            indices,
        )
        if starts < 0 or not length:
            return -1
        words += _bit_count(starts)
        start += length
    return words
