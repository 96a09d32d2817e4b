"""MATLAB's .mat: versions 4 to 7.2 by SciPy, and 7.3, which is HDF5, by h5py."""

import math
import struct
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

from ..extras import require
from .sources import Source, require_memory
from .types import Content
from .variables import Variables

if TYPE_CHECKING:
    from h5py import Dataset, Group


def is_mat(source: Source) -> bool:
    start = source.start
    if start.startswith(b"MATLAB 5") or start[124:128] in (b"\0\1IM", b"\1\0MI"):
        return True
    # Version 4 has no mark. It begins with a type, a shape, a flag and the length of a name.
    for order, least in (("<", 0), (">", 1000)):
        kind, rows, columns, is_complex, name = struct.unpack(f"{order}5I", start[:20].ljust(20))
        if least <= kind <= least + 52 and kind % 10 <= 2 and is_complex <= 1 and 1 < name <= 64:
            return max(rows, columns) < 2**31
    return False


def read_mat(source: Source) -> Variables:
    import scipy.io

    try:
        source.stream.seek(0)
        listing = scipy.io.whosmat(source.stream)
        require_memory(sum(math.prod(shape) for _, shape, kind in listing if kind != "sparse"))
        source.stream.seek(0)
        variables = scipy.io.loadmat(source.stream, spmatrix=False)
    except Exception as error:  # SciPy's errors for a damaged file are of many kinds
        raise ValueError(f"it is truncated, damaged or too large ({error})") from None
    names = [name for name in variables if not name.startswith("__")]
    return Variables(dict(pair for name in names for pair in _fields(name, variables[name])))


def _fields(name: str, value: Content) -> Iterator[tuple[str, Content]]:
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            if hasattr(inner := value[field].item(), "dtype"):
                yield from _fields(f"{name}.{field}", inner)
    else:
        yield name, value


def is_hdf5(source: Source) -> bool:
    return source.start.startswith((b"MATLAB 7.3", b"\x89HDF"))


def read_hdf5(source: Source) -> Variables:
    try:
        h5py = require("h5py", "hdf5", "a MATLAB 7.3 or HDF5 file")
    except ImportError as error:
        raise ValueError(str(error)) from None
    found: dict[str, Content] = {}

    def visit(path: str, item: "Dataset | Group") -> None:
        name = path.replace("/", ".")
        if path.startswith("#") or "MATLAB_sparse" in item.parent.attrs:
            return
        if "MATLAB_sparse" in item.attrs:
            found[name] = _sparse(item)
        elif isinstance(item, h5py.Dataset) and "MATLAB_empty" not in item.attrs:
            kind = item.attrs.get("MATLAB_class")
            if kind not in (b"char", "char"):
                found[name] = _array(item) if kind is None else _array(item).T

    source.stream.seek(0)
    try:
        with h5py.File(source.stream, "r") as file:
            file.visititems(visit)
    except (OSError, KeyError, RuntimeError, TypeError, OverflowError) as error:
        raise ValueError(
            f"this MATLAB 7.3 or HDF5 file is truncated or damaged ({error})"
        ) from None
    return Variables(found)


def _array(dataset: "Dataset") -> Content:
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"the data of {dataset.name} lie in another file")
    require_memory(dataset.nbytes)
    array = np.asarray(dataset[()])
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


def _sparse(group: "Group") -> Content:
    starts = _array(group["jc"]).astype(np.int64)
    shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
    if "data" not in group:
        return scipy.sparse.csc_array(shape)
    rows = _array(group["ir"]).astype(np.int64)
    return scipy.sparse.csc_array((_array(group["data"]), rows, starts), shape)
