"""JAX's sparse matrices as SciPy's."""

import sys

import numpy as np
from scipy.sparse import coo_array

from .. import arrays
from ..arrays import Array


def is_jax_sparse(value: object) -> bool:
    sparse = sys.modules.get("jax.experimental.sparse")
    return bool(sparse and isinstance(value, sparse.JAXSparse))


def unwrap(matrix: Array, name: str) -> coo_array:
    sparse = sys.modules["jax.experimental.sparse"]
    arrays.refuse_tracers(matrix.data, name)
    if isinstance(matrix, sparse.BCSR):
        matrix = matrix.to_bcoo()
    if isinstance(matrix, sparse.BCOO):
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
        rows, columns = np.asarray(matrix.indices).T
    elif isinstance(matrix, sparse.COO):
        rows, columns = np.asarray(matrix.row), np.asarray(matrix.col)
    else:
        columns, pointers = np.asarray(matrix.indices), np.asarray(matrix.indptr)
        rows = np.searchsorted(pointers, np.arange(len(columns)), side="right") - 1
        if isinstance(matrix, sparse.CSC):
            rows, columns = columns, rows
    # JAX pads with entries that lie outside the matrix.
    inside = (rows < matrix.shape[0]) & (columns < matrix.shape[1])
    values = np.asarray(matrix.data).astype(arrays.dtype_of(matrix.data, name))
    return coo_array((values[inside], (rows[inside], columns[inside])), shape=matrix.shape)
