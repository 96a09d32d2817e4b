"""Compiles CUDA source with g++, and launches it with every argument's C type checked."""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
SANITIZE = "libasan" in os.environ.get("LD_PRELOAD", "")
C_TYPES = {"int": np.int32, "long long": np.int64, "float": np.float32, "double": np.float64}


@cache
def folder():
    if shared := os.environ.get("ELLIPGPU_TEST_BUILDS"):
        return Path(shared)
    folder.keep = tempfile.TemporaryDirectory()
    return Path(folder.keep.name)


def build(source, *flags):
    path = folder() / f"{hashlib.sha256(f'{source}{flags}'.encode()).hexdigest()}.so"
    if not path.exists():
        draft = path.with_suffix(f".{os.getpid()}")
        command = [
            "g++",
            "-shared",
            "-fPIC",
            "-pipe",
            f"-I{HERE}",
            *flags,
            "-o",
            draft,
            "-xc++",
            "-",
        ]
        environment = {k: v for k, v in os.environ.items() if k != "LD_PRELOAD"}
        done = subprocess.run(
            command, input=source, text=True, capture_output=True, env=environment
        )
        if done.returncode:
            raise RuntimeError(done.stderr)
        draft.replace(path)
    return path


@cache
def runtime():
    path = build((HERE / "fibres.cpp").read_text(), "-O2", "-fcf-protection=none")
    library = ctypes.CDLL(path, ctypes.RTLD_GLOBAL)
    library.launch.restype = ctypes.c_bool
    return library


class Kernel:
    def __init__(self, source, name, options):
        declared = re.search(rf"\b{name}\((.*)\) \{{", source)[1].split(", ")
        self.types = [re.sub(r"const |( __restrict__)? \w+$", "", p) for p in declared]
        real = C_TYPES[re.search(r"using Real = (\w+);", source)[1]]
        self.dtypes = C_TYPES | {"Real": real, "Complex": np.result_type(real, np.complex64).type}
        self.dtypes["Number"] = self.dtypes[re.search(r"using Number = (\w+);", source)[1]]
        values = ", ".join(f"*({kind}*)a[{k}]" for k, kind in enumerate(self.types))
        entry = f'extern "C" void entry(void** a) {{ {name}({values}); }}'
        flags = ["-fsanitize=address", "-g"] * SANITIZE + [o[1:] for o in options]
        runtime()
        self.entry = ctypes.CDLL(build(f'#include "device.h"\n{source}\n{entry}', *flags)).entry

    def launch(self, grid, block, arguments, reverse):
        """Device arrays arrive as NumPy arrays, and scalars as they were given."""
        (blocks,), (threads,) = grid, block
        assert blocks > 0 and 0 < threads <= 1024 and threads % 32 == 0
        cells = [self._cell(kind, a) for kind, a in zip(self.types, arguments, strict=True)]
        table = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        if not runtime().launch(self.entry, table, blocks, threads, reverse):
            raise RuntimeError("threads parted ways at a barrier or a shuffle")

    def _cell(self, kind, argument):
        expected = self.dtypes[kind.rstrip("*")]
        if not kind.endswith("*"):
            # RawKernel would pass a Python int as long long and a float as double, unchecked.
            if type(argument) is not expected:
                raise TypeError(f"a {type(argument)} was passed as {kind}")
            return np.array(argument)
        if not isinstance(argument, np.ndarray) or argument.dtype != expected:
            raise TypeError(f"{argument!r} was passed as {kind}")
        if not argument.flags.c_contiguous:
            raise TypeError(f"a strided array was passed as {kind}")
        return np.array(argument.ctypes.data, np.uintp)
