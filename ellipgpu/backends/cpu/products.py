"""Each storage format's product, in vector instructions."""

from collections.abc import Callable
from typing import TypeAlias

from ...native.intrinsics import Value
from .lanes import LANES
from .writer import I64, TYPES, Writer

# Each format reads its words from the table, in the order of `matrices`, and returns its product:
# a function of a vector and a row i, whose value is the group of rows of Av from i on.
Product: TypeAlias = Callable[[Value, Value], Value]

#: The hardware prefetches this many bands by itself.
STREAMED = 4


def band_words(w: Writer) -> tuple[Value, ...]:
    arrays = w.array(), w.array(), w.array(TYPES["uint8"]), w.array(I64)
    return *arrays, w.word(), w.word(), w.word(), w.word()


def row_words(w: Writer, index: str, entry: str) -> tuple[Value, ...]:
    return w.array(TYPES[entry]), w.array(TYPES[index]), w.array(I64)


def slice_words(w: Writer, index: str, entry: str) -> tuple[Value, ...]:
    return *row_words(w, index, entry), w.array(I64)


def diagonal(w: Writer) -> Product:
    entries = w.array()
    return lambda group, i: w.mul(w.load(entries, i), group)


def divisor(w: Writer) -> Product:
    entries = w.array()
    return lambda group, i: w.b.fdiv(group, w.load(entries, i))


def bands(w: Writer, storage: str, count: str) -> Product:
    """A `count` of "many" is read from the table; any other is unrolled."""
    b, (main, upper, patterns, offsets, many, stride, rows, mask) = w.b, band_words(w)

    def describe(k: Value) -> tuple[Value, Value, Value]:
        return b.add(k, k), w.item(offsets, k), b.gep(upper, [b.mul(k, stride)])

    unrolled = [describe(I64(k)) for k in range(0 if count == "many" else int(count))]

    def product(v: Value, i: Value) -> Value:
        on_diagonal = w.mul(w.load(main, b.and_(i, mask)), w.load(v, i))
        right, left = w.variable(on_diagonal), w.variable(w.zero)
        own = b.gep(patterns, [b.mul(b.udiv(i, I64(LANES)), b.add(many, many))])

        def entries(band: Value, row: Value, side: Value) -> Value:
            if storage == "constant":
                return w.load(band, b.mul(w.index(own, side), I64(LANES)))
            if count == "many" or int(count) > STREAMED:
                w.prefetch(band, row)
            return w.load(band, row)

        def add(side: Value, offset: Value, band: Value) -> None:
            # Past either end the entries are zero, and so is the padding that is read instead.
            j = w.clamp(b.add(i, offset), "<", rows)
            w.accumulate(right, entries(band, i, side), w.load(v, j))
            j = w.clamp(b.sub(i, offset), ">", I64(-LANES))
            w.accumulate(left, entries(band, j, b.add(side, I64(1))), w.load(v, j))

        for band in unrolled:
            add(*band)
        if not unrolled:
            with w.each(I64(0), many) as k:
                add(*describe(k))
        return w.add(b.load(right), b.load(left))

    return product


def slices(w: Writer, index: str, entry: str) -> Product:
    b, (values, columns, starts, bases) = w.b, slice_words(w, index, entry)

    def product(v: Value, i: Value) -> Value:
        number = b.udiv(i, I64(LANES))
        window, total = b.gep(v, [w.item(bases, number)]), w.variable(w.zero)
        with w.each(w.item(starts, number), w.item(starts, b.add(number, I64(1))), LANES) as k:
            places = (w.index(columns, b.add(k, I64(lane))) for lane in range(LANES))
            entries = w.widened(w.load(values, k))
            w.accumulate(total, entries, w.pack([w.item(window, j) for j in places]))
        return b.load(total)

    return product


def compressed_rows(w: Writer, index: str, entry: str) -> Product:
    b, (values, columns, starts) = w.b, row_words(w, index, entry)

    def product(v: Value, i: Value) -> Value:
        group = w.variable(w.zero)
        with w.each(I64(0), I64(LANES)) as lane:
            row, total = b.add(i, lane), w.variable(w.real(0))
            with w.each(w.item(starts, row), w.item(starts, b.add(row, I64(1)))) as k:
                w.accumulate(total, w.widened(w.item(values, k)), w.item(v, w.index(columns, k)))
            b.store(b.load(total), b.gep(b.bitcast(group, v.type), [lane]))
        return b.load(group)

    return product


FORMATS: dict[str, Callable[..., Product]] = {
    format.__name__: format for format in (diagonal, divisor, bands, slices, compressed_rows)
}
