"""NumPy's .npy, and NumPy's and SciPy's .npz. Nothing is ever unpickled."""

import math
import zipfile
from functools import partial

import numpy as np
import scipy.sparse

from .archives import is_data, is_zip, stem
from .limits import require_memory
from .sources import Source
from .types import Content, Stream
from .variables import Variable, Variables, checked, is_named_as, is_numeric, unreadable

#: What `scipy.sparse.save_npz` always writes, and what it may.
_MARKS = {"format", "shape", "data"}
_PARTS = _MARKS | {"indices", "indptr", "row", "col", "coords", "offsets", "_is_array"}


def is_npy(source: Source) -> bool:
    return source.start.startswith(b"\x93NUMPY")


def read_npy(source: Source) -> Content:
    return _npy(source.stream, source.size).content


def is_npz(source: Source) -> bool:
    """A zip archive that has part of the problem in another format is read as an archive."""
    if not is_zip(source):
        return False
    with zipfile.ZipFile(source.stream) as archive:
        names = archive.namelist()
    arrays = {stem(name) for name in names if name.endswith(".npy")}
    if not arrays or any(".mtx" in name or name.endswith(".npz") for name in names):
        return False
    stems = {stem(name) for name in names if is_data(name)}
    return arrays >= _MARKS or _parts_among(stems) == _parts_among(arrays)


def _parts_among(names: set[str]) -> tuple[bool, bool]:
    return "A" in names, any(is_named_as("b", name) for name in names)


def _npy(stream: Stream, size: int | None) -> Variable:
    """Read the header alone."""
    stream.seek(0)
    version = np.lib.format.read_magic(stream)
    read_header = getattr(np.lib.format, f"read_array_header_{1 if version[0] == 1 else 2}_0")
    try:
        shape, _, dtype = read_header(stream)
    except Exception as error:  # its parser's errors are of many kinds
        raise ValueError(f"its header is truncated or damaged ({error})") from None
    if dtype.hasobject:
        return unreadable("it holds pickled Python objects, which ellipgpu never loads")
    needed = math.prod(shape) * dtype.itemsize
    if size is not None and needed > size - stream.tell():
        raise ValueError(f"it is truncated: its header declares {needed:,} bytes, in {size:,}")

    def read() -> Content:
        require_memory(needed)
        stream.seek(0)
        return np.lib.format.read_array(_Plain(stream), allow_pickle=False)

    return Variable(shape, read, is_numeric(dtype.kind))


class _Plain:
    """Hides `fileno`, through which NumPy would read a compressed file's raw bytes."""

    def __init__(self, stream: Stream) -> None:
        self.read = stream.read


def read_npz(source: Source) -> Content | Variables:
    archive = zipfile.ZipFile(source.stream)
    entries = [entry for entry in archive.infolist() if is_data(entry.filename)]
    found = {
        stem(entry.filename): unreadable("it lies among NumPy's arrays, and is not one")
        for entry in entries
        if not entry.filename.endswith(".npy")
    }
    arrays = {entry.filename[:-4]: entry for entry in entries if entry.filename.endswith(".npy")}
    found |= {name.replace("/", "."): _member(source, archive, e) for name, e in arrays.items()}
    if "A" in found or not arrays.keys() >= _MARKS:
        return Variables(found)
    size = sum(entry.file_size for name, entry in arrays.items() if name in _PARTS)
    if not (others := {name: found[name] for name in found if name not in _PARTS}):
        return checked(_sparse(source, size))
    shape = tuple(found["shape"].content.ravel().tolist())
    return Variables({"A": Variable(shape, partial(_sparse, source, size))} | others)


def _member(source: Source, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Variable:
    try:
        array = _npy(archive.open(entry), entry.file_size)
    except (RuntimeError, NotImplementedError) as error:
        raise ValueError(f"the zip archive cannot be opened ({error})") from None

    def read() -> Content:
        source.allowance.spend(entry.file_size)
        return array.read()

    return Variable(array.shape, read, array.numeric)


def _sparse(source: Source, size: int) -> Content:
    """Its parts take so many bytes, and their headers have proved sound."""
    source.allowance.allocate(size)
    source.stream.seek(0)
    try:
        return scipy.sparse.load_npz(source.stream)
    except (KeyError, TypeError, NotImplementedError, OverflowError, AttributeError) as error:
        raise ValueError(f"it is not a sparse matrix as SciPy saves them ({error})") from None
