import gc
from contextlib import contextmanager

import numpy as np
import scipy.sparse

import ellipgpu
from ellipgpu.arrays import to_host

#: Large enough for multigrid to have a coarse level, and with a diagonal that varies.
A = ellipgpu.problems.poisson_2d(34).A + scipy.sparse.diags_array(np.linspace(0, 1, 34**2))
A = A.tocsr()
COLUMNS = np.random.default_rng(0).standard_normal((A.shape[0], 6))
B = COLUMNS[:, 0].copy()


def assert_solves(A, x, b, rtol=1e-5):
    x, b = to_host(x), to_host(b)
    assert x.shape == b.shape
    assert np.all(np.linalg.norm(b - A @ x, axis=0) <= rtol * np.linalg.norm(b, axis=0))


@contextmanager
def room_for(cupy, size):
    gc.collect()
    pool = cupy.get_default_memory_pool()
    pool.free_all_blocks()
    pool.set_limit(pool.total_bytes() + size)
    try:
        yield
    finally:
        pool.set_limit(0)


def peak_memory(cupy, work):
    """Return the most bytes that the arrays which `work` made held at once."""

    class Peak(cupy.cuda.MemoryHook):
        held = highest = 0

        def malloc_postprocess(self, mem_size, **_):
            self.held += mem_size
            self.highest = max(self.highest, self.held)

        def free_postprocess(self, mem_size, **_):
            self.held -= mem_size

    gc.collect()
    with Peak() as peak:
        work()
    return peak.highest
