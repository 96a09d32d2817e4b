"""CSR on the device, and the kernels that read it as it is."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ... import arrays
from ...arrays import Array, DType, Place
from ...native.kernels import Integers
from ...operators import Dense, Matrix
from ..formats.bands import MOST_BANDS
from .kernels import BLOCK, Kernel, source


class DeviceCsr(NamedTuple):
    place: Place
    indptr: Array
    indices: Array
    data: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Matrix) -> "DeviceCsr":
        A = matrix.entries
        return cls(matrix.place, A.indptr, A.indices, A.data, A.shape)

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self.indptr, self.indices, self.data

    @property
    def stored(self) -> int:
        return int(min(self.indices.shape[0], self.data.shape[0]))

    def kernel(self, name: str, files: str, number: DType | None = None, **types: DType) -> Kernel:
        entry = self.data.dtype
        number = entry if number is None else number
        code = source(files, number, Entry=entry, Index=self.indptr.dtype, **types)
        return Kernel(self.place, name, code)


#: In the order of survey.cuh.
Finding = IntEnum(
    "Finding", "UNSOUND NON_FINITE UNORDERED SCATTERED GAP PEAK MINUS_LEAST DOMINANCE", start=0
)


class DeviceStructure(NamedTuple):
    diagonal: Array
    findings: list[float]
    #: From the diagonal to each band, in order. If they are SCATTERED, these are only some.
    distances: Integers


def survey_csr(A: DeviceCsr) -> DeviceStructure:
    """One launch, and one copy to the host."""
    n, slots = A.shape[0], 2 * MOST_BANDS
    kernel = A.kernel("survey", "rows survey")
    diagonal = A.place.zeros(n, arrays.real_dtype(A.data.dtype))
    results = A.place.zeros(slots + len(Finding) * kernel.blocks(n), np.dtype(float))
    table = results[:slots].view(np.uint64)
    kernel(n, *A.arrays, A.stored, n, diagonal, table, np.int32(slots), results[slots:])
    on_host = arrays.to_host(results)
    distances = np.sort(on_host[:slots].view(np.int64))
    findings = on_host[slots:].reshape(len(Finding), -1).max(axis=1)
    return DeviceStructure(diagonal, findings.tolist(), distances[distances > 0])


def residual(A: Matrix, x: Array, b: Array) -> Array:
    """Return b − Ax in double precision. A and x have one precision, and no copy is widened."""
    import cupy

    n, x, b = A.size, cupy.ascontiguousarray(x), cupy.ascontiguousarray(b)
    r = cupy.empty_like(b)
    vectors = (x, b.view(np.float64), r.view(np.float64))
    if isinstance(A, Dense):
        code = source("rows residual", x.dtype, Entry=A.dtype, Index=np.dtype(np.int32))
        in_fortran_order = A.entries.flags.f_contiguous
        steps = (1, n) if in_fortran_order else (n, 1)
        Kernel(A.place, "dense_residual", code)(n * BLOCK, A.entries, *steps, n, *vectors)
    else:
        csr = DeviceCsr.of(A)
        kernel = csr.kernel("true_residual", "rows residual", x.dtype)
        kernel(n, *csr.arrays, csr.stored, n, *vectors)
    return r


def reduce_rows(join: np.ufunc, indptr: Array, values: Array) -> Array:
    """Do as `join.reduceat` would, which CuPy lacks. cuSPARSE's sums come in no fixed order."""
    place, rows = arrays.place_of(values), indptr.shape[0] - 1
    name = "row_sums" if join is np.add else "row_maxima"
    code = source("rows segments", arrays.DOUBLE, Entry=values.dtype, Index=indptr.dtype)
    result = place.xp.empty(rows, dtype=values.dtype)
    Kernel(place, name, code)(rows, indptr, values, values.shape[0], rows, result)
    return result
