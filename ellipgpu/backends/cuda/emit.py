"""Writes a stage as CUDA C++: a thread to a row, around the products of products.cuh."""

import zlib
from functools import cache

from ...arrays import DType
from ..instructions import Code, Dot, Instruction, Load, Multiply, Scale, Store, Sum, Term
from .kernels import source

#: A matrix's format, the C type of its entries, and the format's own details.
Kind = tuple[str, ...]

#: Each format's parameters, in the order of its `words`. {0} is an entry's type, {1} a detail.
PARAMETERS = {
    "diagonal": ["const Real* data"],
    "divisor": ["const Real* data"],
    "bands": [
        "const Real* diagonal",
        "const long long* offsets",
        "const {0}* upper",
        "long long stride",
    ],
    "constant_bands": [
        "const Real* diagonal",
        "const long long* offsets",
        "const {0}* values",
        "const unsigned char* present",
    ],
    "slices": [
        "const {0}* values",
        "const {1}* columns",
        "const long long* starts",
        "const long long* bases",
    ],
}
PARAMETERS["split_slices"] = [*PARAMETERS["slices"], "const long long* firsts"]


@cache
def emit_stage(
    dtype: DType,
    code: Code,
    kinds: tuple[Kind, ...],
    counts: tuple[int, int, int],
    columns: int = 1,
) -> tuple[str, str]:
    """Return a kernel's name and source.

    Its arguments: rows, partial, vectors, matrices, each split product's chunks, coefficients.
    With several columns, the coefficients come in one array, with a row for each.
    """
    coefficient_count, vector_count, sum_count = counts
    parameters = ["long long rows", "double* partial"]
    parameters += [f"Number* __restrict__ v{k}" for k in range(vector_count)]
    for k, (format, *details) in enumerate(kinds):
        parameters += [f"{text.format(*details)}{k}" for text in PARAMETERS[format]]
    parameters += [f"const Number* chunks{n}" for n in split_products(code, kinds)]
    own = []
    if columns == 1:
        parameters += [f"Real c{k}" for k in range(coefficient_count)]
    else:
        parameters.append("const Real* numbers")
        for k in range(coefficient_count):
            own.append(f"    const Real c{k} = numbers[{k} * COLUMNS + threadIdx.x % COLUMNS];")

    name = _name(code, kinds, sum_count)
    lines = [
        source("products", dtype, columns),
        f"KERNEL\n{name}({', '.join(parameters)}) {{",
        f"    double sums[{sum_count}] = {{}};" if sum_count else "",
        *own,
        "    FOR_EACH(i, rows * COLUMNS) {",
        *(f"        {_statement(n, instruction, kinds)}" for n, instruction in enumerate(code)),
        "    }",
        "    over_block(sums, Plus(), partial);" if sum_count else "",
        "}",
    ]
    return name, "\n".join(filter(None, lines)) + "\n"


def split_products(code: Code, kinds: tuple[Kind, ...]) -> dict[int, Multiply]:
    """Return by position the products whose long rows need a launch beforehand."""
    products = {n: step for n, step in enumerate(code) if isinstance(step, Multiply)}
    return {n: step for n, step in products.items() if kinds[step.matrix][0] == "split_slices"}


def _name(code: Code, kinds: tuple[Kind, ...], sum_count: int) -> str:
    """Say what it does, for a profiler: stage_bands_1stores_4dots_3f2a."""
    stores = sum(isinstance(instruction, Store) for instruction in code)
    formats = dict.fromkeys(kind[0] for kind in kinds)
    mark = zlib.crc32(repr((code, kinds)).encode()) % 2**16
    return "_".join(["stage", *formats, f"{stores}stores", f"{sum_count}dots", f"{mark:04x}"])


def _statement(n: int, instruction: Instruction, kinds: tuple[Kind, ...]) -> str:
    match instruction:
        case Store(vector, operand):
            return f"v{vector}[i] = t{operand};"
        case Dot(total, left, right):
            return f"sums[{total}] += dot(t{left}, t{right});"
        case Load(vector):
            value = f"v{vector}[i]"
        case Sum(terms):
            value = " ".join(map(_term, terms)).removeprefix("+ ")
        case Scale(m, operand):
            entry = f"data{m}[i / COLUMNS]"
            value = f"(1 / {entry})" if "divisor" in kinds[m] else entry
            value += f" * t{operand}"
        case Multiply(m, vector):
            value = _product(n, m, vector, kinds[m])
    return f"const Number t{n} = {value};"


def _product(n: int, m: int, vector: int, kind: Kind) -> str:
    format = kind[0].removeprefix("split_")
    function = format if format == "slices" else f"{format}<{kind[2]}>"
    words = ", ".join(f"{text.split()[-1]}{m}" for text in PARAMETERS[format])
    product = f"{function}({words}, v{vector} + i % COLUMNS, i / COLUMNS, rows)"
    return product if format == kind[0] else f"{product} + tail(firsts{m}, chunks{n}, i)"


def _term(term: Term) -> str:
    if term.coefficient is not None:
        return f"+ c{term.coefficient} * t{term.value}"
    return f"{'+' if term.sign > 0 else '-'} t{term.value}"
