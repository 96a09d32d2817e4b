"""A and M in the forms that callers give them, behind one interface."""

import array_api_compat as compat
import numpy as np

from .. import arrays
from ..arrays import Array
from . import jax_sparse, torch_tensors
from .base import Changed, Matrix, Operator, side_of
from .dense import Dense
from .function import ComplexProduct, Function
from .row_block import RowBlock
from .sparse import Sparse

__all__ = [
    "Changed",
    "ComplexProduct",
    "Dense",
    "Function",
    "Matrix",
    "Operator",
    "RowBlock",
    "Sparse",
    "as_operator",
]


def as_operator(source: Array, name: str) -> Operator:
    """Recognise the form in which a caller gave A or M."""
    if isinstance(source, Operator):
        return source
    if arrays.is_frame(source):
        source = arrays.entries_of_frame(source)
    elif hasattr(source, "to_scipy_sparse"):  # PyData's, whose COO alone converts from any format
        source = source.asformat("coo").to_scipy_sparse()
    if arrays.is_sparse(source):
        side_of(source.shape, name)
        return Sparse.of(source, name)
    if jax_sparse.is_jax_sparse(source):
        side_of(source.shape, name)
        return Sparse.of(jax_sparse.unwrap(source, name), name)
    if compat.is_torch_array(source):
        side_of(tuple(source.shape), name)
        arrays.refuse_tracers(source, name)
        entries = torch_tensors.unwrap(source, name)
        matrix = Sparse.of(entries, name) if arrays.is_sparse(entries) else Dense(entries, name)
        matrix.origin = arrays.place_of(source)
        return matrix
    if isinstance(source, np.ndarray | list | tuple) or compat.is_array_api_obj(source):
        entries = arrays.as_array(source, name)
        side_of(tuple(entries.shape), name)
        return Dense(entries, name)
    if callable(source) or hasattr(source, "matvec") or hasattr(source, "__matmul__"):
        return Function(source, name)
    raise TypeError(
        f"{name} must be an array, a sparse matrix, an operator with `@` or a function, "
        f"not {type(source).__name__}"
    )
