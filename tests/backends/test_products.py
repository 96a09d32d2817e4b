"""Each back end's sweep against SciPy's products, on seeded random matrices.

A solve's restarts would cover for a wrong product, so nothing is solved here. `mpi/solves.py` does
the same over random splits between ranks.
"""

import numpy as np
import pytest

from ellipgpu.arrays import place_of
from ellipgpu.backends.blas import Blas
from ellipgpu.backends.contract import Hints
from ellipgpu.backends.cpu import FusedCpu
from ellipgpu.backends.cuda import FusedCuda
from ellipgpu.backends.portable import Portable
from ellipgpu.operators import Dense
from tests.backends import sweeps

pytestmark = pytest.mark.usefixtures("poisoned")


def backend_for(on, dtype, threads):
    if on.name in ("numpy", "fused"):
        return Blas(dtype) if on.name == "numpy" else FusedCpu(dtype, threads)
    place = place_of(on.xp.zeros(1))
    return FusedCuda(place, dtype) if place.is_cupy else Portable(place, dtype)


#: The most unknowns, the draws, and the formats that these must reach.
DRAWS = {
    "fused": (120_000, 120, {"diagonal", "bands", "slices", "compressed_rows"}),
    "stand-in": (1500, 30, {"diagonal", "bands", "constant_bands", "slices", "split_slices"}),
}


def test_sparse_products(on):
    largest, draws, formats = DRAWS.get(on.name, (3000, 30, set()))
    reached = set()
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        A, hermitian = sweeps.drawn(rng, largest)
        backend = backend_for(on, A.dtype, threads=int(rng.integers(1, 8)))
        stored, _ = sweeps.check(backend, A, hermitian=hermitian, may_renumber=bool(seed % 2))
        reached.update(getattr(stored, "kind", ()))
    assert reached >= formats


@pytest.mark.parametrize("order", "CF")
def test_dense_products(on, order):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        A, hermitian = sweeps.drawn(rng, 100)
        backend = backend_for(on, A.dtype, threads=int(rng.integers(1, 8)))
        entries = Dense(A.toarray(order), "A").at(backend.place, A.dtype)
        sweeps.check_stored(backend, A, backend.store(entries, Hints(hermitian)))
