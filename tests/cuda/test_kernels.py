"""The CUDA kernels: run on the CPU, compiled by NVRTC, and on a GPU where there is one."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest

from ellipgpu.backends import cuda
from ellipgpu.cli import main, selfcheck

from .. import sweeps
from ..conftest import stand_in
from ..helpers import python, run

#: n, entries in a row, and whether one row is full.
SHAPES = [
    (1, 1, True),
    (31, 2, False),
    (33, 9, True),
    (257, 150, False),
    (2100, 3, True),
    (1700, 1, False),
]


def awkward_sizes(machine, dtype="float64", index=np.int32):
    """Run threads in both orders: the sums must not differ by a bit."""
    place, widths = cuda.place(None), set()
    for n, per_row, full_row in SHAPES:
        A, batches = sweeps.ragged(n, per_row, dtype, full_row), []
        A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
        for machine.reverse in (False, True):
            stored, batch = sweeps.check(cuda.backend(place, np.dtype(dtype)), A)
            batches.append(batch)
        assert batches[0] == batches[1]
        widths.add(stored.width)
    assert {1, 32} < widths


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("dtype", selfcheck.DTYPES)
def test_awkward_sizes(machine, dtype, index):
    awkward_sizes(machine, dtype, index)


@pytest.mark.parametrize("barrier", range(3))
def test_a_removed_barrier_is_caught(machine, barrier):
    def without_barrier(source):
        parts = source.split("__syncthreads();")
        assert len(parts) == 4
        parts[barrier : barrier + 2] = [parts[barrier] + parts[barrier + 1]]
        return "__syncthreads();".join(parts)

    machine.tamper = without_barrier
    with pytest.raises(AssertionError):
        awkward_sizes(machine)


@pytest.mark.skipif(sys.platform != "linux", reason="preloads AddressSanitizer")
@pytest.mark.parametrize("fault", [None, ("k < end", "k <= end"), ("i < rows", "i <= rows")])
def test_under_address_sanitizer(machine, fault):
    names = ("libasan.so", "libstdc++.so")
    preload = " ".join(run("g++", f"-print-file-name={name}").stdout.strip() for name in names)
    code = f"""
        from tests.cuda import standin, test_kernels
        with standin.installed() as machine:
            machine.tamper = lambda source: source.replace(*{fault or ("", "")})
            test_kernels.awkward_sizes(machine)
            test_kernels.awkward_sizes(machine, "complex64", "int64")
    """
    env = {"LD_PRELOAD": preload, "ASAN_OPTIONS": "detect_leaks=0"}
    done = python(code, env=env, status=1 if fault else 0)
    assert ("heap-buffer-overflow" in done.stderr) == bool(fault)


def nvrtc_log(source, name, options, architecture):
    """Compile as `RawKernel` would, with what CuPy adds, and return ptxas's report."""
    import cupy
    from cupy_backends.cuda.libs import nvrtc

    include = Path(cupy.__file__).parent / "_core/include"
    added = (f"-I{include}", "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v")
    program = nvrtc.createProgram(source, f"{name}.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*options, *added])
        assert nvrtc.getCUBIN(program)
        return nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    finally:
        nvrtc.destroyProgram(program)


@pytest.mark.parametrize("dtype", selfcheck.DTYPES)
def test_every_kernel_agrees_with_the_portable_path_and_compiles_without_spills(dtype):
    with stand_in() as machine:
        place = cuda.place(None)
        for case in selfcheck.cases((dtype,)):
            assert selfcheck.disagreement(case, place) <= 1, case
    assert len(machine.compiled) > 50
    for k, (source, (name, options)) in enumerate(machine.compiled.items()):
        for architecture in (75, 90, 80, 120)[: 2 if k % 10 else 4]:
            log = nvrtc_log(source, name, options, architecture)
            assert re.findall(r"(\d+) bytes spill (?:stores|loads)", log) == ["0", "0"], log
            assert "warning" not in log, log


@pytest.mark.gpu
def test_the_doctor_passes_this_gpu(capsys):
    assert main(["doctor"]) == 0
    assert "cuda       works" in capsys.readouterr().out
