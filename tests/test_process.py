"""Threads, forks, signals and crashes: what needs a process of its own."""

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
def solve(**settings):
    x = ellipgpu.solve(A, b, kernels="fused", **settings).x
    assert np.linalg.norm(b - A @ x) <= 1e-5 * np.linalg.norm(b)
    return hashlib.sha256(x).hexdigest()
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and POSIX signals")


def test_solves_from_several_threads_agree_to_the_bit():
    A, b, _ = ellipgpu.problems.poisson_2d(150)
    shared = ellipgpu.Solver(A, M="jacobi")
    solvers = [shared.solve, lambda b: ellipgpu.solve(A, b, M="jacobi")] * 4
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


@pytest.mark.parametrize(
    "start", ["threading.Thread(target=late).start()", "atexit.register(late)"]
)
def test_a_solve_may_outlive_the_main_thread(start, tmp_path):
    code = f"""
import atexit, threading
ellipgpu.native.team.PATIENCE = 10**7  # so that the workers are still awake at the very end
def late():
    if threading.current_thread() is not threading.main_thread():
        threading.main_thread().join()
    print(solve(M="jacobi"))
{start}
"""
    done = python(SOLVE + code, env={"ELLIPGPU_CACHE_DIR": str(tmp_path)})
    assert len(done.stdout) == 65 and not done.stderr, done.stderr


@posix
@pytest.mark.parametrize(
    "call",
    [
        "small.solve(b[:400], callback=pause)",
        "large.solve(b, callback=pause)",
        "ellipgpu.minimize(lambda x: pause(x) or x @ x, [1.0], jac=lambda x: 2 * x)",
    ],
)
def test_a_child_that_is_forked_during_a_solve_can_solve(call):
    python(
        SOLVE
        + f"""
import multiprocessing, threading
small, large = ellipgpu.Solver(A[:400, :400]), ellipgpu.Solver(A)
inside, go = threading.Event(), threading.Event()
def work(pause):
    assert {call}.converged
thread = threading.Thread(target=work, args=(lambda _: inside.set() or go.wait() and None,))
thread.start(), inside.wait()
child = multiprocessing.get_context("fork").Process(target=work, args=(lambda _: None,))
child.start(), go.set(), thread.join(), child.join(60)
status = child.exitcode
child.kill()
assert status == 0
"""
    )


def test_no_change_to_a_matrix_crashes_the_process():
    python("""
        import itertools, numpy as np, pytest, ellipgpu
        from tests.backends.sweeps import ragged

        def poisson():
            return ellipgpu.problems.poisson_2d(40).A

        def uneven():
            B = ragged(1600, 1)
            return (poisson() + 1e-3 * (B + B.T)).tocsr()

        changes = [
            lambda A: A.resize((100, 100)),
            lambda A: A.resize((10**6, 10**6)),
            lambda A: A.indices.fill(2**30),
            lambda A: A.indptr[1:-1].fill(2**30),
            lambda A: setattr(A, "data", A.data[:3].copy()),
            lambda A: setattr(A, "data", A.data.astype(complex)),
        ]
        b = np.ones(1600)
        cases = itertools.product(["fused", "portable"], [poisson, uneven], changes)
        for kernels, make, change in cases:
            for name in "AM":
                given = {"A": make(), "M": make()}
                solver = ellipgpu.Solver(**given, kernels=kernels)
                change(given[name])
                with pytest.raises(ValueError, match=f"{name} (was changed|is malformed)"):
                    solver.solve(b)

        def damped():
            order = np.random.default_rng(0).permutation(1600)
            return abs(poisson())[order][:, order]

        for make, change in itertools.product([poisson, damped], changes[:5]):
            A = make()
            with pytest.raises(ValueError, match="A (was changed|is malformed)"):
                ellipgpu.solve(A, b, kernels="fused", callback=lambda _: change(A))
    """)


def test_no_malformed_input_crashes_the_process():
    python("""
        import numpy as np, pyamg, pytest, ellipgpu
        A, b, _ = ellipgpu.problems.poisson_2d(40)
        for layout, part, spoil in [
            ("lil", "rows", lambda rows: rows[:5]),
            ("lil", "data", lambda data: np.array([row * 900 for row in data], object)),
            ("dia", "offsets", lambda offsets: np.arange(900)),
            ("coo", "data", lambda data: data[:5]),
            ("csr", "indices", lambda indices: indices + 0.5),
            ("csr", "data", lambda data: np.empty((len(data), 0))),
            ("csc", "indptr", lambda indptr: -indptr),
        ]:
            B = A.asformat(layout, copy=True)
            setattr(B, part, spoil(getattr(B, part)))
            with pytest.raises(ValueError, match="A is malformed"):
                ellipgpu.solve(B, b, kernels="fused")
        for spoil in (
            lambda level: level.P.indices.fill(2**30),
            lambda level: setattr(level, "P", level.P.tocsr()[:5]),
            lambda level: setattr(level, "P", level.P.tocsr()[:, :5]),
        ):
            hierarchy = pyamg.smoothed_aggregation_solver(A)
            spoil(hierarchy.levels[1])
            with pytest.raises(ValueError, match="M is malformed"):
                ellipgpu.solve(A, b, M=hierarchy, kernels="fused")
    """)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells a thread's CPU")
def test_workers_keep_off_the_callers_cpu_and_within_its_own():
    python(
        SOLVE
        + """
import os, threading
allowed = os.sched_getaffinity(0)
solver = ellipgpu.Solver(A)
solver.solve(b)
assert os.sched_getaffinity(0) == allowed
for worker in filter(lambda thread: thread.daemon, threading.enumerate()):
    theirs = os.sched_getaffinity(worker.native_id)
    assert theirs < allowed and len(theirs) == len(allowed) - 1
"""
    )
