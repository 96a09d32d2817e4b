"""Writes a stage as CUDA C++, from the parts in stage.cuh, and has CuPy compile it."""

from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING

from ...arrays import DType, real_dtype
from ...native import CompileError
from ..instructions import Code, Dot, Instruction, Load, Multiply, Scale, Store, Sum, Term
from ..stages import Stage

if TYPE_CHECKING:
    from cupy import RawKernel

#: Threads in a block.
BLOCK = 256
NAME, OPTIONS = "stage", ("--std=c++17",)

_C_TYPES = {"float32": "float", "float64": "double", "int32": "int", "int64": "long long"}


def kernel(stage: Stage, dtype: DType) -> "RawKernel":
    """Return the stage's kernel, compiled for the current device."""
    compiled = _raw_kernel(source(dtype, *stage.signature))
    try:
        compiled.compile()
    except MemoryError:
        raise
    except Exception as error:
        raise CompileError(f"ellipgpu's CUDA kernels failed to compile: {error}") from error
    return compiled


@cache
def _raw_kernel(code: str) -> "RawKernel":
    import cupy

    return cupy.RawKernel(code, NAME, options=OPTIONS)


@cache
def source(
    dtype: DType, code: Code, kinds: tuple[tuple[str, ...], ...], counts: tuple[int, int, int]
) -> str:
    """Return a kernel. Its arguments: rows, height, partial, vectors, matrices, coefficients."""
    coefficient_count, vector_count, sum_count = counts
    parameters = ["long long rows", "int height", "double* partial"]
    parameters += [f"Number* __restrict__ v{k}" for k in range(vector_count)]
    for k, kind in enumerate(kinds):
        parameters += _matrix_parameters(k, *kind)
    parameters += [f"Real c{k}" for k in range(coefficient_count)]

    # Nothing that a stage writes is gathered in it, so its products can all come first.
    products: list[str] = []
    statements: list[str] = []
    for n, instruction in enumerate(code):
        group = products if isinstance(instruction, Multiply) else statements
        group.append(_statement(n, instruction, kinds))
    lines = [
        f"using Real = {_C_TYPES[real_dtype(dtype).name]};",
        f"#define BLOCK {BLOCK}",
        files(__package__).joinpath("stage.cuh").read_text("utf-8"),
        f"using Number = {'Complex' if dtype.kind == 'c' else 'Real'};",
        f'extern "C" __global__ void __launch_bounds__(BLOCK) {NAME}({", ".join(parameters)}) {{',
        "    __shared__ Number tile[BLOCK];" if products else "",
        f"    double sums[{sum_count}] = {{}};" if sum_count else "",
        "    FOR_EACH_TILE(top, rows, height) {",
        *(f"        {line}" for line in products),
        "        const long long i = top + threadIdx.x;",
        "        if (threadIdx.x < height && i < rows) {",
        *(f"            {line}" for line in statements),
        "        }",
        "    }",
        "    block_sums(sums, partial);" if sum_count else "",
        "}",
    ]
    return "\n".join(filter(None, lines)) + "\n"


def _matrix_parameters(k: int, kind: str, entry: str = "Real", index: str = "") -> list[str]:
    data = f"const {entry}* data{k}"
    if kind != "csr":
        return [data]
    arrays = [f"const {_C_TYPES[index]}* {name}{k}" for name in ("indptr", "indices")]
    return [*arrays, data, f"int width{k}"]


def _statement(n: int, instruction: Instruction, kinds: tuple[tuple[str, ...], ...]) -> str:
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
            entry = f"(1 / data{m}[i])" if "divisor" in kinds[m] else f"data{m}[i]"
            value = f"{entry} * t{operand}"
        case Multiply(m, vector):
            matrix = f"indptr{m}, indices{m}, data{m}, width{m}"
            value = f"csr_product({matrix}, v{vector}, top, rows, height, tile)"
    return f"const Number t{n} = {value};"


def _term(term: Term) -> str:
    if term.coefficient is not None:
        return f"+ c{term.coefficient} * t{term.value}"
    return f"{'+' if term.sign > 0 else '-'} t{term.value}"
