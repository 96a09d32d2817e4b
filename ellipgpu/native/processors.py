"""How many threads to run, and on which CPUs."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress

from .. import resources


def thread_count(neighbours: int = 1) -> int:
    """Follow the environment, within this process's share of the CPUs."""
    count = max(1, resources.cpu_count() // neighbours)
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        setting = os.environ.get(name, "").partition(",")[0].strip()
        if setting.isdecimal() and int(setting) > 0:
            return min(count, int(setting))
    return count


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
        allowed = resources.cpus()
        for thread_id in filter(None, thread_ids):
            os.sched_setaffinity(thread_id, allowed - {cpu} or allowed)
