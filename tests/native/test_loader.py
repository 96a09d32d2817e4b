"""The compiler and its cache."""

import os
import platform
import py_compile
import subprocess
import sys
import threading
import zipfile
from typing import NamedTuple

import numpy as np
import pytest

import ellipgpu
from ellipgpu.backends.cpu import FusedCpu
from ellipgpu.native import CompileError, Loop, cache, loader, machine, mapped, shared_out
from ellipgpu.native.kernels import fingerprint
from tests.helpers import ROOT, python
from tests.test_process import SOLVE, posix


def test_a_short_small_solve_loads_no_compiler():
    python("""
        import sys, scipy.sparse, ellipgpu
        A, b, _ = ellipgpu.problems.poisson_2d(100)
        assert ellipgpu.solve(A + 9 * scipy.sparse.eye_array(len(b)), b).converged
        late = {"numba", "llvmlite", "cupy", "mpi4py", "pyamg", "rich", "torch", "jax"}
        assert not late & set(sys.modules)
    """)


def test_later_processes_load_the_same_code_without_numba(tmp_path):
    code, env = (
        SOLVE + "print(solve(), 'numba' in sys.modules)",
        {"ELLIPGPU_CACHE_DIR": str(tmp_path)},
    )
    first, second = (python(code, env=env).stdout.split() for _ in range(2))
    assert first[0] == second[0] and (first[1], second[1]) == ("True", "False")
    for damaged in tmp_path.iterdir():
        damaged.write_bytes(damaged.read_bytes()[:100])
    assert python(code, env=env).stdout.split() == first


