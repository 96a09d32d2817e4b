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
C_TYPES |= {"unsigned char": np.uint8, "unsigned short": np.uint16, "unsigned": np.uint32}
C_TYPES |= {"unsigned long long": np.uint64}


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
            "-fno-gnu-unique",  # or kernels would share a function's `__shared__` arrays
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
        header, body = re.search(rf"\b{name}\(([^()]*)\) \{{(.*)", source, re.S).groups()
        declared = re.split(r",\s+", header)
        self.types = [re.sub(r"const |( __restrict__)? \w+$", "", p) for p in declared]
        #: How often a stage goes through each of its arguments: to read it, and to write it.
        self.passes = [
            bool(re.search(rf"\b{word}\b(?!\[i\] =)", body)) + (f" {word}[i] =" in body)
            for word in (p.split()[-1] for p in declared)
        ]
        self.dtypes = dict(C_TYPES)
        for alias, meaning in re.findall(r"using (\w+) = ([\w ]+);", source):
            self.dtypes[alias] = self.dtypes[meaning]
            self.dtypes["Complex"] = np.result_type(self.dtypes["Real"], np.complex64).type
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
        runtime().flush_denormals(self.dtypes["Real"] is np.float32)
        sound = runtime().launch(self.entry, table, blocks, threads, reverse)
        runtime().flush_denormals(False)
        if not sound:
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
