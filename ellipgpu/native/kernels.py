"""The two ways to state a kernel: as a loop in Python, or as a function that writes LLVM.

Either becomes ``void kernel(int64* table, int64* call)``. The table holds its arguments, a word
each, and the call is a record as `tasks` describes it.
"""

import ctypes
import struct
import sys
from array import array
from collections.abc import Callable, Hashable
from functools import cache
from types import CodeType, FunctionType
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import loader
from .intrinsics import Intrinsic, Kind, globals_of

#: Inside a loop an array is a bare pointer: it has no shape, and nothing is checked.
Integers: TypeAlias = NDArray[np.integer]
Reals: TypeAlias = NDArray[np.floating]
Argument: TypeAlias = "NDArray[np.generic] | np.integer | int | float | tuple[Argument, ...]"
#: Of 64 bits each. These are quicker to make than NumPy's arrays, and know their address.
Words: TypeAlias = "array[int]"

_KERNEL = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
_function_at, _first_byte = cache(_KERNEL), ctypes.c_char.from_buffer


def table_of(*arguments: Argument) -> Words:
    """Return the arguments as words, with tuples laid flat. The caller keeps the arrays alive."""
    words: list[int] = []
    _lay_flat(arguments, words, [])
    return array("q", words)


def _lay_flat(arguments: tuple[Argument, ...], words: list[int], types: list[object]) -> None:
    """Add each argument's word, and what tells its kind from any other."""
    for given in arguments:
        kind: object = type(given)
        if isinstance(given, np.ndarray):
            words.append(address_of(given))
            kind = given.dtype
        elif isinstance(given, int):
            words.append(given)
        elif isinstance(given, tuple):
            _lay_flat(given, words, types)
            kind = (kind, len(given))
        elif isinstance(given, float):
            words += struct.unpack("q", struct.pack("d", given))
        else:
            words.append(int(given))
        types.append(kind)


def start_of(words: Words) -> int:
    return words.buffer_info()[0]


def address_of(entries: NDArray[np.generic]) -> int:
    flags = entries.flags
    if flags.carray and entries.size:  # this takes a quarter of the time of `entries.ctypes`
        return ctypes.addressof(_first_byte(entries))  # type: ignore[arg-type]
    if not (flags.c_contiguous and flags.aligned):
        raise ValueError("a kernel takes only contiguous, aligned arrays")
    return entries.ctypes.data


class Loop:
    """Decorates a function on arrays, numbers and named tuples of them, that returns an integer.

    It is compiled for the types that it is called with, and frees the GIL while it runs. It may
    use constants, intrinsics and further plain functions, but no modules, and may not allocate.
    Of a named tuple it sees the fields alone, and no methods.
    """

    #: Whether its arithmetic is rounded just as it is written.
    exact = True

    def __init__(self, function: Callable[..., int]) -> None:
        assert isinstance(function, FunctionType)
        self.function = function
        self._kernels: dict[tuple[object, ...], int] = {}

    def __call__(self, *arguments: Argument) -> int:
        return self.bind(*arguments)()

    def bind(self, *arguments: Argument) -> "BoundLoop":
        words, types = [0], list[object]()
        _lay_flat(arguments, words, types)
        if (kernel := self._kernels.get(key := tuple(types))) is None:
            kinds = tuple(map(_kind, arguments))
            kernel = self._kernels[key] = loader.load(
                f"{fingerprint(self.function)}{kinds}{self.exact}",
                lambda compiler: compiler.from_python(self.function, kinds, self.exact),
                is_loop=True,
            )
        return BoundLoop(kernel, array("q", words), arguments)


class VectorLoop(Loop):
    """A loop whose sums the compiler may reorder and fuse, so that they run in vector registers."""

    exact = False


class BoundLoop:
    """A compiled loop with its arguments. It leaves its result in its table's first word."""

    def __init__(self, kernel: int, table: Words, arguments: tuple[Argument, ...]) -> None:
        self.kernel, self.table = kernel, table
        self._arguments = arguments  # the table holds bare addresses

    def ending_in(self, *integers: int) -> "BoundLoop":
        """Return the same loop, with these as its last arguments."""
        table = self.table[: -len(integers)]
        table.extend(integers)
        return BoundLoop(self.kernel, table, self._arguments)

    def __call__(self) -> int:
        _function_at(self.kernel)(start_of(self.table), None)
        return self.table[0]


def _kind(argument: Argument) -> Kind:
    if isinstance(argument, np.ndarray):
        return argument.dtype.str
    if isinstance(argument, tuple):
        return getattr(argument, "_fields", ("",) * len(argument)), tuple(map(_kind, argument))
    return "float" if isinstance(argument, float) else "int"


def fingerprint(value: object) -> str:
    """Describe a function by its code, and by all that the code names."""
    if isinstance(value, Intrinsic):
        return fingerprint(value.write)
    if isinstance(value, FunctionType):
        named = {name: fingerprint(found) for name, found in globals_of(value).items()}
        return f"{sys.version_info[:2]}{fingerprint(value.__code__)}{value.__defaults__}{named}"
    if isinstance(value, CodeType):
        constants = [fingerprint(constant) for constant in value.co_consts]
        return f"{value.co_argcount}{value.co_code.hex()}{value.co_names}{constants}"
    return repr(value)


class Emitter:
    """Names a function ``emit(builder, table, call, *description)`` that writes a kernel's body.

    It is imported only if the kernel is not in the cache. What it writes may depend on the
    description and on its own package's source, and on nothing else.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._addresses: dict[tuple[Hashable, ...], int] = {}

    def address(self, *description: Hashable) -> int:
        if (address := self._addresses.get(description)) is None:
            package = self._name.partition(":")[0].rpartition(".")[0]
            address = self._addresses[description] = loader.load(
                f"{self._name}{loader.source_digest(package)}{description}",
                lambda compiler: compiler.from_emitter(self._name, description),
            )
        return address
