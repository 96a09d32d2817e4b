"""The forms in which callers hold one and the same matrix. Each takes a `csr_array`."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

INDEX_ARRAYS = {
    "csr": ("indices", "indptr"),
    "csc": ("indices", "indptr"),
    "bsr": ("indices", "indptr"),
    "coo": ("row", "col"),
    "dia": ("offsets",),
}


class Stiffness(sp.csr_matrix):
    """A subclass with a constructor of its own."""

    def __init__(self, matrix, units):
        super().__init__(matrix)
        self.units = units


class Columns(sp.csc_array):
    pass


def strided(array):
    return np.repeat(array, 2, axis=0)[::2]


def big_endian(array):
    return array.astype(array.dtype.newbyteorder(">"))


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


def read_only(array):
    array.flags.writeable = False
    return array


def altered(kind, first=None, second=None, values=None):
    """Change the index arrays and the values after the constructor, which would undo that."""

    def form(A):
        A = kind(A, copy=True)
        changes = zip(INDEX_ARRAYS[A.format], (first, second), strict=False)
        arrays = {name: (change or np.asarray)(getattr(A, name)) for name, change in changes}
        arrays = {"coords": tuple(arrays.values())} if A.format == "coo" else arrays
        vars(A).update(arrays, data=(values or np.asarray)(A.data))
        return A

    return form


SPARSE = {
    f"{layout}_{kind}": getattr(sp, f"{layout}_{kind}")
    for layout in ("csr", "csc", "coo", "bsr", "lil", "dok")
    for kind in ("array", "matrix")
} | {
    "subclass of csr_matrix": lambda A: Stiffness(A, "N/m"),
    "subclass of csc_array": Columns,
    "strided indices": altered(sp.csr_array, strided),
    "strided pointers and values": altered(sp.csr_matrix, None, strided, strided),
    "unsigned": altered(sp.csr_array, np.uint32, np.uint32),
    "short and long unsigned": altered(sp.csr_matrix, np.uint16, np.uint64),
    "wide": altered(sp.csr_matrix, np.int64, np.int64),
    "wide indices": altered(sp.csr_array, np.int64),
    "wide pointers": altered(sp.csr_array, None, np.int64),
    "big-endian": altered(sp.csr_array, big_endian, big_endian, big_endian),
    "big-endian values": altered(sp.csr_matrix, values=big_endian),
    "unaligned": altered(sp.csr_array, unaligned, unaligned, unaligned),
    "read-only pointers and values": altered(sp.csr_array, None, read_only, read_only),
    "unsigned csc": altered(sp.csc_matrix, np.uint64, np.uint32, strided),
    "big-endian csc": altered(sp.csc_array, big_endian, big_endian, big_endian),
    "unsigned coo": altered(sp.coo_matrix, np.uint64, strided),
    "big-endian coo": altered(sp.coo_array, big_endian, big_endian, big_endian),
    "unsigned bsr": altered(sp.bsr_matrix, np.uint64, big_endian, strided),
}
BANDED = {
    "dia_array": sp.dia_array,
    "dia_matrix": sp.dia_matrix,
    "big-endian dia": altered(sp.dia_array, big_endian, values=big_endian),
}
DENSE = {
    "ndarray": lambda A: A.toarray(),
    "np.matrix": lambda A: sp.csr_matrix(A).todense(),
    "strided array": lambda A: strided(A.toarray()),
    "big-endian array": lambda A: big_endian(A.toarray()),
    "frame": lambda A: pd.DataFrame(A.toarray()).add_prefix("x"),
}
#: pandas is slow to make these, and they hold real numbers alone.
FRAMES = {
    "nullable frame": lambda A: pd.DataFrame(A.toarray()).astype("Float64"),
    "sparse frame": lambda A: pd.DataFrame(A.toarray()).astype(pd.SparseDtype(float, 0)),
}
VECTORS = {
    "ndarray": np.asarray,
    "list": np.ndarray.tolist,
    "strided": strided,
    "big-endian": big_endian,
    "unaligned": unaligned,
    "pandas": lambda v: pd.Series(v) if v.ndim == 1 else pd.DataFrame(v),
}