def test_with_nowhere_to_write_it_compiles_afresh(tmp_path):
    (tmp_path / "file").touch()  # not even root can make a folder below a file
    env = dict.fromkeys(["ELLIPGPU_CACHE_DIR", "HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "file/x"))
    assert not python(SOLVE + "solve()", env=env).stderr


@posix
def test_compiling_is_announced_on_a_terminal(tmp_path):
    code = "import pty, sys; pty.spawn([sys.executable, '-c', sys.argv[1]])"
    command = [sys.executable, "-c", code, SOLVE + "solve()"]
    env = os.environ | {"ELLIPGPU_CACHE_DIR": str(tmp_path)}
    shown = subprocess.check_output(command, env=env, cwd=ROOT, stdin=subprocess.DEVNULL)
    assert shown.count(b"compiling kernels") == 1


LOOP = """
import sys, numpy as np
from ellipgpu.backends.formats.ordering import narrower_order
from ellipgpu.backends.formats.csr import Csr
from ellipgpu.native import loader, machine
from ellipgpu.problems import poisson_2d
def run():
    assert sorted(narrower_order(Csr.of(poisson_2d(9).A), 10**5)) == [*range(81)]
"""


def test_compiling_is_announced_in_a_notebook(tmp_path):
    code = LOOP + "sys.modules['ipykernel'] = sys; run()"
    first, later = (python(code, env={"ELLIPGPU_CACHE_DIR": str(tmp_path)}) for _ in range(2))
    assert first.stderr.count("\n") == 1 and "compiling kernels" in first.stderr
    assert not later.stderr


@posix
def test_processes_that_start_together_compile_a_kernel_once(tmp_path):
    def compiles(_):
        code = LOOP + "run(); print('numba' in sys.modules)"
        return python(code, env={"ELLIPGPU_CACHE_DIR": str(tmp_path)}).stdout.strip()

    assert sorted(mapped(compiles, range(3), 3)) == ["False", "False", "True"]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="only x86-64 has several levels")
def test_code_for_a_level_is_loaded_only_where_it_can_run(tmp_path):
    def levels_and_compiling(lacking):
        code = f"""
here = machine.this_processor()
features = ",".join("+" + name for name in machine.V3.split() if name != {lacking!r})
machine.this_processor = lambda: here._replace(features=features)
run()
print([level.name for level in machine.common_levels()], "numba" in sys.modules)
"""
        return python(LOOP + code, env={"ELLIPGPU_CACHE_DIR": str(folder)}).stdout.strip()

    if len(machine.common_levels()) == 1:
        pytest.skip("this processor has the first level alone")
    folder = tmp_path / "built on a newer one"
    assert levels_and_compiling(None) == "['x86-64-v3', 'x86-64'] True"
    assert levels_and_compiling("avx2") == "['x86-64'] True"
    folder = tmp_path / "built on an older one"
    assert levels_and_compiling("fma") == "['x86-64'] True"
    assert levels_and_compiling(None) == "['x86-64-v3', 'x86-64'] False"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ELLIPGPU_CACHE_DIR", str(tmp_path))
    cache.write("kernel", b"code")
    assert cache.read("kernel") == b"code"
    return tmp_path


@posix
@pytest.mark.parametrize("mode", [0o777, 0o1777, 0o770, 0o702])
def test_a_folder_that_others_can_write_is_neither_read_nor_written(folder, mode):
    folder.chmod(mode)
    cache.write("other", b"code")
    assert cache.read("kernel") is None and os.listdir(folder) == ["kernel.o"]
    assert "another user" in cache.why_unusable()


@posix
def test_nor_is_another_users(folder, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    cache.write("other", b"code")
    assert cache.read("kernel") is None and os.listdir(folder) == ["kernel.o"]


@posix
def test_a_file_that_was_open_to_others_or_renamed_is_not_read(folder):
    (folder / "other.o").write_bytes((folder / "kernel.o").read_bytes())
    (folder / "other.o").chmod(0o600)
    (folder / "kernel.o").chmod(0o666)
    assert cache.read("kernel") is None and cache.read("other") is None


@posix
def test_a_full_disk_is_left_without_temporary_files(tmp_path):
    code = """
        import resource, signal
        from ellipgpu.native import cache
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
        for size in (10, 1000, 10**6):
            cache.write(str(size), bytes(size))
    """
    python(code, env={"ELLIPGPU_CACHE_DIR": str(tmp_path)})
    assert os.listdir(tmp_path) == ["10.o"]


@pytest.mark.parametrize(
    "damage",
    [
        "os.environ['NUMBA_DISABLE_JIT'] = '1'",
        "sys.modules['numba'] = None",
        "sys.modules['llvmlite'] = None",
    ],
)
def test_without_a_compiler_auto_warns_and_fused_raises(tmp_path, damage):
    code = f"""
        import os, sys
        {damage}
        import numpy as np, pytest, scipy.io, ellipgpu
        A, b, _ = ellipgpu.problems.poisson_2d(150)
        with pytest.warns(RuntimeWarning, match="(?s)failed to compile.*without the fused kernels"):
            x = ellipgpu.Solver(A).solve(b).x
        assert np.linalg.norm(b - A @ x) <= 1e-5 * np.linalg.norm(b)
        with pytest.raises(RuntimeError, match="failed to compile"):
            ellipgpu.solve(A, b, kernels="fused")
        small = A[:900, :900]
        with pytest.warns(RuntimeWarning, match="failed to compile"):
            found = ellipgpu.solve(small, b[:900], M="cholesky")
        assert found.iterations == 1 and np.allclose(small @ found.x, b[:900])
        ellipgpu.io.screen.LARGE = 0
        scipy.io.mmwrite(path := {str(tmp_path / "A.mtx")!r}, A)
        assert (ellipgpu.read_matrix(path) != A).nnz == 0
    """
    python(code, env={"ELLIPGPU_CACHE_DIR": str(tmp_path)})


def test_a_solve_goes_on_from_where_the_compiler_failed(monkeypatch):
    def compile_until_the_first_step(backend, sweep, prepare=FusedCpu.plan):
        if seen:
            raise CompileError("planted")
        return prepare(backend, sweep)

    monkeypatch.setattr(FusedCpu, "plan", compile_until_the_first_step)
    monkeypatch.setattr("ellipgpu.backends.workspace._traced", {})
    d, seen = np.append(np.linspace(1, 9, 30_000), 1e12), []  # the outlier needs further kernels
    with pytest.warns(RuntimeWarning, match="planted"):
        solution = ellipgpu.solve(lambda v: d * v, d**0, method="cg", callback=seen.append)
    assert solution.backend.startswith("portable")
    assert np.linalg.norm(1 - d * solution.x) <= 1e-5 * len(d) ** 0.5
    assert [iterate.iteration for iterate in seen] == list(range(1, solution.iterations + 1))


@posix
def test_ctrl_c_within_the_compiler_is_not_lost(tmp_path):
    code = """
import os, signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
def press(frame, event, _):
    if frame.f_code.co_name == "__del__" and "llvmlite" in frame.f_code.co_filename:
        sys.setprofile(None), threading.setprofile(None)
        os.kill(os.getpid(), signal.SIGINT)
sys.setprofile(press), threading.setprofile(press)
try:
    solve()
except KeyboardInterrupt:
    print("interrupted", signal.getsignal(signal.SIGINT) is signal.default_int_handler)
    solve()
"""
    done = python(SOLVE + code, env={"ELLIPGPU_CACHE_DIR": str(tmp_path)})
    assert done.stdout == "interrupted True\n" and not done.stderr


@posix
def test_a_handler_that_was_set_from_c_stays():
    code = """
import faulthandler, signal
signal.signal(signal.SIGINT, lambda *_: None)
faulthandler.register(signal.SIGINT, chain=True)
solve()
signal.raise_signal(signal.SIGINT)
"""
    assert "most recent call first" in python(SOLVE + code).stderr


@pytest.mark.parametrize("suffix", [".py", ".pyc"])
def test_the_key_follows_the_code_of_a_zipped_package(tmp_path, monkeypatch, suffix):
    digests = set()
    for release in (1, 2):
        name, source = f"zipped{release}{suffix[1:]}", tmp_path / "source.py"
        with zipfile.ZipFile(path := tmp_path / f"{release}.zip", "w") as archive:
            for module, text in (("__init__", ""), ("emit", f"K = {release}")):
                source.write_text(text)
                os.utime(source, (10**9, 10**9))
                file = source if suffix == ".py" else py_compile.compile(source)
                archive.write(file, f"{name}/{module}{suffix}")
        monkeypatch.syspath_prepend(path)
        digests.add(loader.source_digest(name))
    assert len(digests) == 2


def test_helpers_keep_the_order_and_pass_an_error_on(monkeypatch):
    caller = threading.get_ident()
    assert mapped(lambda k: (k, threading.get_ident() != caller), range(9), 3) == [
        (k, True) for k in range(9)
    ]
    begun = []
    with pytest.raises(ZeroDivisionError):
        mapped(lambda k: begun.append(k) or 1 / k, [2, 1, 0, 5], 1)
    assert begun == [2, 1, 0]

    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert mapped(abs, [-1, -2], 2) == [1, 2]


def defined(source):
    names = {}
    exec(source, names)
    return names["loop"]


def test_a_loops_key_follows_its_code_its_helpers_and_its_constants():
    source = "K = 2\ndef helper(i): return K * i\ndef loop(i): return helper(i) + 1"
    variants = [source.replace(*change) for change in (("2", "3"), ("*", "-"), ("1", "7"))]
    assert [Loop(defined(text))(5) for text in (source, *variants)] == [11, 16, -2, 17]
    assert fingerprint(defined(source)) == fingerprint(defined(f"# A comment.\n{source}"))


@Loop
def scale(v, factor, first, end):
    for i in range(first, end):
        v[i] *= factor
    return end - first


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_a_loop_is_shared_out(threads):
    v = np.arange(50_001, dtype=np.float32)
    shares = shared_out(threads, len(v), scale, v, 0.5)
    assert len(shares) == threads and sum(shares) == len(v) and (v == np.arange(len(v)) / 2).all()
    with pytest.raises(ValueError, match="contiguous"):
        scale(v[::2], 0.5, 0, 1)


class Weighted(NamedTuple):
    entries: np.ndarray
    weight: float


class Terms(NamedTuple):
    first: Weighted
    second: Weighted
    shape: tuple


def _term(term, i):
    return term.weight * term.entries[i]


@Loop
def combine(terms, negate, out):
    for i in range(terms.shape[0]):
        out[i] = (_term(terms.first, i) + _term(terms.second, i)) * (-1 if negate else 1)
    return terms.shape[1]


@pytest.mark.parametrize("dtype", ["f", "d", "i"])
def test_a_loop_takes_nested_tuples(dtype):
    u, v, out = np.arange(9.0), np.arange(9, 0, -1).astype(dtype), np.zeros(9)
    assert combine(Terms(Weighted(u, 0.5), Weighted(v, 3), (9, 7)), True, out) == 7
    assert (out == -0.5 * u - 3 * v).all()
