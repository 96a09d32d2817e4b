"""Machine code: compiled by Numba, kept on disk, and loaded without it.

Importing Numba takes most of a second, so Numba's own cache would still make every process wait.
Ours holds plain object files, and only a miss imports `compiler`.
"""

import ctypes
import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

_addresses: dict[Any, int] = {}
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child must not inherit a compilation that is half done.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def address(*recipe: Any) -> int:
    """Return the entry point of the function that `compiler.build` makes from `recipe`."""
    with _lock:
        if recipe not in _addresses:
            _addresses[recipe] = _load(recipe)
        return _addresses[recipe]


def loop(name: str, *arguments: Any) -> Callable[[], int]:
    """Bind a function to contiguous arrays and integers. Calling it frees the GIL.

    It is named in full, unless it is one of `loops`.
    """
    name = name if "." in name else f"{__package__}.loops.{name}"
    is_array = [isinstance(a, np.ndarray) for a in arguments]
    kinds = tuple(a.dtype.str if isinstance(a, np.ndarray) else None for a in arguments)
    types = [ctypes.c_void_p if array else ctypes.c_int64 for array in is_array]
    function = ctypes.CFUNCTYPE(ctypes.c_int64, *types)(address("loop", name, kinds))
    function.arguments = arguments  # type: ignore[attr-defined]  # keeps the arrays alive
    values = [a.ctypes.data if isinstance(a, np.ndarray) else int(a) for a in arguments]
    return lambda: function(*values)


def cache_folder() -> Path:
    if chosen := os.environ.get("ELLIPGPU_CACHE_DIR"):
        return Path(chosen)
    names = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA")
    root = next(filter(None, map(os.environ.get, names)), os.path.expanduser("~/.cache"))
    return Path(root, "ellipgpu")


def _load(recipe: tuple[Any, ...]) -> int:
    symbol = "ellipgpu_" + hashlib.sha256(f"{_fingerprint()}{recipe}".encode()).hexdigest()[:32]
    path = cache_folder() / f"{symbol}.o"
    if (code := _read(path)) is None:
        _announce()
        from . import compiler

        code = compiler.build(recipe, symbol, _machine())
        _write(path, code)
    engine = _engine()
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return int(engine.get_function_address(symbol))


def _read(path: Path) -> bytes | None:
    """Return cached code, unless it is missing or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    code, digest = content[:-32], content[-32:]
    return code if hashlib.sha256(code).digest() == digest else None


def _write(path: Path, code: bytes) -> None:
    with suppress(OSError):  # with nowhere to write, every process compiles afresh
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(code + hashlib.sha256(code).digest())
        os.replace(file.name, path)


@cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("ellipgpu: compiling kernels for this CPU; they are kept for later", file=sys.stderr)


@cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return "", ""


@cache
def _fingerprint() -> str:
    """Everything but the recipe that the machine code depends on."""
    package = Path(__file__).parents[2]
    sources = sorted([*package.glob("backends/cpu/*.py"), *package.glob("io/*.py")])
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return f"{digest}{llvmlite.__version__}{llvm.get_process_triple()}{_processor()}"


def _machine() -> Any:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=3, jit=True)


@cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
