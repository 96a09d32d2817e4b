"""NumPy's .npy, and NumPy's and SciPy's .npz. Nothing is ever unpickled."""

import math
import zipfile

import numpy as np
import scipy.sparse

from ..arrays import HostArray
from .archives import is_zip
from .sources import Source, require_memory
from .types import Content, Stream
from .variables import Variables, checked


def is_npy(source: Source) -> bool:
    return source.start.startswith(b"\x93NUMPY")


def read_npy(source: Source) -> Content:
    return checked(_npy(source.stream, source.size))


def is_npz(source: Source) -> bool:
    if not is_zip(source):
        return False
    with zipfile.ZipFile(source.stream) as archive:
        names = archive.namelist()
    has_others = any(".mtx" in name or name.endswith(".npz") for name in names)
    return any(name.endswith(".npy") for name in names) and not has_others


def _npy(stream: Stream, size: int | None) -> HostArray:
    stream.seek(0)
    version = np.lib.format.read_magic(stream)
    read_header = getattr(np.lib.format, f"read_array_header_{1 if version[0] == 1 else 2}_0")
    try:
        shape, _, dtype = read_header(stream)
    except Exception as error:  # its parser's errors are of many kinds
        raise ValueError(f"its header is truncated or damaged ({error})") from None
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which ellipgpu never loads")
    needed = math.prod(shape) * dtype.itemsize
    if size is not None and needed > size - stream.tell():
        raise ValueError(f"it is truncated: its header declares {needed:,} bytes, in {size:,}")
    require_memory(needed)
    stream.seek(0)
    return np.lib.format.read_array(_Plain(stream), allow_pickle=False)


class _Plain:
    """Hides `fileno`, through which NumPy would read a compressed file's raw bytes."""

    def __init__(self, stream: Stream) -> None:
        self.read = stream.read


def read_npz(source: Source) -> Content | Variables:
    try:
        with zipfile.ZipFile(source.stream) as archive:
            arrays = {
                entry.filename[:-4]: _npy(archive.open(entry), entry.file_size)
                for entry in archive.infolist()
                if entry.filename.endswith(".npy")
            }
    except (RuntimeError, NotImplementedError) as error:
        raise ValueError(f"the zip archive cannot be opened ({error})") from None
    if "format" not in arrays:
        return Variables(arrays)
    del arrays  # every part has proved sound, and small enough
    source.stream.seek(0)
    try:
        return checked(scipy.sparse.load_npz(source.stream))
    except (KeyError, TypeError, NotImplementedError, OverflowError) as error:
        raise ValueError(f"it is not a sparse matrix as SciPy saves them ({error})") from None
