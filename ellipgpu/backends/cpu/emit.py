"""Writes a stage as a loop of vector instructions, `LANES` rows at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils

from ..stages import Code
from .layout import END, FIRST, LANES, SUM_LANES, SUMS

Value: TypeAlias = Any

I32, I64, F64 = ir.IntType(32), ir.IntType(64), ir.DoubleType()
TYPES = {"f": ir.FloatType(), "d": F64, "uint8": ir.IntType(8)}
TYPES |= {"uint16": ir.IntType(16), "uint32": I32, "int32": I32, "int64": I64}
# Fused multiply-adds, but no reordering: NaN propagates, and the bits are the same on every run.
CONTRACT = ("contract",)
# Entries by which bands are prefetched: hardware follows too few streams for a 27-point stencil.
AHEAD = 128


class Writer:
    """A few words of LLVM: groups of `LANES` reals, and the kernel's table of arguments."""

    def __init__(self, builder: Any, table: Value, real: str, lanes: int) -> None:
        self.b, self.real, self.lanes = builder, TYPES[real], lanes
        self.zero = ir.Constant(ir.VectorType(self.real, lanes), None)
        self._table, self._read = table, 0

    def word(self) -> Value:
        """Read the next word of the table."""
        self._read += 1
        return self.item(self._table, I64(self._read - 1))

    def array(self, element: Any = None) -> Value:
        """Read the next word of the table as an array, of reals by default."""
        return self.b.inttoptr(self.word(), (element or self.real).as_pointer())

    def item(self, array: Value, i: Value) -> Value:
        return self.b.load(self.b.gep(array, [i]))

    def index(self, array: Value, i: Value) -> Value:
        return self.b.zext(self.item(array, i), I64)

    def load(self, array: Value, i: Value, lanes: int = 0) -> Value:
        return self.b.load(self._group(array, i, lanes or self.lanes), align=1)

    def prefetch(self, array: Value, i: Value) -> None:
        """Ask for what lies `AHEAD` of array[i]. An address past the end does no harm."""
        address = self.b.bitcast(self.b.gep(array, [self.b.add(i, I64(AHEAD))]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, I32, I32, I32])
        function = cgutils.get_or_insert_function(self.b.module, kind, "llvm.prefetch.p0")
        self.b.call(function, [address, I32(0), I32(3), I32(1)])

    def store(self, array: Value, i: Value, value: Value) -> None:
        self.b.store(value, self._group(array, i, value.type.count), align=1)

    def _group(self, array: Value, i: Value, lanes: int) -> Value:
        group = ir.VectorType(array.type.pointee, lanes)
        return self.b.bitcast(self.b.gep(array, [i]), group.as_pointer())

    def pack(self, scalars: list[Value]) -> Value:
        group = self.zero
        for lane, scalar in enumerate(scalars):
            group = self.b.insert_element(group, scalar, I32(lane))
        return group

    def splat(self, scalar: Value) -> Value:
        return self.pack([scalar] * self.lanes)

    def part(self, group: Value, first: int, count: int) -> Value:
        lanes = ir.Constant(ir.VectorType(I32, count), list(range(first, first + count)))
        return self.b.shuffle_vector(group, group, lanes)

    def add(self, u: Value, v: Value) -> Value:
        return self.b.fadd(u, v, flags=CONTRACT)

    def mul(self, u: Value, v: Value) -> Value:
        return self.b.fmul(u, v, flags=CONTRACT)

    def variable(self, initial: Value) -> Value:
        cell = cgutils.alloca_once(self.b, initial.type)
        self.b.store(initial, cell)
        return cell

    def accumulate(self, cell: Value, u: Value, v: Value) -> None:
        self.b.store(self.add(self.b.load(cell), self.mul(u, v)), cell)

    def clamp(self, i: Value, side: str, limit: Value) -> Value:
        return self.b.select(self.b.icmp_signed(side, i, limit), i, limit)

    @contextmanager
    def each(self, first: Value, end: Value, step: int = 1) -> Iterator[Value]:
        with cgutils.for_range_slice(self.b, first, end, I64(step), I64) as (i, _):
            yield i


# Each format reads its words from the table, in the order of `formats`, and returns its product:
# a function of a vector and a row i, whose value is the group of rows of Av from i on.
Product: TypeAlias = Callable[[Value, Value], Value]


def diagonal(w: Writer) -> Product:
    entries = w.array()
    return lambda group, i: w.mul(w.load(entries, i), group)


def divisor(w: Writer) -> Product:
    entries = w.array()
    return lambda group, i: w.b.fdiv(group, w.load(entries, i))


