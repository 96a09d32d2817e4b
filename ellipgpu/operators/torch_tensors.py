"""PyTorch's matrices as NumPy's and SciPy's or, on a GPU, as CuPy's, in the same memory."""

import numpy as np
import scipy.sparse

from .. import arrays
from ..arrays import HOST, Array, Place, gpus
from . import cupy_sparse
from .plain import malformed


def sharing_place(place: Place) -> Place:
    """Return where the kernels can work on a tensor's memory, or else its own place."""
    if place.is_torch and place.on_cpu:
        return HOST
    if place.is_torch_cuda and not gpus.why_unavailable(place.device.index):
        return gpus.place(place.device.index)
    return place


def layout_of(tensor: Array) -> str:
    """Return "strided", "coo", "csr", "csc", "bsr" or "bsc"."""
    return str(tensor.layout).removeprefix("torch.").removeprefix("sparse_")


def unwrap(tensor: Array, name: str) -> Array:
    """Return a dense array or a sparse matrix, which is on the host if no library shares it."""
    tensor, layout = tensor.detach(), layout_of(tensor)
    place = sharing_place(arrays.place_of(tensor))
    if layout == "strided":
        return place.take(tensor)
    if tensor.dense_dim():
        raise ValueError(f"{name} is a hybrid sparse tensor: both its dimensions must be sparse")
    if layout == "bsc":
        return unwrap(tensor.t(), name).T
    if not place.is_cupy or layout == "bsr":
        place = HOST
    values, *indices = map(place.take, parts(tensor))
    with place.current():
        values = arrays.cast(values, arrays.working_dtype(values.dtype, name))
        arguments = (values, tuple(indices)) if layout == "coo" else (values, *indices)
        if place.is_cupy:
            build = cupy_sparse.constructor(layout)
        else:
            build = getattr(scipy.sparse, f"{layout}_array")
        try:
            return build(arguments, shape=tuple(tensor.shape))
        except ValueError as error:
            raise malformed(name, str(error)) from None


def parts(tensor: Array) -> tuple[Array, Array, Array]:
    """Return the values, then rows and columns or else indices and pointers."""
    layout = layout_of(tensor)
    if layout == "coo":
        return tensor._values(), tensor._indices()[0], tensor._indices()[1]
    if layout in ("csr", "bsr"):
        return tensor.values(), tensor.col_indices(), tensor.crow_indices()
    return tensor.values(), tensor.row_indices(), tensor.ccol_indices()


class Gathered:
    """A host matrix's product on a PyTorch device. Not every device has a sparse product."""

    def __init__(self, A: scipy.sparse.csr_array, place: Place) -> None:
        stored, self._height = int(A.indptr[-1]), A.shape[0]
        rows = np.repeat(np.arange(self._height), np.diff(A.indptr))
        self._rows, self._columns = place.take(rows), place.take(A.indices[:stored].astype(int))
        self._values = place.take(A.data[:stored])

    def __call__(self, v: Array) -> Array:
        terms = (self._values if v.ndim == 1 else self._values[:, None]) * v[self._columns]
        result = terms.new_zeros((self._height, *v.shape[1:]))
        # Unlike index_add_, this adds in a fixed order on a GPU too.
        return result.index_put_((self._rows,), terms, accumulate=True)
