"""Imports, caches, threads, forks and signals: what needs a process of its own."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import ellipgpu

from .helpers import ROOT, python, relative_residual

SOLVE = """
import sys, hashlib, numpy as np, ellipgpu
A, b, _ = ellipgpu.problems.poisson_2d(150)
def solve():
    x = ellipgpu.solve(A, b, kernels="fused").x
    assert np.linalg.norm(b - A @ x) <= 1e-5 * np.linalg.norm(b)
    return hashlib.sha256(x).hexdigest()
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and POSIX signals")


def test_a_small_solve_loads_no_compiler():
    python("""
        import sys, ellipgpu
        assert ellipgpu.solve(*ellipgpu.problems.poisson_2d(100)).converged
        assert not {"numba", "llvmlite", "cupy", "mpi4py", "pyamg", "rich"} & set(sys.modules)
    """)


def test_later_processes_load_the_same_code_without_numba(tmp_path):
    code, env = (
        SOLVE + "print(solve(), 'numba' in sys.modules)",
        {"ELLIPGPU_CACHE_DIR": str(tmp_path)},
    )
    first, second = (python(code, env=env).stdout.split() for _ in range(2))
    assert first[0] == second[0] and (first[1], second[1]) == ("True", "False")
    damaged = min(tmp_path.iterdir())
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


def test_solves_from_several_threads_agree_to_the_bit():
    A, b, _ = ellipgpu.problems.poisson_2d(150)
    shared = ellipgpu.Solver(A, kernels="fused")
    solvers = [shared.solve, lambda b: ellipgpu.solve(A, b, kernels="fused")] * 4
    with ThreadPoolExecutor(4) as pool:
        xs = list(pool.map(lambda solve: solve(b).x, solvers))
    assert relative_residual(A, xs[0], b) <= 1e-5
    assert all(np.array_equal(x, xs[0]) for x in xs)


@posix
def test_a_forked_child_solves_after_its_parent():
    python(
        SOLVE
        + """
import multiprocessing
first = solve()
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.apply_async(solve).get(100) == first == solve()
"""
    )


@posix
def test_ctrl_c_stops_a_long_solve_and_leaves_the_kernels_usable():
    code = (
        SOLVE
        + """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
def started(iterate):
    if iterate.iteration == 1:
        print("started", flush=True)
try:
    big = ellipgpu.problems.poisson_2d(700)
    ellipgpu.solve(*big, method="gd", rtol=0, maxiter=10**9, callback=started)
except KeyboardInterrupt:
    print("interrupted", solve() == solve())
"""
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, cwd=ROOT) as child:
        try:
            assert child.stdout.readline() == b"started\n"
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == b"interrupted True\n"
        finally:
            child.kill()