def bands(w: Writer, storage: str, count: str) -> Product:
    """A `count` of "many" is read from the table; any other is unrolled."""
    b, main, upper, patterns = w.b, w.array(), w.array(), w.array(TYPES["uint8"])
    offsets, many, stride, rows = w.array(I64), w.word(), w.word(), w.word()

    def describe(k: Value) -> tuple[Value, Value, Value]:
        return b.add(k, k), w.item(offsets, k), b.gep(upper, [b.mul(k, stride)])

    unrolled = [describe(I64(k)) for k in range(0 if count == "many" else int(count))]

    def product(v: Value, i: Value) -> Value:
        right, left = w.variable(w.mul(w.load(main, i), w.load(v, i))), w.variable(w.zero)
        own = b.gep(patterns, [b.mul(b.udiv(i, I64(LANES)), b.add(many, many))])

        def entries(band: Value, row: Value, side: Value) -> Value:
            if storage == "constant":
                return w.load(band, b.mul(w.index(own, side), I64(LANES)))
            if count == "many":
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


def slices(w: Writer, index: str) -> Product:
    b, values, columns = w.b, w.array(), w.array(TYPES[index])
    starts, bases = w.array(I64), w.array(I64)

    def product(v: Value, i: Value) -> Value:
        number = b.udiv(i, I64(LANES))
        window, total = b.gep(v, [w.item(bases, number)]), w.variable(w.zero)
        with w.each(w.item(starts, number), w.item(starts, b.add(number, I64(1))), LANES) as k:
            places = (w.index(columns, b.add(k, I64(lane))) for lane in range(LANES))
            w.accumulate(total, w.load(values, k), w.pack([w.item(window, j) for j in places]))
        return b.load(total)

    return product


def compressed_rows(w: Writer, index: str) -> Product:
    b, values, columns, starts = w.b, w.array(), w.array(TYPES[index]), w.array(I64)

    def product(v: Value, i: Value) -> Value:
        group = w.variable(w.zero)
        with w.each(I64(0), I64(LANES)) as lane:
            row, total = b.add(i, lane), w.variable(w.real(0))
            with w.each(w.item(starts, row), w.item(starts, b.add(row, I64(1)))) as k:
                w.accumulate(total, w.item(values, k), w.item(v, w.index(columns, k)))
            b.store(b.load(total), b.gep(b.bitcast(group, values.type), [lane]))
        return b.load(group)

    return product


FORMATS: dict[str, Callable[..., Product]] = {
    format.__name__: format for format in (diagonal, divisor, bands, slices, compressed_rows)
}


def emit_stage(
    builder: Any,
    table: Value,
    call: Value,
    real: str,
    code: Code,
    kinds: tuple[tuple[str, ...], ...],
    counts: tuple[int, int, int],
) -> None:
    """Write a kernel. Its table holds the coefficients' address, the vectors, the matrices."""
    w, (coefficient_count, vector_count, sum_count) = (
        Writer(builder, table, real, _lanes(real, kinds)),
        counts,
    )
    numbers = w.array()
    coefficients = [w.splat(w.item(numbers, I64(k))) for k in range(coefficient_count)]
    vectors = [w.array() for _ in range(vector_count)]
    matrices = [FORMATS[name](w, *details) for name, *details in kinds]
    sums = [w.variable(ir.Constant(ir.VectorType(F64, SUM_LANES), None)) for _ in range(sum_count)]

    with w.each(w.item(call, I64(FIRST)), w.item(call, I64(END)), w.lanes) as i:
        values: list[Value] = []
        for operation, operands in code:
            value = None
            match operation, operands:
                case "load", (vector,):
                    value = w.load(vectors[vector], i)
                case "combine", terms:
                    value = _combine(w, [(s, k, values[v]) for s, k, v in terms], coefficients)
                case "scale", (matrix, operand):
                    value = matrices[matrix](values[operand], i)
                case "product", (matrix, vector):
                    value = matrices[matrix](vectors[vector], i)
                case "store", (vector, operand):
                    w.store(vectors[vector], i, values[operand])
                case "dot", (total, left, right):
                    _dot(w, sums[total], values[left], values[right])
            values.append(value)

    totals = builder.inttoptr(w.item(call, I64(SUMS)), F64.as_pointer())
    for k, cell in enumerate(sums):
        place = I64(k * SUM_LANES)
        w.store(totals, place, w.add(w.load(totals, place, SUM_LANES), builder.load(cell)))


def _lanes(real: str, kinds: tuple[tuple[str, ...], ...]) -> int:
    """A stage with no product has many values in flight: half a group keeps them in registers."""
    pointwise = all(name in ("diagonal", "divisor") for name, *_ in kinds)
    return SUM_LANES if pointwise and real == "d" else LANES


def _combine(w: Writer, terms: list[tuple[int, int, Value]], coefficients: list[Value]) -> Value:
    total = None
    for sign, k, value in terms:
        term = value if sign == 1 else w.b.fneg(value) if sign else w.mul(coefficients[k], value)
        total = term if total is None else w.add(total, term)
    return total


def _dot(w: Writer, cell: Value, u: Value, v: Value) -> None:
    """Accumulate in double precision, whatever the vectors' own."""
    wide = ir.VectorType(F64, SUM_LANES)
    for first in range(0, w.lanes, SUM_LANES):
        halves = (w.part(group, first, SUM_LANES) for group in (u, v))
        w.accumulate(cell, *(h if w.real == F64 else w.b.fpext(h, wide) for h in halves))
