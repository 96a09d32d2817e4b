"""The CUDA kernels: run on the CPU, compiled by NVRTC, and on a GPU where there is one."""

import itertools
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ellipgpu
from ellipgpu.backends import cuda
from ellipgpu.backends.contract import Hints
from ellipgpu.backends.cuda import csr
from ellipgpu.backends.formats import choose
from ellipgpu.backends.formats.csr import Csr
from ellipgpu.backends.formats.survey import survey_csr
from ellipgpu.cli import main, selfcheck
from ellipgpu.operators import Sparse, as_operator
from tests.backends import sweeps
from tests.conftest import stand_in
from tests.helpers import gaussian, python, run

#: n, entries in a row, and whether one row is full.
SHAPES = [(1, 1, True), (31, 2, False), (33, 9, True), (257, 150, False), (2100, 3, True)]
KERNELS = {"survey", "true_residual", "fill_bands", "mark_bands", "measure_slices", "fill_slices"}
KERNELS |= {"long_rows", "finish_batch", "dense_residual", "row_sums", "row_maxima"}


def awkward_matrices(dtype):
    for n, per_row, full_row in SHAPES:
        A = sweeps.ragged(n, per_row, dtype, full_row)
        yield (A + A.T if full_row else A).tocsr(), False
    for n, constant in itertools.product((33, 1100), (False, True)):
        yield sweeps.banded(n, [1, 5, 9], dtype, constant), True


def check_row_reductions(place, A, values):
    rows, given = np.split(values, A.indptr[1:-1]), (place.take(A.indptr), place.take(values))
    sums, maxima = (csr.reduce_rows(join, *given).get() for join in (np.add, np.maximum))
    assert_allclose(sums, [row.sum(dtype=float) for row in rows], rtol=2e-7)
    assert_array_equal(maxima, [row.max(initial=0) for row in rows])


def awkward_sizes(machine, dtype="float64", index=np.int32):
    """Run threads in both orders: the sums must not differ by a bit."""
    place, formats, rng = cuda.place(None), set(), np.random.default_rng(0)
    for A, hermitian in awkward_matrices(dtype):
        A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
        batches, (x, b) = [], gaussian(rng, (2, A.shape[0]), dtype)
        b = b.astype(np.promote_types(dtype, float))
        forms = [A, A.toarray("F")[:40, :40].copy("F"), A.toarray()[:40, :40]]
        for machine.reverse in (False, True):
            backend = cuda.FusedCuda(place, np.dtype(dtype))
            stored, batch = sweeps.check(backend, A, hermitian=hermitian)
            batches.append(batch)
            survey = backend.survey(as_operator(A, "A").at(place, backend.dtype))
            assert_array_equal(survey.diagonal.get(), A.diagonal().real)
            assert survey.least == A.diagonal().real.min()
            assert (survey.gap == 0) == (abs(A - A.conj().T).max() == 0)
            for form in forms:
                u, v = x[: form.shape[0]], b[: form.shape[0]]
                there = as_operator(form, "A").at(place, backend.dtype)
                r = csr.residual(there, place.take(u), place.take(v)).get()
                assert_allclose(r, v - form.astype(b.dtype) @ u, atol=1e-11)
            check_row_reductions(place, A, abs(A.data))
            check_row_reductions(place, A, A.indices.astype(np.int32))
        assert batches[0] == batches[1]
        formats.add(stored.kind[0])
    assert formats == {"bands", "constant_bands", "slices", "split_slices"}
    assert set(machine.launched) > KERNELS


