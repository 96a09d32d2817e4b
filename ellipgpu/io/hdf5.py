"""HDF5 through h5py: plain datasets, and the variables of MATLAB 7.3 and of Octave.

HDF5 stores an array by rows. Those two programs write their columns as its rows, and mark what
they write, so their arrays are transposed back.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

from ..arrays import HostArray
from ..extras import require
from . import octave
from .sources import Source
from .types import Content
from .variables import Variable, Variables, is_numeric, unreadable

if TYPE_CHECKING:
    from h5py import Dataset, File, Group

_MATLAB_NUMBERS = re.compile(r"double|single|logical|u?int\d+")
_COMPLEX = ("real", "imag")
_DAMAGE = (OSError, KeyError, RuntimeError, TypeError, OverflowError, AttributeError, SystemError)
_LINK = unreadable("it is a link, which ellipgpu does not follow")


def recognises(source: Source) -> bool:
    return source.start.startswith((b"MATLAB 7.3", b"\x89HDF"))


def read(source: Source) -> Variables:
    found: dict[str, Variable] = {}
    links: dict[str, object] = {}
    with _opened(source) as file:
        file.visititems_links(links.__setitem__)
        inside = "#"  # the last variable, whose members come next and are not variables
        for path, link in links.items():
            if path.startswith(("#", inside)):
                continue
            try:
                variable = _LINK if hasattr(link, "path") else _variable(source, file[path])
            except _DAMAGE as error:
                variable = unreadable(f"it is damaged ({error})")
            if variable:
                name = path.replace("/value/", "/").replace("/", ".")  # as in Octave's structs
                found[name], inside = variable, f"{path}/"
    return Variables(found)


@contextmanager
def _opened(source: Source) -> Iterator["File"]:
    try:
        h5py = require("h5py", "hdf5", "a MATLAB 7.3 or HDF5 file")
    except ImportError as error:
        raise ValueError(str(error)) from None
    try:
        with h5py.File(source.stream, "r") as file:
            yield file
    except _DAMAGE as error:
        raise ValueError(
            f"this MATLAB 7.3 or HDF5 file is truncated or damaged ({error})"
        ) from None


def _variable(source: Source, item: "Dataset | Group") -> Variable | None:
    """Return None for a group of further variables."""
    if "OCTAVE_NEW_FORMAT" in item.attrs:
        return _of_octave(source, item)
    if "MATLAB_class" in item.attrs or "MATLAB_sparse" in item.attrs:
        return _of_matlab(source, item)
    return _dense(source, item, by_columns=False) if hasattr(item, "shape") else None


def _of_matlab(source: Source, item: "Dataset | Group") -> Variable | None:
    if "MATLAB_sparse" in item.attrs:
        return _sparse(source, item, int(item.attrs["MATLAB_sparse"]), ("ir", "jc"))
    kind = np.bytes_(item.attrs["MATLAB_class"]).decode()
    if "MATLAB_empty" in item.attrs:
        return unreadable("it is empty")
    if _MATLAB_NUMBERS.fullmatch(kind):
        return _dense(source, item, by_columns=True)
    return None if kind == "struct" else unreadable(f"it is of class {kind}, not numbers")


def _of_octave(source: Source, group: "Group") -> Variable | None:
    kind = np.bytes_(_array(source, group["type"]).item()).decode()
    if not octave.NUMERIC.fullmatch(kind):
        return None if kind == "scalar struct" else unreadable(f"its type, {kind}, is not read")
    if "sparse" in kind:
        rows = int(_array(source, group["value/nr"]).item())
        return _sparse(source, group["value"], rows, ("ridx", "cidx"))
    if "OCTAVE_EMPTY_MATRIX" in group["value"].attrs:
        return unreadable("it is empty")
    return _dense(source, group["value"], by_columns=True)


def _dense(source: Source, dataset: "Dataset", *, by_columns: bool) -> Variable:
    def read(path: str) -> Content:
        with _opened(source) as file:
            array = _array(source, file[path])
        return array.T if by_columns else array

    if dataset.shape is None:
        return unreadable("it is empty")
    shape = dataset.shape[::-1] if by_columns else dataset.shape
    numeric = is_numeric(dataset.dtype.kind) or dataset.dtype.names == _COMPLEX
    return Variable(shape, partial(read, dataset.name), numeric)


def _sparse(source: Source, group: "Group", rows: int, indices: tuple[str, str]) -> Variable:
    """It is stored by columns, with its row numbers and its columns' starts under these names."""
    shape = rows, group[indices[1]].size - 1

    def read(path: str) -> Content:
        with _opened(source) as file:
            if "data" not in file[path]:
                source.allowance.allocate(8 * shape[1])
                return scipy.sparse.csc_array(shape)
            values, *places = (_array(source, file[path][k]).ravel() for k in ("data", *indices))
        return scipy.sparse.csc_array((values, *(k.astype(np.int64) for k in places)), shape)

    return Variable(shape, partial(read, group.name))


def _array(source: Source, dataset: "Dataset") -> HostArray:
    if dataset.external or dataset.is_virtual:
        raise ValueError("its data lie in another file")
    source.allowance.allocate(dataset.nbytes)
    array = np.asarray(dataset[()])
    return array["real"] + 1j * array["imag"] if array.dtype.names == _COMPLEX else array
