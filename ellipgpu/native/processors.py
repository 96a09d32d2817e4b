"""The CPUs that this process may use, and which of them its threads are on."""

import ctypes
import math
import os
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path


def thread_count(neighbours: int = 1) -> int:
    """Follow the environment, within this process's share of the CPUs."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = max(1, min(allowed or 1, _quota()) // neighbours)
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        setting = os.environ.get(name, "").partition(",")[0].strip()
        if setting.isdecimal() and int(setting) > 0:
            return min(count, int(setting))
    return count


@cache
def _quota(root: Path = Path("/sys/fs/cgroup")) -> int:
    """Return the CPUs' worth of time that a container allows."""
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((root / f).read_text() for f in files).split())
            if quota > 0:
                return math.ceil(quota / period)
    return sys.maxsize


def _cpu_finder() -> Callable[[], int | None]:
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            return ctypes.PyDLL(None).sched_getcpu
    return lambda: None


#: Returns the calling thread's CPU, or None where that cannot be told.
current = _cpu_finder()


def keep_off(cpu: int | None, thread_ids: Iterable[int | None]) -> None:
    """Confine these threads to the calling thread's other CPUs.

    Linux often wakes a thread on its waker's CPU, and leaves it there for longer than a short
    solve takes. The two would only take turns.
    """
    if cpu is None:
        return
    with suppress(OSError):  # a sandbox may forbid it
        allowed = os.sched_getaffinity(0)
        for thread_id in filter(None, thread_ids):
            os.sched_setaffinity(thread_id, allowed - {cpu} or allowed)
