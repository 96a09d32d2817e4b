"""Finds a kernel's machine code: in this process, in the package, on disk, or at last by compiling.

Importing Numba takes most of a second, so Numba's own cache would still make every process wait.
Ours holds plain object files, and only a miss imports a compiler. A loop is compiled for a common
level of the instruction set, so that a wheel runs on other processors. An emitted kernel compiles
in a twentieth of the time, and is made for the processor at hand.
"""

import functools
import hashlib
import importlib.resources
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, TypeAlias

from ..forks import UNFORKED
from . import cache
from .helpers import mapped

if TYPE_CHECKING:
    from .compiler import Compiler
    from .machine import Processor

Build: TypeAlias = Callable[["Compiler"], bytes]

#: The seconds of compiling from which on the user is told. The first loop alone takes that long.
NOTICEABLE = 1.0


class CompileError(RuntimeError):
    """A kernel could not be compiled or loaded."""


class Stopwatch:
    """The seconds that this process has spent compiling, for the command to show apart."""

    seconds = 0.0

    @classmethod
    @contextmanager
    def running(cls) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            cls.seconds += time.perf_counter() - start


_addresses: dict[str, int] = {}
#: The object file of each kernel that this process has loaded, by its symbol. A build ships these.
linked: dict[str, bytes] = {}


def load(key: str, build: Build, is_loop: bool = False) -> int:
    """Return the address of the kernel that `build` makes. `key` is all that it depends on."""

    def address(key: str) -> int:
        try:
            with UNFORKED:
                if key not in _addresses:
                    _addresses[key] = _link(key, build, is_loop)
                return _addresses[key]
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise CompileError(f"ellipgpu's CPU kernels failed to compile: {cause}") from error

    # In the main thread, Ctrl-C could be raised in one of llvmlite's callbacks or destructors,
    # which swallow it, or between LLVM's taking an object over and Python's letting go of it.
    return mapped(address, [key], threads=1)[0]


def _link(key: str, build: Build, is_loop: bool) -> int:
    from . import machine

    processors = machine.common_levels() if is_loop else [machine.this_processor()]
    for processor in processors:
        symbol = _symbol(key, processor)
        if code := cache.built(symbol) or cache.read(symbol):
            break
    else:
        symbol = _symbol(key, processors[0])
        if is_loop or Stopwatch.seconds > NOTICEABLE:
            _announce()
        code = _compile(symbol, processors[0], build)
    linked[symbol] = code
    return machine.link(code, symbol)


def _symbol(key: str, processor: "Processor") -> str:
    everything = f"{source_digest(__package__)}{processor}{key}"
    return "ellipgpu_" + hashlib.sha256(everything.encode()).hexdigest()[:32]


def _compile(symbol: str, processor: "Processor", build: Build) -> bytes:
    with Stopwatch.running(), cache.turn_at(symbol):
        if (code := cache.read(symbol)) is None:  # another process may have been first
            from .compiler import Compiler

            cache.write(symbol, code := build(Compiler(symbol, processor)))
    return code


@functools.cache
def source_digest(package: str) -> str:
    """It may lie in a zip file, have only its bytecode, or be frozen into the executable."""
    with suppress(OSError):
        files = sorted(importlib.resources.files(package).iterdir(), key=lambda file: file.name)
        if code := [file.read_bytes() for file in files if file.name.endswith((".py", ".pyc"))]:
            return hashlib.sha256(b"".join(code)).hexdigest()
    executable = os.stat(sys.executable)
    return f"{executable.st_size} {executable.st_mtime_ns}"


@functools.cache
def _announce() -> None:
    in_notebook = "ipykernel" in sys.modules
    if sys.stderr is not None and (in_notebook or sys.stderr.isatty()):
        cause = cache.why_unusable()
        fate = f"cannot be kept, since {cause}" if cause else "are kept for later"
        print(f"ellipgpu: compiling kernels for this CPU; they {fate}", file=sys.stderr)
