"""Looks at what a solve builds."""

import numpy as np

from ellipgpu.backends.blas import Blas
from ellipgpu.backends.cpu import FusedCpu
from ellipgpu.backends.sweep import Sweep
from ellipgpu.driver import Inputs, SetupCache


def stored(A, M, kernels="portable"):
    cache = SetupCache(Inputs(A, method="cg", M=M, kernels=kernels))
    cache.prepare()
    return cache.latest.system


def matrix_of(A, M, kernels="portable"):
    """Apply the preconditioner to each unit vector."""
    system, n = stored(A, M, kernels), A.shape[0]
    backend = system.backend
    sweep, v, out = Sweep(), backend.vector(n), backend.vector(n)
    sweep[out] = system.M @ v
    program = backend.compile(sweep)
    assert not sweep.pairs, "there is a reduction inside"
    return np.array(
        [backend.write(v, e) or program(()) or backend.read(out).copy() for e in np.eye(n)]
    )


def new_vectors_hold_nan(monkeypatch):
    """The contract lets them hold anything, and fresh memory is too often zero to show a fault."""
    for backend in (Blas, FusedCpu):

        def vector(self, size, allocate=backend.vector):
            v = allocate(self, size)
            v.data.view(self.dtype)[:size] = np.nan
            return v

        monkeypatch.setattr(backend, "vector", vector)
