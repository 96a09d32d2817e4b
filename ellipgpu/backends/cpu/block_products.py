"""Each storage format's product with `LANES` columns: an entry of A multiplies a row of them."""

from collections.abc import Callable

from ...native.intrinsics import Value
from .lanes import LANES
from .products import Product, band_words, row_words, slice_words
from .writer import I64, Writer

# Here the reals from i on are row i / LANES.


def _row(w: Writer, i: Value) -> Value:
    return w.b.udiv(i, I64(LANES))


def _add(w: Writer, total: Value, entry: Value, v: Value, column: Value) -> None:
    w.accumulate(total, w.splat(w.widened(entry)), w.load(v, w.b.mul(column, I64(LANES))))


def diagonal(w: Writer) -> Product:
    entries = w.array()
    return lambda group, i: w.mul(w.splat(w.item(entries, _row(w, i))), group)


def divisor(w: Writer) -> Product:
    entries = w.array()
    return lambda group, i: w.b.fdiv(group, w.splat(w.item(entries, _row(w, i))))


def bands(w: Writer, storage: str, count: str) -> Product:
    b, (main, upper, patterns, offsets, many, stride, rows, mask) = w.b, band_words(w)

    def product(v: Value, i: Value) -> Value:
        row, right, left = _row(w, i), w.variable(w.zero), w.variable(w.zero)
        _add(w, right, w.item(main, b.and_(row, mask)), v, row)
        own = b.gep(patterns, [b.mul(_row(w, row), b.add(many, many))])

        def entry(band: Value, at: Value, side: Value) -> Value:
            if storage == "constant":
                at = b.add(b.mul(w.index(own, side), I64(LANES)), b.urem(row, I64(LANES)))
            return w.item(band, at)

        with w.each(I64(0), many if count == "many" else I64(int(count))) as k:
            side, offset, band = b.add(k, k), w.item(offsets, k), b.gep(upper, [b.mul(k, stride)])
            _add(w, right, entry(band, row, side), v, w.clamp(b.add(row, offset), "<", rows))
            j = w.clamp(b.sub(row, offset), ">", I64(-1))
            _add(w, left, entry(band, j, b.add(side, I64(1))), v, j)
        return w.add(b.load(right), b.load(left))

    return product


def slices(w: Writer, index: str, entry: str) -> Product:
    b, (values, columns, starts, bases) = w.b, slice_words(w, index, entry)

    def product(v: Value, i: Value) -> Value:
        row, total = _row(w, i), w.variable(w.zero)
        number = _row(w, row)
        first = b.add(w.item(starts, number), b.urem(row, I64(LANES)))
        window = b.gep(v, [b.mul(w.item(bases, number), I64(LANES))])
        with w.each(first, w.item(starts, b.add(number, I64(1))), LANES) as k:
            _add(w, total, w.item(values, k), window, w.index(columns, k))
        return b.load(total)

    return product


def compressed_rows(w: Writer, index: str, entry: str) -> Product:
    b, (values, columns, starts) = w.b, row_words(w, index, entry)

    def product(v: Value, i: Value) -> Value:
        row, total = _row(w, i), w.variable(w.zero)
        with w.each(w.item(starts, row), w.item(starts, b.add(row, I64(1)))) as k:
            _add(w, total, w.item(values, k), v, w.index(columns, k))
        return b.load(total)

    return product


FORMATS: dict[str, Callable[..., Product]] = {
    format.__name__: format for format in (diagonal, divisor, bands, slices, compressed_rows)
}
