"""Writes a stage as a loop of vector instructions, `LANES` rows at a time."""

from llvmlite import ir

from ...native.intrinsics import Builder, Value
from ...native.tasks import END, FIRST, RESULTS
from ..instructions import Code, Dot, Load, Multiply, Scale, Store, Sum, Term
from . import block_products, products
from .lanes import LANES, SUM_LANES, sum_lanes
from .writer import F64, I64, Writer


def emit_stage(
    builder: Builder,
    table: Value,
    call: Value,
    real: str,
    code: Code,
    kinds: tuple[tuple[str, ...], ...],
    counts: tuple[int, int, int],
    columns: int,
) -> None:
    """Write a kernel. Its table holds the coefficients' address, the vectors, the matrices.

    With several columns, each lane is one of them, and has its own coefficients and sums.
    """
    w = Writer(builder, table, real, _lanes(real, kinds) if columns == 1 else columns)
    coefficient_count, vector_count, sum_count = counts
    numbers, lanes = w.array(), sum_lanes(columns)
    if columns == 1:
        coefficients = [w.splat(w.item(numbers, I64(k))) for k in range(coefficient_count)]
    else:
        coefficients = [w.load(numbers, I64(k * columns)) for k in range(coefficient_count)]
    vectors = [w.array() for _ in range(vector_count)]
    formats = products.FORMATS if columns == 1 else block_products.FORMATS
    matrices = [formats[name](w, *details) for name, *details in kinds]
    sums = [w.variable(ir.Constant(ir.VectorType(F64, lanes), None)) for _ in range(sum_count)]

    with w.each(w.item(call, I64(FIRST)), w.item(call, I64(END)), w.lanes) as i:
        values: list[Value] = []
        for instruction in code:
            value = None
            match instruction:
                case Load(vector):
                    value = w.load(vectors[vector], i)
                case Sum(terms):
                    value = _sum(w, terms, values, coefficients)
                case Scale(matrix, operand):
                    value = matrices[matrix](values[operand], i)
                case Multiply(matrix, vector):
                    value = matrices[matrix](vectors[vector], i)
                case Store(vector, operand):
                    w.store(vectors[vector], i, values[operand])
                case Dot(total, left, right):
                    _dot(w, sums[total], values[left], values[right])
            values.append(value)

    totals = builder.bitcast(builder.gep(table, [w.item(call, I64(RESULTS))]), F64.as_pointer())
    for k, cell in enumerate(sums):
        place = I64(k * lanes)
        w.store(totals, place, w.add(w.load(totals, place, lanes), builder.load(cell)))


def _lanes(real: str, kinds: tuple[tuple[str, ...], ...]) -> int:
    """A stage with no product has many values in flight: half a group keeps them in registers."""
    pointwise = all(name in ("diagonal", "divisor") for name, *_ in kinds)
    return SUM_LANES if pointwise and real == "d" else LANES


def _sum(
    w: Writer, terms: tuple[Term, ...], values: list[Value], coefficients: list[Value]
) -> Value:
    total = None
    for sign, coefficient, operand in terms:
        if coefficient is not None:
            term = w.mul(coefficients[coefficient], values[operand])
        else:
            term = values[operand] if sign > 0 else w.b.fneg(values[operand])
        total = term if total is None else w.add(total, term)
    return total


def _dot(w: Writer, cell: Value, u: Value, v: Value) -> None:
    """Accumulate in double precision, whatever the vectors' own."""
    wide = cell.type.pointee
    for first in range(0, w.lanes, wide.count):
        halves = (w.part(group, first, wide.count) for group in (u, v))
        w.accumulate(cell, *(h if w.real == F64 else w.b.fpext(h, wide) for h in halves))
