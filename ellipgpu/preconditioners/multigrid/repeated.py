"""Coarsens a matrix as an earlier one of the same pattern was. Any P gives a definite cycle."""

import numpy as np
from scipy.sparse import csr_array

from ...backends.formats.csr import Csr
from ...backends.formats.slices import Slices, indices_of, of_single_rows
from ...backends.sweep import Linear
from ...native.kernels import Integers
from .coarsening import Classical, Galerkin
from .cycle import Level, VCycle
from .grouped import grouped_triple_product
from .level import HostLevel
from .rows import with_values
from .sliced import sliced_triple_product


class Transfer:
    """What an update needs of one step down. Where the cycle's own slices serve, it has no copy."""

    def __init__(
        self,
        coarsening: Galerkin,
        P: csr_array | Slices,
        R: csr_array | Slices,
        RAP: csr_array,
        stored_RAP: Slices | None,
    ) -> None:
        self._P, self._R, self._indptr = P, R, RAP.indptr
        self.classical = isinstance(coarsening, Classical)
        self._noise_power, self._group = coarsening.noise_power, coarsening.group
        self._indices: Integers | Slices = RAP.indices
        if stored_RAP:
            self._indices = stored_RAP._replace(values=np.empty(0))

    def coarser(self, level: HostLevel) -> HostLevel:
        indices, threads, values = self._indices, level.threads, level.A.data
        if isinstance(indices, Slices):
            indices = indices_of(indices, self._indptr, threads)
        pattern, R, P = (indices, self._indptr), self._R, self._P
        parts = (values.real, values.imag) if np.iscomplexobj(values) else (values,)
        matrices = [with_values(level.A, part) for part in parts]

        if self._group > 1:
            settings = (self._group, threads)
            products = [grouped_triple_product(pattern, R, A, P, *settings) for A in matrices]
            return level.coarser(_joined(*products), R, self._noise_power)
        R, P, noise = _sliced(R), _sliced(P), (level.passed_on, self._noise_power)
        found = [sliced_triple_product(pattern, R, A, P, *noise, threads) for A in matrices]
        RAP = _joined(*(part.A for part in found))
        return HostLevel(RAP, found[0].diagonal, found[0].noise, threads)


def _joined(real: csr_array, imaginary: csr_array | None = None) -> csr_array:
    return real if imaginary is None else with_values(real, real.data + 1j * imaginary.data)


def _sliced(matrix: csr_array | Slices) -> Slices:
    return matrix if isinstance(matrix, Slices) else of_single_rows(Csr.of(matrix))


class Reusable(VCycle):
    def __init__(self, levels: list[Level], coarsest: Linear, transfers: list[Transfer]) -> None:
        super().__init__(levels, coarsest)
        self.transfers = transfers
        self.classical = any(transfer.classical for transfer in transfers)
