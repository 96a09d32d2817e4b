"""What a factorisation must leave as it was: BLAS's threads, memory, and the locks of a fork."""

import ctypes
import os
import threading

import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_array_equal

import ellipgpu
from ellipgpu.backends.formats.csr import Csr
from ellipgpu.preconditioners import blas_use
from ellipgpu.preconditioners.cholesky import blas
from ellipgpu.preconditioners.cholesky import minimum_degree as ordering
from ellipgpu.preconditioners.cholesky.graph import compressed_graph
from ellipgpu.problems import poisson_3d
from tests.helpers import python
from tests.test_process import posix


def blas_threads():
    return [k["num_threads"] for k in threadpoolctl.threadpool_info() if k["user_api"] == "blas"]


def test_the_limit_is_lifted_by_another_thread_than_set_it():
    inside, leave = threading.Barrier(2), threading.Event()

    def first():
        with blas_use.one_thread_each():
            inside.wait(), inside.wait()
        leave.set()

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = blas_threads()
        (thread := threading.Thread(target=first)).start()
        inside.wait()
        with blas_use.one_thread_each():
            inside.wait(), leave.wait()
            seen = {library.num_threads for library in blas_use._libraries()}
        thread.join()
        assert seen == {1} and blas_threads() == before and 2 in before


def test_numpys_own_blas_is_not_touched():
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    if not (numpys := [library for library in libraries if "numpy" in library.filepath]):
        pytest.skip("NumPy has no BLAS of its own")
    with threadpoolctl.threadpool_limits(2, "blas"), blas_use.one_thread_each():
        assert [library.num_threads for library in numpys] == [2]


def test_a_factor_has_the_same_bits_whatever_blas_is_allowed():
    """The tests' own process holds BLAS to one thread, also in our workers."""
    code = """
        import numpy as np, ellipgpu
        A, b, _ = ellipgpu.problems.poisson_3d(26)
        B = np.cos(np.outer(range(len(b)), range(9)))
        for _ in range(4):
            print(hash(tuple(ellipgpu.solve(A, B, M="cholesky").x.ravel().tolist())))
    """
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
    runs = [python(code, env=dict.fromkeys(names, count)).stdout for count in "12"]
    assert len(set("".join(runs).split())) == 1


