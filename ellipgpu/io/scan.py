"""`grammar.count_plain` compiled, to keep up with SciPy's reader on large files."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from .grammar import word_starts

register_jitable(word_starts)


@intrinsic
def _between(_: Any, text: Any, start: Any, least: Any, greatest: Any) -> Any:
    """Mark which of the 64 characters from text[start] on lie in a range."""

    def generate(context: Any, b: Any, signature: Any, a: Any) -> Any:
        window = ir.VectorType(ir.IntType(8), 64)
        characters = b.load(b.bitcast(b.gep(a[0], [a[1]]), window.as_pointer()), align=1)
        low, span = least.literal_value, greatest.literal_value - least.literal_value
        above = b.sub(characters, ir.Constant(window, low))
        return b.bitcast(b.icmp_unsigned("<=", above, ir.Constant(window, span)), ir.IntType(64))

    if not isinstance(least, types.IntegerLiteral):
        return None  # Numba then offers the bounds as constants
    return types.int64(text, types.int64, least, greatest), generate


@intrinsic
def _count_and_top(_: Any, counted: Any, marks: Any) -> Any:
    """Return the number of bits in `counted`, and the bit length of `marks`."""

    def generate(context: Any, b: Any, signature: Any, a: Any) -> Any:
        length = b.sub(a[1].type(64), b.ctlz(a[1], ir.IntType(1)(0)))
        return context.make_tuple(b, signature.return_type, [b.ctpop(a[0]), length])

    return types.UniTuple(types.int64, 2)(types.int64, types.int64), generate


def count_plain(text: Any, size: int, indices: int) -> int:
    """Take as many whole lines at a time as fit in 63 bits; `text` has 64 bytes to spare.

    Return −1 also if a line is too long for that.
    """
    start = words = 0
    while start < size:
        end = _between(text, start, 10, 10) & (2**63 - 1)
        length = min(_count_and_top(0, end)[1], size - start)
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
        words += _count_and_top(starts, 0)[0]
        start += length
    return words
