"""The CUDA host code, through the stand-in; and with the real CuPy, where it finds no driver."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import ellipgpu
from ellipgpu.backends import cuda
from ellipgpu.cli import main, selfcheck
from ellipgpu.controls import Controls
from ellipgpu.driver import Inputs, SystemCache

from ..conftest import on_cupy
from ..helpers import METHODS, relative_residual

A, B, _ = ellipgpu.problems.poisson_2d(24)
A = (A + scipy.sparse.diags_array(np.linspace(0, 1, len(B)))).tocsr()


def costs_per_iteration(machine, A=A, **settings):
    marks = []
    controls = Controls(
        rtol=0, maxiter=4, observer=lambda *_: marks.append(Counter(machine.counts))
    )
    SystemCache(Inputs(A, device="cuda", **settings)).solve(B, None, controls)
    return [dict(marks[k + 1] - marks[k]) for k in (1, 2)]


@pytest.mark.parametrize("M", [None, "jacobi"])
@pytest.mark.parametrize("method", ["me", "cme"])
def test_an_iteration_is_three_launches_one_copy_and_no_allocation(machine, method, M):
    assert costs_per_iteration(machine, method=method, M=M) == [{"launches": 3, "to host": 1}] * 2


@pytest.mark.parametrize("M", ["chebyshev", "amg"])
def test_a_preconditioner_transfers_and_allocates_nothing(machine, M):
    for cost in costs_per_iteration(machine, method="cg", M=M):
        # The batch, and the look at the residual that saves applying M after the last step.
        assert cost.pop("to host") == 2 and list(cost) == ["launches"]


def test_a_dense_product_is_the_librarys(machine):
    cost = costs_per_iteration(machine, A.toarray(), method="me")[0]
    assert cost["launches"] <= 4 and cost["to host"] == 1 and "allocations" not in cost


@pytest.mark.parametrize("device", ["cuda", "cuda:1", "auto"])
def test_host_input_goes_to_the_device_and_x_comes_back(machine, device):
    solution = ellipgpu.solve(A, B, B, device=device)
    assert solution.backend == f"fused (cuda:{int(device == 'cuda:1')})"
    assert isinstance(solution.x, np.ndarray) and relative_residual(A, solution.x, B) <= 1e-5


def test_work_runs_on_the_arrays_device(machine):
    on = on_cupy("stand-in")
    with on.xp.cuda.Device(1):
        there, b = on.put(A), on.put(B)
    for device, backend in ((None, "fused (cuda:1)"), ("cpu", "portable (numpy)")):
        solution = ellipgpu.solve(there, b, device=device)
        assert (solution.backend, solution.x.device.id) == (backend, 1)
        assert relative_residual(A, solution.x.get(), B) <= 1e-5
    x, info = ellipgpu.cg(there, b)
    assert info == 0 and relative_residual(A, x.get(), B) <= 1e-5


@pytest.mark.parametrize("method", METHODS)
def test_the_portable_path_runs_on_the_device(machine, method):
    solution = ellipgpu.solve(A, B, method=method, device="cuda", kernels="portable", rtol=0.01)
    assert solution.backend == "portable (cupy)" and not machine.counts["launches"]
    assert relative_residual(A, solution.x, B) <= 0.01


@pytest.mark.parametrize("broken", ["stage(", "Number tile[BLOCK];"])
def test_kernels_that_fail_to_compile_give_way_to_the_portable_path(machine, broken):
    machine.tamper = lambda source: source + "\n#error planted" * (broken in source)
    with pytest.warns(RuntimeWarning, match=r"(?s)failed to compile.*planted.*still on the GPU"):
        solution = ellipgpu.solve(A, B, device="cuda")
    assert solution.backend == "portable (cupy)" and relative_residual(A, solution.x, B) <= 1e-5


def test_too_little_memory_is_named_or_the_cpu_takes_over(machine):
    machine.memory = 1000
    with pytest.raises(MemoryError, match="GPU has too little memory"):
        ellipgpu.solve(A, B, device="cuda")
    solution = ellipgpu.solve(A, B, device="auto")
    assert solution.backend == "portable (numpy)" and relative_residual(A, solution.x, B) <= 1e-5


def test_what_cannot_go_to_a_device_is_named(machine):
    operator = scipy.sparse.linalg.aslinearoperator(A)
    with pytest.raises(ValueError, match="cannot move A"):
        ellipgpu.solve(operator, B, device="cuda")
    assert ellipgpu.solve(operator, B, device="auto").backend == "portable (numpy)"
    with pytest.raises(ValueError, match="no device 'cuda:2'"):
        ellipgpu.solve(A, B, device="cuda:2")
    machine.devices = 0
    with pytest.raises(RuntimeError, match="no CUDA device"):
        ellipgpu.solve(A, B, device="cuda")


def test_indices_outside_a_device_matrix_are_refused(machine):
    on = on_cupy("stand-in")
    there = on.put(A)
    there.indices[5] = len(B)
    with pytest.raises(ValueError, match="malformed"):
        ellipgpu.solve(there, on.put(B))


def test_the_stand_in_refuses_what_a_gpu_would_get_wrong(machine):
    from . import standin

    cupy = standin.cupy
    v = cupy.zeros(4)
    source = "using Real = double; using Number = Real;\nvoid k(int n, Real* v) {}"
    kernel = cupy.RawKernel(source, "k", options=())
    kernel.compile()
    kernel((1,), (32,), (np.int32(4), v))
    for arguments in [
        (4, v),
        (np.int32(4), v[::2]),
        (np.int32(4), v.astype("f")),
        (np.int32(4), np.ones(4)),
    ]:
        with pytest.raises(TypeError):
            kernel((1,), (32,), arguments)
    for mistake in (lambda: np.asarray(v), lambda: v + np.ones(4), lambda: cupy.zeros(4, like=v)):
        with pytest.raises(TypeError):
            mistake()
    with pytest.raises(AttributeError):
        cupy.matrix  # noqa: B018


@pytest.mark.parametrize("sound", [True, False])
def test_the_doctors_verdict(machine, monkeypatch, capsys, sound):
    monkeypatch.setattr(
        selfcheck, "cases", lambda _: [selfcheck.Case("me", None, "float64", "int32")]
    )
    if not sound:
        machine.tamper = lambda source: source.replace("data[k] * v", "data[k] * 1.001 * v")
    assert main(["doctor"]) == (not sound)
    assert f"cuda       {'works: 1' if sound else 'FAILED: 0'} of 1" in capsys.readouterr().out


@pytest.mark.parametrize("cause", ["driver", "CuPy cannot be imported.*pip install"])
def test_without_a_gpu_auto_solves_on_the_cpu_and_cuda_says_why_not(uninstall, cause):
    if cause != "driver":
        uninstall("cupy")
    elif pytest.importorskip("cupy").cuda.is_available():
        pytest.skip("this machine has a GPU")
    assert cuda.why_unavailable()
    solution = ellipgpu.solve(A, B, device="auto")
    assert solution.backend == "portable (numpy)" and relative_residual(A, solution.x, B) <= 1e-5
    with pytest.raises(RuntimeError, match=cause):
        ellipgpu.solve(A, B, device="cuda")
