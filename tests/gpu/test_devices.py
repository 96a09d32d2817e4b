"""A second GPU, and one with too little memory."""

import numpy as np
import pytest

import ellipgpu
from ellipgpu.backends import cuda
from tests.helpers import python
from tests.mpi.test_solves import launch

from .helpers import COLUMNS, A, B, assert_solves, room_for

pytestmark = pytest.mark.gpu


@pytest.mark.parametrize("M", [None, "amg", "cholesky"])
def test_host_input_goes_to_the_second_gpu(cupy, second, M):
    solver = ellipgpu.Solver(A, M=M, device="cuda:1")
    solver.update(2 * A)
    for b in (B, COLUMNS):
        solution = solver.solve(b, b)
        assert solution.backend == "fused (cuda:1)" and isinstance(solution.x, np.ndarray)
        assert_solves(2 * A, solution.x, b)
    assert cupy.cuda.runtime.getDevice() == 0


@pytest.mark.parametrize("format", ["csr", "csc", "coo", "dense"])
def test_work_runs_on_the_arrays_device(cupy, sparse, second, format):
    host = A[:200, :200]
    with second:
        there, b = sparse.csr_matrix(host), cupy.asarray(B[:200])
        there = (
            there.toarray()[::-1, ::-1].copy()[::-1, ::-1]
            if format == "dense"
            else there.asformat(format)
        )
    for device, backend in ((None, "cuda:1"), ("cuda:0", "cuda:0"), ("cpu", "numpy")):
        solution = ellipgpu.solve(there, b, device=device)
        assert backend in solution.backend and solution.x.device == second
        assert_solves(host, solution.x, b)
    assert_solves(host, ellipgpu.cg(there, b)[0], b)
    W = ellipgpu.Solver(there, M="jacobi").aspreconditioner().matvec(b)
    assert W.device == second and np.allclose(W.get(), B[:200] / host.diagonal())


@pytest.mark.parametrize("device", ["cpu", "cuda:0"])
@pytest.mark.parametrize("b", [B, COLUMNS, 0 * B], ids=["one", "several", "zero"])
def test_x_returns_to_the_gpu_of_b_with_nothing_queued(cupy, second, device, b):
    seen = []
    with second, cupy.cuda.Stream(non_blocking=True) as stream:
        there = cupy.asarray(b)
        with cupy.cuda.Device(0):
            x = ellipgpu.solve(A, there, device=device, callback=seen.append, rtol=1e-2).x
        assert stream.done
    assert {v.device.id for v in (x, *(iterate.x for iterate in seen))} == {1}
    assert_solves(A, x, b, 1e-2)


def test_minimize_on_the_second_gpu(cupy, second):
    with second:
        x0 = cupy.ones(3)
    solution = ellipgpu.minimize(lambda x: cupy.cosh(x).sum(), x0, jac=cupy.sinh)
    assert solution.x.device == second and abs(solution.x.get()).max() < 1e-4


def test_no_other_gpu_is_touched(second, counting):
    python("""
        import ellipgpu, softcuda
        solution = ellipgpu.solve(*ellipgpu.problems.poisson_2d(34), device="cuda:1")
        assert solution.backend == "fused (cuda:1)" and softcuda.counters()["contexts"] == 1
    """)


def test_each_rank_takes_its_own_gpu(second):
    launch(2, "on_gpus")


@pytest.mark.parametrize("M", [None, "amg"])
def test_too_little_memory_at_any_point_is_named_or_the_cpu_takes_over(cupy, M):
    outcomes = set()
    for size in np.geomspace(2**12, 2**22, 14).astype(int):
        with room_for(cupy, size):
            try:
                assert_solves(A, ellipgpu.solve(A, COLUMNS, M=M, device="cuda").x, COLUMNS)
            except MemoryError as error:
                assert "GPU has too little memory" in str(error)
                outcomes.add("refused")
            solution = ellipgpu.solve(A, B, M=M, device="auto")
        assert_solves(A, solution.x, B)
        outcomes.add(solution.backend)
    assert outcomes == {"refused", "portable (numpy)", "fused (cuda:0)"}


def test_a_solver_works_again_once_there_is_room(cupy, sparse):
    solver, b = ellipgpu.Solver(sparse.csr_matrix(A)), cupy.asarray(B)
    with room_for(cupy, 1), pytest.raises(MemoryError, match="GPU has too little memory"):
        hoard = []
        with pytest.raises(MemoryError):
            while True:
                hoard.append(cupy.empty(256))
        solver.solve(b)
    assert_solves(A, solver.solve(b).x, B)


def test_free_memory_counts_the_pools_idle_blocks_and_its_limit(cupy):
    place = cuda.place(None)
    before = place.free_memory()
    cupy.empty(2**23)
    assert place.free_memory() > before - 2**22
    with room_for(cupy, 2**20):
        assert 2**20 <= place.free_memory() < before / 2
