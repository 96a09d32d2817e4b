"""The figures of docs/gpu.md that depend on CuPy's own calls."""

import importlib

import numpy as np
import pytest

import ellipgpu
from bench.matrices import stencil
from ellipgpu.controls import Controls
from ellipgpu.driver import Inputs, SetupCache, solve_system
from ellipgpu.space import PERIOD
from tests.backends.cuda.test_counts import MATRICES

from .helpers import assert_solves, peak_memory

pytestmark = pytest.mark.gpu
#: The waits in each iteration, and the most outside the loop.
WAITS = {
    None: (1, 10),
    "jacobi": (1, 10),
    "chebyshev": (2, 29),
    "amg": (2, 12),
    "cholesky": (3, 12),
}
#: What is added by each of multigrid's levels, a guess, a batch of columns, and an uneven diagonal.
LEVEL, GUESS, BATCH, UNEVEN = 3, 2, 4, 2


def counted_solve(counting, A, b, x0, M):
    for _ in range(2):  # the first probes the device
        cache = SetupCache(Inputs(A, device="cuda", M=M, method="auto" if M else "cme"))
        with counting() as counted:
            solution = solve_system(cache, b, x0, Controls(rtol=1e-7, xtol=np.inf)).solution
    assert solution.converged and solution.iterations
    levels = len(getattr(cache.latest.system.M, "levels", ()))
    return counted, solution.iterations, levels


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("resident", [False, True])
def test_waits_and_transfers(cupy, sparse, counting, kind, resident):
    A, put = MATRICES[kind](), cupy.asarray if resident else np.asarray
    b = A @ np.cos(range(A.shape[0]))
    x0, B, b = put(b / abs(A).max()), put(np.outer(b, range(1, 9))), put(b)
    A = put(A) if kind == "dense" else sparse.csr_matrix(A) if resident else A
    cases = [(M, b, None, 0) for M in WAITS] + [("jacobi", b, x0, GUESS)]
    cases += [("jacobi", B, None, BATCH)] * (kind != "full row")  # whose columns go one by one
    for M, rhs, guess, further in cases:
        counted, iterations, levels = counted_solve(counting, A, rhs, guess, M)
        each, most = WAITS[M]
        further += UNEVEN * (kind == "contrast")
        assert counted["syncs"] - each * iterations <= most + LEVEL * levels + further, M
        if resident and M == "jacobi" and rhs is b and kind != "dense":  # A stays where it is
            drawn = 4 * min(len(b), PERIOD) * (kind == "contrast")  # to find the lightest rows
            moved = counted["bytes_to_device"] + counted["bytes_to_host"] - 120 * iterations
            assert moved < 3000 + 2 * len(b) + drawn


@pytest.mark.parametrize(
    ("corners", "dtype", "most"),
    [(False, "f", 160), (False, "d", 240), (True, "f", 350), (True, "d", 550)],
)
def test_peak_memory_for_each_unknown(cupy, corners, dtype, most):
    A = stencil(30, 3, corners=corners).A.astype(dtype)
    b = A @ np.cos(range(A.shape[0]), dtype=dtype)
    peak = peak_memory(
        cupy, lambda: assert_solves(A, ellipgpu.solve(A, b, device="cuda", rtol=1e-3).x, b, 1e-3)
    )
    assert 0.9 * most < peak / len(b) <= most


@pytest.mark.parametrize(("method", "most"), [("lme", 8), ("lbfgs", 6)])
def test_an_iteration_of_a_limited_memory_waits_a_few_times(cupy, counting, method, most):
    d, waits = cupy.linspace(0.01, 1, 300), []
    softcuda = importlib.import_module("softcuda")
    solution = ellipgpu.minimize(
        lambda x: (d * cupy.cosh(x)).sum(),
        cupy.ones(300),
        jac=lambda x: d * cupy.sinh(x),
        method=method,
        callback=lambda _: waits.append(softcuda.counters()["syncs"]),
    )
    assert np.linalg.norm(d.get() * np.sinh(solution.x.get())) <= 1e-5
    assert len(waits) > 12 and np.median(np.diff(waits)) <= most
