"""The CUDA host code, through the stand-in; and with the real CuPy, where it finds no driver."""

import sys
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import ellipgpu
from ellipgpu.arrays import Place
from ellipgpu.backends import cuda
from ellipgpu.cli import main, selfcheck
from ellipgpu.operators.torch_tensors import sharing_place
from tests.conftest import on_cupy
from tests.helpers import METHODS, relative_residual

A, B, _ = ellipgpu.problems.poisson_2d(24)
A = (A + scipy.sparse.diags_array(np.linspace(0, 1, len(B)))).tocsr()


@pytest.mark.parametrize("device", ["cuda", "cuda:1", "auto"])
def test_host_input_goes_to_the_device_and_x_comes_back(machine, device):
    solution = ellipgpu.solve(A, B, B, device=device)
    assert solution.backend == f"fused (cuda:{int(device == 'cuda:1')})"
    assert isinstance(solution.x, np.ndarray) and relative_residual(A, solution.x, B) <= 1e-5


@pytest.mark.parametrize("method", METHODS)
def test_the_portable_path_runs_on_the_device(machine, method):
    solution = ellipgpu.solve(A, B, method=method, device="cuda", kernels="portable", rtol=0.01)
    assert solution.backend == "portable (cupy)" and not machine.counts["launches"]
    assert relative_residual(A, solution.x, B) <= 0.01


@pytest.mark.parametrize(
    "broken", ["stage_", "Surveyor", "fill_bands", "true_residual", "\nstage_constant"]
)
def test_kernels_that_fail_to_compile_give_way_to_the_portable_path(machine, broken):
    machine.tamper = lambda source: source + "\n#error planted" * (broken in source)
    with pytest.warns(RuntimeWarning, match=r"(?s)failed to compile.*planted.*still on the GPU"):
        solution = ellipgpu.solve(A, B, device="cuda")
    assert solution.backend == "portable (cupy)" and relative_residual(A, solution.x, B) <= 1e-5


def test_what_cannot_go_to_a_device_is_named(machine, monkeypatch):
    operator = scipy.sparse.linalg.aslinearoperator(A)
    with pytest.raises(ValueError, match="cannot move A"):
        ellipgpu.solve(operator, B, device="cuda")
    assert ellipgpu.solve(operator, B, device="auto").backend == "portable (numpy)"
    with pytest.raises(ValueError, match="no device 'cuda:2'"):
        ellipgpu.solve(A, B, device="cuda:2")
    monkeypatch.setattr(sys.modules["cupy"].cuda.runtime, "getDeviceCount", lambda: 0)
    with pytest.raises(RuntimeError, match="no CUDA device"):
        ellipgpu.solve(A, B, device="cuda")


def test_the_stand_in_refuses_what_a_gpu_would_get_wrong(machine):
    from . import standin

    cupy = standin.cupy
    v = cupy.zeros(4)
    source = "using Real = double;\nvoid k(int n, Real* v) {}"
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
    for mistake in (lambda: np.asarray(v), lambda: v + np.ones(4)):
        with pytest.raises(TypeError):
            mistake()


@pytest.mark.parametrize("missing", [None, "cuSPARSE", "NVRTC"])
def test_tensors_are_handed_only_to_a_cupy_that_is_whole(machine, monkeypatch, missing):
    from . import standin

    def no_compiler(*_):
        raise RuntimeError("CuPy failed to load libnvrtc.so")

    if missing == "cuSPARSE":
        monkeypatch.setitem(sys.modules, "cupyx.cusparse", None)
    elif missing:
        monkeypatch.setitem(vars(standin.cupy), "ones", no_compiler)
    tensors = Place(ModuleType("torch"), SimpleNamespace(type="cuda", index=1))
    assert sharing_place(tensors) == (tensors if missing else cuda.place(1))
    monkeypatch.undo()  # before the stand-in goes


@pytest.mark.parametrize("words", ["CUBLAS_STATUS_ALLOC_FAILED", "CUDA_ERROR_OUT_OF_MEMORY", None])
def test_the_librarys_failed_allocations_are_the_gpus_and_the_hosts_are_not(
    machine, monkeypatch, words
):
    def fail(*_, **__):
        raise RuntimeError(words) if words else MemoryError("on the host")

    monkeypatch.setattr(cuda.FusedCuda, "store", fail)
    with pytest.raises(MemoryError, match="GPU has too little" if words else "^on the host$") as e:
        ellipgpu.solve(A.astype("f"), B.astype("f"), device="cuda")
    assert "float32" not in str(e.value)
    if words:
        assert ellipgpu.solve(A, B, device="auto").backend == "portable (numpy)"


