"""A job's limits on memory and CPUs."""

import os
import sys

import pytest

import ellipgpu
from ellipgpu import resources

from .helpers import python

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and masks")
MB = 10**6
JOB = "slurm/job_42"
VERSION_2 = "30 23 0:26 {root} {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw"
VERSION_1 = (
    "37 36 0:33 {root} {top}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "38 36 0:35 {root} {top}/cpuset rw - cgroup cgroup rw,cpuset\n"
    "40 36 0:36 {root} {top}/memory rw - cgroup cgroup rw,memory\n"
    "46 36 0:42 / {top}/unified rw - cgroup2 cgroup2 rw"
)


@pytest.fixture
def job(tmp_path, monkeypatch):
    def forget():
        resources._cgroups.cache_clear()
        resources._quota.cache_clear()

    def set_up(membership, mounts, files, root="/"):
        files = files | {"cgroup": membership, "mountinfo": mounts.format(root=root, top=tmp_path)}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(resources, "PROC", tmp_path)
        monkeypatch.setattr(resources, "cpus", lambda: frozenset(range(64)))
        forget()
        return resources.free_memory(), resources.cpu_count()

    yield set_up
    forget()


@linux
def test_the_tightest_ancestor_counts_with_all_its_processes(job):
    files = {
        "slurm/memory.max": 900 * MB,
        "slurm/memory.current": 700 * MB,
        f"{JOB}/memory.max": 300 * MB,
        f"{JOB}/memory.current": 290 * MB,
        f"{JOB}/memory.stat": f"file {50 * MB}\ninactive_file {15 * MB}\nactive_file {5 * MB}",
        f"{JOB}/cpu.max": "250000 100000",
        f"{JOB}/task/memory.max": "max",
        f"{JOB}/task/cpu.max": "max 100000",
        "slurm/job_43/memory.max": 1,
    }
    assert job(f"0::/{JOB}/task", VERSION_2, files) == (30 * MB, 3)
    with pytest.raises(MemoryError, match="M='cholesky' would need"):
        ellipgpu.solve(*ellipgpu.problems.poisson_3d(36), M="cholesky")


@linux
@pytest.mark.parametrize("root", ["/", f"/{JOB}"])
def test_version_1_whole_and_as_a_container_is_shown_it(job, root):
    folder = JOB if root == "/" else "."
    files = {
        f"memory/{folder}/memory.limit_in_bytes": 300 * MB,
        f"memory/{folder}/memory.usage_in_bytes": 290 * MB,
        f"memory/{folder}/memory.stat": f"inactive_file 7\ntotal_inactive_file {20 * MB}",
        f"memory/{folder}/task/memory.limit_in_bytes": 2**63 - 4096,
        f"cpu,cpuacct/{folder}/cpu.cfs_quota_us": 200000,
        f"cpu,cpuacct/{folder}/cpu.cfs_period_us": 100000,
        f"cpu,cpuacct/{folder}/task/cpu.cfs_quota_us": -1,
        f"cpu,cpuacct/{folder}/task/cpu.cfs_period_us": 100000,
    }
    membership = f"4:memory:/{JOB}/task\n3:cpuset:/\n1:cpu,cpuacct:/{JOB}/task\n0::/"
    assert job(membership, VERSION_1, files, root) == (30 * MB, 2)


def test_with_no_cgroups_the_machine_is_the_limit(job):
    memory, cpus = job("", "", {})
    assert memory > 100 * MB and cpus == 64


@linux
@pytest.mark.parametrize("limit", ["AS", "DATA"])
def test_under_ulimit_a_solve_ends(limit):
    python(
        f"""
        import os, resource, signal, numpy as np, psutil, pytest, scipy.sparse as sp, ellipgpu
        L = ellipgpu.problems.poisson_2d(100).A
        A, b = L @ L / L[0, 1] ** 2 + sp.eye_array(10**4) / 1e3, np.ones(10**4)
        ellipgpu.solve(A, b, method="cg", M="jacobi")

        def solve(**settings):
            x = ellipgpu.solve(A, b, **settings).x
            assert np.linalg.norm(b - A @ x) <= 1e-5 * np.linalg.norm(b)

        for spare in (2000, 25, 45, 60):
            if not (child := os.fork()):
                signal.alarm(150)
                used = psutil.Process().memory_info()
                cap = (used.vms if "{limit}" == "AS" else used.data) + spare * 2**20
                resource.setrlimit(resource.RLIMIT_{limit}, (cap, cap))
                assert ellipgpu.arrays.HOST.free_memory() <= spare * 2**20
                solve()
                if spare == 25:
                    with pytest.raises(MemoryError, match="address space"):
                        solve(M="cholesky")
                os._exit(0)
            assert os.waitpid(child, 0)[1] == 0, spare
        """
    )


@linux
def test_openmps_binding_of_the_main_thread_leaves_our_threads_their_cpus():
    pytest.importorskip("torch")
    if len(allowed := os.sched_getaffinity(0)) < 2:
        pytest.skip("needs two CPUs")
    code = f"""
        import os, threading, torch, ellipgpu
        bound = os.sched_getaffinity(0)
        assert bound < {allowed}
        solution = ellipgpu.solve(*ellipgpu.problems.poisson_2d(200), M="jacobi")
        assert "2 threads" in solution.backend and os.sched_getaffinity(0) == bound
        (worker,) = filter(lambda thread: thread.daemon, threading.enumerate())
        assert os.sched_getaffinity(worker.native_id) - bound
    """
    python(code, env={"OMP_PROC_BIND": "true", "OMP_NUM_THREADS": "2"})
