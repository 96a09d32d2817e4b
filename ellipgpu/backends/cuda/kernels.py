"""Puts a kernel's source together from the .cuh files, has CuPy compile it, and launches it."""

from collections.abc import Callable
from functools import cache, partial
from importlib.resources import files
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ... import arrays
from ...arrays import Array, DType, Place
from ...native import CompileError, Stopwatch

if TYPE_CHECKING:
    from cupy import RawKernel

#: Threads in a warp and in a block, and the entries of a long row that a warp takes.
WARP, BLOCK, CHUNK = 32, 256, 1024
OPTIONS = ("--std=c++17",)

C_TYPES = {"float32": "float", "float64": "double", "int32": "int", "int64": "long long"}
C_TYPES |= {"uint16": "unsigned short", "uint32": "unsigned", "uint64": "unsigned long long"}
C_TYPES |= {"complex64": "Complex", "complex128": "Complex"}


#: Launches a kernel with these arguments.
Launcher: TypeAlias = Callable[[tuple[Array, ...]], None]


@cache
def source(names: str, number: DType, columns: int = 1, /, **types: DType) -> str:
    """Return these files, after the definitions of Real, Number and the further `types`."""
    lines = [
        f"using Real = {C_TYPES[arrays.real_dtype(number).name]};",
        f"#define BLOCK {BLOCK}\n#define CHUNK {CHUNK}\n#define COLUMNS {columns}",
        _text("numbers"),
        *(f"using {k} = {C_TYPES[t.name]};" for k, t in {"Number": number, **types}.items()),
        *map(_text, names.split()),
    ]
    return "\n".join(lines)


def _text(name: str) -> str:
    return files(__package__).joinpath(f"{name}.cuh").read_text("utf-8")


class Kernel:
    """Compiled for the current device, which is that of `place`."""

    def __init__(self, place: Place, name: str, code: str) -> None:
        self._raw = _raw_kernel(code, name)
        try:
            with Stopwatch.running():
                self._raw.compile()
        except Exception as error:
            if arrays.is_out_of_memory(error):
                raise
            raise CompileError(f"ellipgpu's CUDA kernels failed to compile: {error}") from error
        # More blocks than can be resident at once would run as a second, half-empty wave.
        limits = _attributes(place)
        registers = BLOCK * -(-max(self._raw.num_regs, 1) // 8) * 8
        resident = min(
            limits["MaxRegistersPerMultiprocessor"] // registers,
            limits["MaxThreadsPerMultiProcessor"] // BLOCK,
        )
        self._most_blocks = max(1, resident) * limits["MultiProcessorCount"]

    def blocks(self, threads: int) -> int:
        return max(1, min(self._most_blocks, -(-threads // BLOCK)))

    def launcher(self, blocks: int) -> Launcher:
        """RawKernel checks nothing. Arrays must be contiguous, and numbers of NumPy's types."""
        return partial(self._raw, (blocks,), (BLOCK,))

    def __call__(self, threads: int, *arguments: Array) -> None:
        """Launch enough blocks for so many threads. Python's integers go as `long long`."""
        typed = (np.int64(a) if isinstance(a, int) else a for a in arguments)
        self.launcher(self.blocks(threads))(tuple(typed))


@cache
def _attributes(place: Place) -> dict[str, int]:
    return dict(place.device.attributes)


@cache
def _raw_kernel(code: str, name: str) -> "RawKernel":
    import cupy

    return cupy.RawKernel(code, name, options=OPTIONS)