def test_the_device_makes_the_very_formats_of_the_host(machine):
    place = cuda.place(None)
    matrices = [sweeps.banded(700, [1, 40], constant=k) for k in (False, True)]
    for A in [*matrices, ellipgpu.problems.poisson_2d(30).A[:, :870].tocsr()[:800]]:
        square, host = A.shape[0] == A.shape[1], Csr.of(A)
        structure = survey_csr(host, 32, 1) if square else None
        expected, _ = choose(host, structure, 32, 1, Hints(hermitian=True))
        there = Sparse(A, "A").at(place, A.dtype)
        words = cuda.FusedCuda(place, A.dtype).store(there, Hints(square)).words
        if square:
            upper = expected.upper if isinstance(expected.upper, tuple) else [expected.upper]
            expected = [expected.diagonal[:700], expected.offsets, *upper]
        for found, wanted in zip(words, expected[:4], strict=False):
            assert_array_equal(found.get().ravel(), wanted.ravel(), strict=True)


def test_a_full_row_slows_no_other(machine):
    A = sweeps.ragged(40_000, 3)
    place = cuda.place(None)
    stored = cuda.FusedCuda(place, A.dtype).store(Sparse(A, "A").at(place, A.dtype), Hints())
    _, _, starts, _, firsts = (word.get() for word in stored.words)
    assert np.diff(starts).max() <= 8 * 32 and firsts[-1] == 40


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("dtype", selfcheck.DTYPES)
def test_awkward_sizes(machine, dtype, index):
    awkward_sizes(machine, dtype, index)


@pytest.mark.parametrize("barrier", range(3))
def test_a_removed_barrier_is_caught(machine, barrier):
    def without_barrier(source):
        parts = source.split("__syncthreads();")
        assert len(parts) <= 4
        if barrier + 1 < len(parts):
            parts[barrier : barrier + 2] = [parts[barrier] + parts[barrier + 1]]
        return "__syncthreads();".join(parts)

    machine.tamper = without_barrier
    with pytest.raises(AssertionError):
        awkward_sizes(machine)


@pytest.mark.skipif(sys.platform != "linux", reason="preloads AddressSanitizer")
@pytest.mark.parametrize(
    "fault", [None, ("right < rows", "right <= rows"), ("k < row.end", "k <= row.end")]
)
def test_under_address_sanitizer(machine, fault):
    names = ("libasan.so", "libstdc++.so")
    preload = " ".join(run("g++", f"-print-file-name={name}").stdout.strip() for name in names)
    code = f"""
        from tests.backends.cuda import standin, test_kernels
        with standin.installed() as machine:
            machine.tamper = lambda source: source.replace(*{fault or ("", "")})
            test_kernels.awkward_sizes(machine)
            test_kernels.awkward_sizes(machine, "complex64", "int64")
    """
    env = {"LD_PRELOAD": preload, "ASAN_OPTIONS": "detect_leaks=0"}
    done = python(code, env=env, status=1 if fault else 0)
    assert ("heap-buffer-overflow" in done.stderr) == bool(fault)


def nvrtc_log(source, options, architecture):
    """Compile as `RawKernel` would, with what CuPy adds, and return ptxas's report."""
    import cupy
    from cupy_backends.cuda.libs import nvrtc

    include = Path(cupy.__file__).parent / "_core/include"
    added = (f"-I{include}", "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v")
    program = nvrtc.createProgram(source, "kernel.cu", [], [])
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
    assert sum("#define COLUMNS 1\n" not in source for source in machine.compiled) > 8
    unused = {"dense_residual"} if dtype in selfcheck.DTYPES[::2] else set()
    unused |= {"row_sums", "row_maxima"} if dtype.startswith("complex") else set()
    assert set(machine.launched) > KERNELS - unused
    for k, (source, options) in enumerate(machine.compiled.items()):
        for architecture in (75, 90, 80, 120)[: 2 if k % 10 else 4]:
            log = nvrtc_log(source, options, architecture)
            assert set(re.findall(r"(\d+) bytes spill (?:stores|loads)", log)) == {"0"}, log
            assert "warning" not in log, log


@pytest.mark.gpu
def test_the_doctor_passes_this_gpu(capsys):
    assert main(["doctor"]) == 0
    assert "cuda       works" in capsys.readouterr().out
