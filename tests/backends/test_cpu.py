"""The fused CPU back end's fast paths, and the seams between its threads."""

import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import ellipgpu
from ellipgpu import resources
from ellipgpu.backends.cpu import FusedCpu, schedule
from ellipgpu.backends.cpu.schedule import Extent, Reach
from ellipgpu.driver import placement
from ellipgpu.native import processors
from tests.backends import sweeps
from tests.helpers import relative_residual, sampled

from .sweeps import banded, ragged, shuffled

pytestmark = pytest.mark.usefixtures("poisoned")

FORMS = {
    "diagonal": (lambda dtype: banded(30_001, [], dtype), ("diagonal",)),
    "bands": (lambda dtype: banded(30_001, [1, 173], dtype), ("bands",)),
    "constant": (
        lambda dtype: banded(30_001, [1, 173], dtype, constant=True),
        ("bands", "constant"),
    ),
    "many constant": (
        lambda dtype: banded(9_001, range(1, 16), dtype, True),
        ("bands", "constant", "many"),
    ),
    "many": (lambda dtype: banded(9_001, range(1, 16), dtype), ("bands", "varying", "many")),
    "unrolled": (lambda dtype: banded(9_001, range(1, 14), dtype), ("bands", "varying", "13")),
    "planes": (lambda dtype: banded(50_003, [1, 70, 10_930, 11_001, 11_071], dtype), ("bands",)),
    "periodic": (lambda dtype: banded(30_001, [1, 2, 3, 29_990], dtype), ("bands",)),
    "slices": (lambda dtype: ragged(30_001, 5, dtype, False, reach=300), ("slices", "uint16")),
    "wide": (lambda dtype: ragged(70_001, 3, dtype, False), ("slices", "uint32")),
    "rows": (lambda dtype: ragged(30_001, 1, dtype), ("compressed_rows",)),
    "renumbered": (lambda dtype: shuffled(banded(70_001, [1, 40], dtype)), ("slices", "uint16")),
}


@pytest.mark.parametrize("dtype", sampled(["float64", "float32", "complex128"], "float64"))
@pytest.mark.parametrize("form", FORMS)
def test_each_format_at_each_thread_count(form, dtype):
    make, kind = FORMS[form]
    A = make(dtype)
    hints = {
        "hermitian": form not in ("slices", "wide", "rows"),
        "may_renumber": form == "renumbered",
    }
    for threads in (1, 2, 3, 7):
        stored, batch = sweeps.check(FusedCpu(np.dtype(dtype), threads), A, **hints)
        assert batch == sweeps.check(FusedCpu(np.dtype(dtype), threads), A, **hints)[1]
    if dtype != "complex128":
        assert stored.kind[: len(kind)] == kind
        assert bool(stored.reach.period) == (form in ("planes", "periodic"))


@pytest.mark.parametrize("n", [1, 2, 7, 8, 9, 31, 33])
def test_sizes_around_a_group_of_lanes(n):
    sweeps.check(FusedCpu(np.dtype(float), 2), banded(n, [1, 5]), hermitian=True)
    sweeps.check(FusedCpu(np.dtype(float), 2), ragged(n, 2))


@pytest.mark.parametrize("seed", range(40))
def test_a_schedule_honours_every_dependence(seed):
    """Play it with each row's progress counted, the tasks of a phase in both orders."""
    rng = np.random.default_rng(seed)
    n, count = 8 * int(rng.integers(1, 9000)), int(rng.integers(1, 6))
    near, period = int(rng.integers(0, 300)), int(rng.integers(3100, 20_000)) * (seed % 2)
    stages = [Extent(n, Reach(near, period) if k or seed % 3 else Reach(0)) for k in range(count)]
    phases = schedule.schedule(tuple(stages), int(rng.integers(1, 6)))
    for direction in (1, -1):
        done = np.zeros(n, int)
        for task in itertools.chain(*(phase[::direction] for phase in phases)):
            for k, first, end in task:
                assert first % 8 == end % 8 == 0 and (done[first:end] == k).all()
                reach = stages[k].reach
                for shift in (0, reach.period, -reach.period):
                    low, high = np.clip(
                        [first + shift - reach.near, end + shift + reach.near], 0, n
                    )
                    # What it reads has been written, and has not been overwritten.
                    assert np.isin(done[low:high], (k, k + 1)).all()
                done[first:end] += 1
        assert (done == count).all()


@pytest.mark.filterwarnings("ignore::ellipgpu.ConvergenceWarning")
@pytest.mark.parametrize("M", [None, "jacobi", "chebyshev"])
@pytest.mark.parametrize("method", ["me", "cme", "cg"])
def test_iterates_match_the_portable_ones_across_seams(monkeypatch, method, M):
    monkeypatch.setattr(placement, "thread_count", lambda neighbours: 3)
    for A in (banded(40_003, [1, 61, 12_001]), shuffled(banded(20_001, [1, 9]))):
        A = A + scipy.sparse.diags_array(abs(A).sum(axis=1))
        b = np.random.default_rng(0).standard_normal(A.shape[0])
        settings = {"method": method, "M": M, "maxiter": 3, "rtol": 0}
        fused, portable = (
            ellipgpu.solve(A, b, b, kernels=k, **settings) for k in ("fused", "portable")
        )
        # Renumbered, Chebyshev's estimate still starts from the same vector.
        assert_allclose(fused.x, portable.x, atol=1e-10)
        assert "3 threads" in fused.backend


def test_the_loop_allocates_nothing_and_the_solve_little():
    A, b, _ = ellipgpu.problems.poisson_3d(50)
    A = A + scipy.sparse.diags_array(np.random.default_rng(0).random(len(b)))
    ellipgpu.solve(A, b)  # so that loading the kernels is not counted
    peaks = []

    def observer(*_):
        current, peak = tracemalloc.get_traced_memory()
        peaks.append((peak, peak - current))
        tracemalloc.reset_peak()

    from ellipgpu.controls import Controls
    from ellipgpu.driver import Inputs, SetupCache, solve_system

    tracemalloc.start()
    try:
        x = solve_system(SetupCache(Inputs(A)), b, None, Controls(observer=observer)).solution.x
        observer()
    finally:
        tracemalloc.stop()
    assert relative_residual(A, x, b) <= 1e-5
    assert max(transient for _, transient in peaks[1:-1]) < b.nbytes / 100
    copy = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    assert max(peak for peak, _ in peaks) <= 12 * b.nbytes + copy


def test_the_thread_count_follows_the_environment_and_the_cpus(monkeypatch):
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(resources, "_quota", lambda: 6)
    monkeypatch.setattr(resources, "cpus", lambda: set(range(8)))
    assert (processors.thread_count(), processors.thread_count(neighbours=4)) == (6, 1)
    for name, setting, count in [
        ("OMP", "x", 6),
        ("OMP", "4,2", 4),
        ("NUMBA", "2", 2),
        ("NUMBA", "99", 6),
    ]:
        monkeypatch.setenv(f"{name}_NUM_THREADS", setting)
        assert processors.thread_count() == count