def test_indices_that_are_spoilt_under_a_solver_are_named(machine):
    on = on_cupy("stand-in")
    there = on.put(selfcheck.matrix(selfcheck.Case("cg", None, "float64", "split", len(B))))
    solver = ellipgpu.Solver(there)
    there.indices[...] = 2**30
    with pytest.raises(ValueError, match="malformed"):
        solver.solve(on.put(B))


@pytest.mark.parametrize(
    ("storage", "sound", "planted"),
    [
        ("split", "", ""),
        ("bands", "conjugate(upper[", "1.01 * conjugate(upper["),
        ("bands", "+ data[k];", "+ 1.01 * data[k];"),
        ("constant", "own[8 * k + 4]", "own[8 * k]"),
        ("constant", "bits |= 128 >> (i & 7)", "bits |= 128 >> (i & 6)"),
        ("slices", "values[k] * window", "1.01 * values[k] * window"),
        ("slices", "values[place] = data[k]", "values[place] = 1.01 * data[k]"),
        ("slices", "extents[i / WARP * 3] = longest", "extents[i / WARP * 3] = longest - 1"),
        ("split", "data[k] * v[j]", "9 * data[k] * v[j]"),
        ("split", "total[0] += partial[k]", "total[0] += partial[k] * (k % 2 + 1)"),
        ("split", "sum.first += a.first", "sum.first += 1.000001 * a.first"),
        ("split", "note(GAP, gap", "note(GAP, 0 * gap"),
        ("split", "note(NON_FINITE, a", "note(UNSOUND, a"),
        ("split", "diagonal[row.i] = sums.first", "diagonal[row.i] = sums.first + 1"),
        ("dense", "j < rows; j += BLOCK", "j < rows - 1; j += BLOCK"),
    ],
)
def test_the_doctor_finds_a_fault_in_each_kernel(
    machine, monkeypatch, capsys, storage, sound, planted
):
    dtype = "float32" if storage == "dense" else "float64"
    cases = [selfcheck.Case("cme", M, dtype, storage) for M in (None, "jacobi")]
    monkeypatch.setattr(selfcheck, "cases", lambda _: cases)
    machine.tamper = lambda source: source.replace(sound, planted)
    assert main(["doctor"]) == bool(planted)
    assert f"cuda       {'FAILED' if planted else 'works: 2 of 2'}" in capsys.readouterr().out
    assert any(sound in source for source in machine.compiled)


@pytest.mark.parametrize(
    ("sound", "planted"),
    [
        ("", ""),
        ("double(values[k]));", "double(values[k - (k > row.begin)]));"),
        ("visitor, Greater());", "visitor);"),
        ("Segments<Plus>", "Segments<Greater>"),
    ],
)
def test_the_doctor_finds_a_fault_in_multigrids_set_up(machine, monkeypatch, sound, planted):
    cases = [case for case in selfcheck.cases(("float64",)) if case.set_up]
    monkeypatch.setattr(selfcheck, "cases", lambda _: cases)
    machine.tamper = lambda source: source.replace(sound, planted)
    assert main(["doctor"]) == bool(planted)
    assert machine.launched["row_sums"] and any(sound in source for source in machine.compiled)


@pytest.mark.parametrize(
    ("sound", "planted"),
    [
        ("", ""),
        ("threadIdx.x % COLUMNS]", "0]"),
        (" + i % COLUMNS,", ","),
        ("[i / COLUMNS] * t", "[i % 7] * t"),
    ],
)
def test_the_doctor_finds_a_fault_in_the_kernels_for_several_columns(
    machine, monkeypatch, capsys, sound, planted
):
    cases = [case for case in selfcheck.cases(("float64",)) if case.columns > 1]
    monkeypatch.setattr(selfcheck, "cases", lambda _: cases[:1] if planted else cases)

    def tamper(source):
        return source if "#define COLUMNS 1\n" in source else source.replace(sound, planted)

    machine.tamper = tamper
    assert main(["doctor"]) == bool(planted)
    assert f"cuda       {'FAILED' if planted else 'works'}" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::ellipgpu.ConvergenceWarning")
def test_a_faulty_sweep_cannot_claim_convergence(machine):
    machine.tamper = lambda source: source.replace("sum = diagonal[i]", "sum = 3 * diagonal[i]")
    solution = ellipgpu.solve(A, B, method="cme", device="cuda")
    assert not solution.converged and relative_residual(A, solution.x, B) > 1e-5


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
