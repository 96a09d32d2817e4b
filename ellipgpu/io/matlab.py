"""MATLAB's .mat, versions 4 to 7.2. We list the variables, and SciPy reads the one that is needed.

SciPy's own listing fails on a string, a datetime or a table.
"""

import struct
import zlib
from collections.abc import Iterator
from functools import partial

import numpy as np

from .sources import Source
from .types import Content
from .variables import Variable, Variables, held, unreadable

#: The type of a compressed element, and the classes of arrays.
COMPRESSED, STRUCTS, NUMBERS, OPAQUE = 15, (2, 3), range(5, 16), 17
#: An element's class, shape and name lie within so many bytes of its start.
TOP = 2**12
NOT_NUMBERS = unreadable("it is no array of numbers")


def recognises(source: Source) -> bool:
    if _is_version_5(start := source.start):
        return True
    # Version 4 has no mark. It begins with a type, a shape, a flag and the length of a name.
    for order, least in (("<", 0), (">", 1000)):
        kind, rows, columns, is_complex, name = struct.unpack(f"{order}5I", start[:20].ljust(20))
        if least <= kind <= least + 52 and kind % 10 <= 2 and is_complex <= 1 and 1 < name <= 64:
            return max(rows, columns) < 2**31
    return False


def _is_version_5(start: bytes) -> bool:
    """Versions 6 to 7.2 have its layout."""
    return start.startswith(b"MATLAB 5") or start[124:128] in (b"\0\1IM", b"\1\0MI")


def read(source: Source) -> Variables:
    if not _is_version_5(source.start):
        return Variables({name: held(array) for name, array in _loaded(source, None).items()})
    try:
        listed = list(_listing(source))
    except struct.error as error:
        raise ValueError(f"it is truncated or damaged ({error})") from None
    found: dict[str, Variable] = {}
    for name, kind, shape, size in listed:
        load = partial(_array, source, name, size)
        if kind in STRUCTS:
            try:
                found.update(_fields(name, load()))
            except ValueError as error:
                found[name] = unreadable(str(error))
        elif name:  # the one without a name holds the insides of the opaque ones
            found[name] = Variable(shape, load) if kind in NUMBERS else NOT_NUMBERS
    return Variables(found)


def _listing(source: Source) -> Iterator[tuple[str, int, tuple[int, ...], int]]:
    """Yield each variable's name, class, shape, and bytes once it is unpacked."""
    stream, order = source.stream, ">" if source.start[126:128] == b"MI" else "<"
    stream.seek(start := 128)
    while top := stream.read(TOP):
        kind, size = struct.unpack_from(f"{order}2I", top)
        start += 8 + size
        stream.seek(start - 1)
        if not stream.read(1):
            raise ValueError("it is truncated")
        if kind == COMPRESSED:
            top = zlib.decompressobj().decompress(top[8:], TOP)
            _, size = struct.unpack_from(f"{order}2I", top)
        flags, start_of_next = _part(top, 8, order)
        kind = struct.unpack_from(f"{order}I", flags)[0] & 0xFF
        sides = b""
        if kind != OPAQUE:
            sides, start_of_next = _part(top, start_of_next, order)
        name, _ = _part(top, start_of_next, order)
        yield name.decode("latin-1"), kind, struct.unpack(f"{order}{len(sides) // 4}i", sides), size


def _part(element: bytes, start: int, order: str) -> tuple[bytes, int]:
    """Return the data of the part that begins here, and where the next begins."""
    tag, size = struct.unpack_from(f"{order}2I", element, start)
    if short := tag >> 16:  # up to four bytes share the tag's eight
        return element[start + 4 : start + 4 + short], start + 8
    return element[start + 8 : start + 8 + size], start + 8 + size + -size % 8


def _array(source: Source, name: str, size: int) -> Content:
    source.allowance.allocate(size)
    array = _loaded(source, [name]).get(name)
    if not hasattr(array, "dtype"):
        raise ValueError("it is damaged")
    return array


def _loaded(source: Source, names: list[str] | None) -> dict[str, Content]:
    import scipy.io

    try:
        source.stream.seek(0)
        return scipy.io.loadmat(source.stream, spmatrix=False, variable_names=names)
    except Exception as error:  # SciPy's errors for a damaged file are of many kinds
        raise ValueError(f"it is truncated, damaged or too large ({error})") from None


def _fields(name: str, value: Content) -> Iterator[tuple[str, Variable]]:
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if isinstance(value, MatlabFunction | MatlabOpaque):
        yield name, NOT_NUMBERS
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            if hasattr(inner := value[field].item(), "dtype"):
                yield from _fields(f"{name}.{field}", inner)
    else:
        yield name, held(value)
