"""Finds a kernel's machine code: in this process, on disk, or at last by compiling.

Importing Numba takes most of a second, so Numba's own cache would still make every process wait.
Ours holds plain object files, and only a miss imports a compiler.
"""

import functools
import hashlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, TypeAlias

from ..extras import UNFORKED
from . import cache

if TYPE_CHECKING:
    from .compiler import Compiler

Handler: TypeAlias = Callable[[int, FrameType | None], object]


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


def load(key: str, build: Callable[["Compiler"], bytes]) -> int:
    """Return the address of the kernel that `build` makes. `key` is all that it depends on."""
    with UNFORKED, _signals_held():
        try:
            if key not in _addresses:
                _addresses[key] = _link(key, build)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise CompileError(f"ellipgpu's CPU kernels failed to compile: {cause}") from error
        return _addresses[key]


def _link(key: str, build: Callable[["Compiler"], bytes]) -> int:
    from . import machine

    everything = f"{source_digest(__package__)}{machine.description()}{key}"
    symbol = "ellipgpu_" + hashlib.sha256(everything.encode()).hexdigest()[:32]
    code = cache.read(symbol)
    if code is None:
        _announce()
        with Stopwatch.running():
            from .compiler import Compiler

            code = build(Compiler(symbol))
        cache.write(symbol, code)
    return machine.link(code, symbol)


@functools.cache
def source_digest(package: str) -> str:
    sources = sorted(Path(sys.modules[package].__path__[0]).glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


@functools.cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        cause = cache.why_unusable()
        fate = f"cannot be kept, since {cause}" if cause else "are kept for later"
        print(f"ellipgpu: compiling kernels for this CPU; they {fate}", file=sys.stderr)


@contextmanager
def _signals_held() -> Iterator[None]:
    """Put off Python's signal handlers until the block ends.

    Ctrl-C would otherwise be raised in one of llvmlite's callbacks or destructors, which swallow
    it, or between LLVM's taking an object over and Python's letting go of it.
    """
    if threading.current_thread() is not threading.main_thread():
        yield  # handlers run in the main thread alone
        return
    held: list[Callable[[], object]] = []

    def hold(handler: Handler, number: int, frame: FrameType | None) -> None:
        held.append(lambda: handler(number, frame))

    try:
        with ExitStack() as restore:
            for number in signal.valid_signals():
                if callable(handler := signal.getsignal(number)):
                    restore.callback(signal.signal, number, handler)
                    signal.signal(number, functools.partial(hold, handler))
            yield
    finally:
        for handle in held:
            handle()
