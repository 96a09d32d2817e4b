"""`grammar.count_plain` compiled, to keep up with SciPy's reader on large files."""

from ..native import Loop
from ..native.intrinsics import Builder, Intrinsic, Value
from ..native.kernels import Integers
from .grammar import word_starts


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
def count_plain(text: Integers, size: int, indices: int) -> int:
    """Take as many whole lines at a time as fit in 63 bits; `text` has 64 bytes to spare.

    Return −1 also if a line is too long for that.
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
