"""NumPy's .npy, NumPy's and SciPy's .npz, and MATLAB's .mat. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Callable

import numpy as np
import scipy.sparse

from ..arrays import HostArray
from ..operators import as_sparse
from .sources import Source, require_memory
from .types import Content, Stream


def reader_for(start: bytes) -> Callable[[Source, str], Content] | None:
    """Recognise a binary format by its first bytes."""
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError(
            "it is an HDF5 or MATLAB 7.3 file, which ellipgpu does not read. Save it with -v7, or "
            "take the Matrix Market download"
        )
    if start.startswith((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")):
        raise ValueError(
            "it is a Python pickle, which ellipgpu never loads. Save it as .npy or .npz"
        )
    if start.startswith(b"\x93NUMPY"):
        return lambda source, _: _numeric(_npy(source.stream, source.size))
    if start.startswith(b"PK"):
        return _npz if start[2:4] in (b"\3\4", b"\5\6") else None
    return (
        _mat if start.startswith(b"MATLAB 5") or start[124:128] in (b"\0\1IM", b"\1\0MI") else None
    )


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


def _npz(source: Source, role: str) -> Content:
    try:
        with zipfile.ZipFile(source.stream) as archive:
            arrays = {
                entry.filename[:-4]: _npy(archive.open(entry), entry.file_size)
                for entry in archive.infolist()
                if entry.filename.endswith(".npy")
            }
    except (RuntimeError, NotImplementedError) as error:
        raise ValueError(f"the zip archive cannot be opened ({error})") from None
    if not arrays:
        raise ValueError("it is a zip archive or a spreadsheet, not an .npz. Unzip it, or save CSV")
    if "format" not in arrays:
        return _numeric(_choose(arrays, role))
    del arrays  # every part has proved sound, and small enough
    source.stream.seek(0)
    try:
        return _numeric(scipy.sparse.load_npz(source.stream))
    except (KeyError, TypeError, NotImplementedError, OverflowError) as error:
        raise ValueError(f"it is not a sparse matrix as SciPy saves them ({error})") from None


def _mat(source: Source, role: str) -> Content:
    import scipy.io

    try:
        source.stream.seek(0)
        listing = scipy.io.whosmat(source.stream)
        require_memory(sum(math.prod(shape) for _, shape, kind in listing if kind != "sparse"))
        source.stream.seek(0)
        variables = scipy.io.loadmat(source.stream, spmatrix=False)
    except Exception as error:  # SciPy's errors for a damaged file are of many kinds
        raise ValueError(f"it is truncated, damaged or too large ({error})") from None
    problem = variables.get("Problem")
    if problem is not None and problem.dtype.names and problem.size == 1:  # SuiteSparse's layout
        if role not in problem.dtype.names:
            raise ValueError(f"its Problem has no field {role}")
        return _numeric(problem[role].item())
    return _numeric(_choose({k: v for k, v in variables.items() if k[:2] != "__"}, role))


def _choose(variables: dict[str, Content], role: str) -> Content:
    """Take the variable named A or b, or else the only one of a fitting shape."""
    if role in variables:
        return variables[role]
    fitting = [
        value
        for value in variables.values()
        if value.dtype.kind in "biufc"
        and max(value.shape, default=0) > 1
        and (value.ndim == 2 and value.shape[0] == value.shape[1]) == (role == "A")
    ]
    for candidates in (list(variables.values()), fitting):
        if len(candidates) == 1:
            return candidates[0]
    raise ValueError(f"it holds {', '.join(variables) or 'nothing'}; name the one to read {role}")


def _numeric(array: Content) -> Content:
    if array.dtype.kind not in "biufc":
        raise ValueError(f"it holds {array.dtype} values, not numbers")
    if not scipy.sparse.issparse(array) or array.ndim != 2:
        return array
    require_memory(8 * max(array.shape))
    matrix = as_sparse(array, "the matrix")
    matrix.check_structure()
    return scipy.sparse.csr_array(matrix.entries)
