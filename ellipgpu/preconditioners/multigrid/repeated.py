"""Coarsens a matrix as an earlier one of the same pattern was. Any P gives a definite cycle."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...backends.sweep import Linear
from ...native.kernels import Reals
from .coarsening import Galerkin, Step
from .cycle import Level, VCycle
from .galerkin import Pattern, triple_product, triple_product_on
from .grouped import grouped_triple_product
from .level import HostLevel
from .rows import with_values


class Transfer(NamedTuple):
    """What is kept on the host of one step down: P and, where it is worth the memory, the rest."""

    P: csr_array
    R: csr_array | None = None
    coarse_pattern: Pattern | None = None


class Reusable(VCycle):
    def __init__(
        self,
        levels: list[Level],
        coarsest: Linear,
        transfers: list[Transfer],
        coarsening: "Galerkin | Repeated",
    ) -> None:
        super().__init__(levels, coarsest)
        self.transfers = transfers
        self.noise_power: int = coarsening.noise_power
        self.group: int = coarsening.group


class Repeated:
    def __init__(self, earlier: Reusable, threads: int) -> None:
        self._transfers, self._threads = iter(earlier.transfers), threads
        self.noise_power, self.group = earlier.noise_power, earlier.group

    def step(self, level: HostLevel) -> Step | None:
        if (transfer := next(self._transfers, None)) is None:
            return None
        P, R, pattern = transfer
        R = P.T.tocsr() if R is None else R

        def coarsened(values: Reals) -> csr_array:
            A = with_values(level.A, values)
            if pattern is None:
                return triple_product(R, A, P, self._threads)
            if self.group > 1:
                return grouped_triple_product(pattern, R, A, P, self.group, self._threads)
            return triple_product_on(pattern, R, A, P, self._threads)

        RAP = coarsened(level.A.data.real)
        if np.iscomplexobj(level.A.data):
            RAP.data = RAP.data + 1j * coarsened(level.A.data.imag).data
        return Step(P, R, level.coarser(RAP, R, self.noise_power))