def test_each_thread_that_runs_a_loop_limits_its_own_blas(monkeypatch):
    """That is how MKL and OpenMP are limited, whose builds the tests seldom have."""
    counts = []
    limiter = ctypes.CFUNCTYPE(None, ctypes.c_int)(counts.append)
    monkeypatch.setattr(blas, "thread_limiter", lambda: ctypes.cast(limiter, ctypes.c_void_p).value)
    blas.routines.cache_clear()
    try:
        solver = ellipgpu.Solver(poisson_3d(24).A, M="cholesky")
        after_factorising = len(counts)
        solver.solve(np.ones((24**3, 8)))
    finally:
        blas.routines.cache_clear()
    assert set(counts) == {1} and 0 < after_factorising < len(counts)


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs affinity masks")
def test_a_worker_that_is_first_to_call_blas_leaves_the_callers_mask_alone():
    """Intel's OpenMP takes the mask of the thread that starts it for the whole process's."""
    code = """
        import os, threading, numpy as np, scipy.linalg.blas
        from ellipgpu.preconditioners.blas_use import one_thread_each
        allowed, A = os.sched_getaffinity(0), np.ones((300, 300))

        def worker():
            os.sched_setaffinity(0, {max(allowed)})
            scipy.linalg.blas.dgemm(1, A, A)

        with one_thread_each():
            (thread := threading.Thread(target=worker)).start(), thread.join()
        scipy.linalg.blas.dgemm(1, A, A)
        assert os.sched_getaffinity(0) == allowed
    """
    python(code, env=dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS"], "2"))


FORK = """
import os, signal, threading, warnings, numpy as np, ellipgpu
warnings.simplefilter("ignore", DeprecationWarning)
A, b, _ = ellipgpu.problems.poisson_2d(20)
inside, go = threading.Event(), threading.Event()
def pause(*_):
    if threading.current_thread() is not threading.main_thread():
        inside.set(), go.wait()
def in_a_child_during(work, check):
    (thread := threading.Thread(target=work)).start()
    inside.wait()
    if not (child := os.fork()):
        signal.alarm(100)
        os._exit(0 if check() else 1)
    go.set(), thread.join()
    assert os.waitpid(child, 0)[1] == 0
"""


@posix
def test_a_child_does_not_wait_for_a_value_that_another_thread_was_computing():
    code = """
from ellipgpu.operators import Sparse
total = Sparse.total
Sparse.total = lambda self: pause() or total(self)  # within a cached property
solves = lambda: ellipgpu.solve(A, b).converged
in_a_child_during(solves, solves)
"""
    python(FORK + code)


@posix
def test_a_child_applies_an_M_whose_solver_was_in_use():
    code = """
solver = ellipgpu.Solver(A, M="cholesky")
M = solver.aspreconditioner()
in_a_child_during(lambda: solver.solve(b, callback=pause), lambda: np.allclose(A @ (M @ b), b))
"""
    python(FORK + code)


@posix
def test_a_fork_waits_until_no_factorisation_is_in_blas():
    code = """
import threadpoolctl
from ellipgpu.preconditioners.cholesky import factorise
A, b, _ = ellipgpu.problems.poisson_3d(12)  # whose factor has panels
run, left = factorise.side_by_side, []
factorise.side_by_side = lambda loops: pause() or left.append(1) or run(loops)
solves = lambda: ellipgpu.solve(A, b, M="cholesky", kernels="fused").converged
solves(), left.clear()
before = threadpoolctl.threadpool_info()
threading.Thread(target=lambda: (inside.wait(), threading.Event().wait(0.3), go.set())).start()
in_a_child_during(solves, lambda: left and threadpoolctl.threadpool_info() == before and solves())
"""
    python(FORK + code, env={"OPENBLAS_NUM_THREADS": "2"})


def test_superlus_factor_is_freed_in_any_thread():
    python("""
        import gc, numpy as np, psutil, ellipgpu
        from concurrent.futures import ThreadPoolExecutor
        from ellipgpu.preconditioners.cholesky.superlu import Cost, superlu_factor
        A, b, _ = ellipgpu.problems.poisson_2d(60)
        used = []
        with ThreadPoolExecutor(1) as pool:
            for count in (10, 60):
                for _ in range(count):
                    made = pool.submit(superlu_factor, A, A.diagonal(), Cost.of(A), A.dtype, 0)
                    x = made.result().solve(b)
                gc.collect()
                used.append(psutil.Process().memory_info().rss)
        assert np.allclose(A @ x, b) and used[1] - used[0] < 20e6
    """)


def test_minimum_degree_finds_the_same_order_in_short_rounds(monkeypatch):
    graph, _ = compressed_graph(Csr.of(poisson_3d(14).A), 1)
    whole, rounds, eliminate = ordering.minimum_degree(graph), [], ordering._eliminate
    monkeypatch.setattr(ordering, "ROUND", 1000)
    monkeypatch.setattr(ordering, "_eliminate", lambda *a: rounds.append(eliminate(*a)))
    assert_array_equal(ordering.minimum_degree(graph), whole)
    assert len(rounds) > 50


def test_a_large_factor_may_be_made_after_the_main_thread_has_ended():
    code = """
        import threading, ellipgpu
        from ellipgpu.preconditioners.cholesky.analysis import Analysis
        Analysis.dissection_pays = lambda self, count: True

        def late():
            threading.main_thread().join()
            print(ellipgpu.solve(*ellipgpu.problems.poisson_3d(24), M="cholesky").converged)

        threading.Thread(target=late).start()
    """
    assert python(code).stdout == "True\n"
