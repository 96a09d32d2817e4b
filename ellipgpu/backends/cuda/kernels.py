"""Writes a stage as CUDA C++, from the parts in stage.cuh, and has CuPy compile it."""

from functools import cache
from importlib.resources import files
from typing import Any

from ...arrays import DType, real_dtype
from ..stages import Code, Stage

#: Threads in a block.
BLOCK = 256
NAME, OPTIONS = "stage", ("--std=c++17",)

_C_TYPES = {"float32": "float", "float64": "double", "int32": "int", "int64": "long long"}


class CompileError(RuntimeError):
    """A fused kernel could not be compiled."""


def kernel(stage: Stage, dtype: DType) -> Any:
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
def _raw_kernel(code: str) -> Any:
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
    products = [
        f"const Number t{n} = csr_product(indptr{m}, indices{m}, data{m}, width{m}, v{v}, "
        "top, rows, height, tile);"
        for n, (operation, operands) in enumerate(code)
        if operation == "product"
        for m, v in [operands]
    ]
    statements = [
        _statement(n, *step, kinds) for n, step in enumerate(code) if step[0] != "product"
    ]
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


def _statement(n: int, operation: str, operands: tuple[Any, ...], kinds: tuple[Any, ...]) -> str:
    match operation, operands:
        case "load", (vector,):
            return f"const Number t{n} = v{vector}[i];"
        case "scale", (matrix, value):
            entry = f"(1 / data{matrix}[i])" if "divisor" in kinds[matrix] else f"data{matrix}[i]"
            return f"const Number t{n} = {entry} * t{value};"
        case "store", (vector, value):
            return f"v{vector}[i] = t{value};"
        case "dot", (total, left, right):
            return f"sums[{total}] += dot(t{left}, t{right});"
    terms = (("+ ", "- ")[sign < 0] + f"c{k} * " * (not sign) + f"t{v}" for sign, k, v in operands)
    return f"const Number t{n} = {' '.join(terms).removeprefix('+ ')};"
