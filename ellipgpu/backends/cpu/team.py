"""The threads that run sweeps.

Numba's own pools abort the process when they are entered from two threads, or after a fork. Here
a job is a list of tasks that any thread may claim. The caller claims them too, so a job ends even
if no worker turns up, and since sums belong to tasks, not threads, with the same bits.
"""

import ctypes
import math
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from . import layout, native

#: Turns for which an idle worker looks for the next job before it sleeps: about 0.2 ms.
PATIENCE = 400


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


def shared_out(threads: int, count: int, name: str, *arguments: Any) -> list[int]:
    """Run the loop `name` over range(count), a share to each thread."""
    threads = threads if count > 2**13 else 1
    cuts = [count * k // threads for k in range(threads + 1)]
    first, *rest = (native.loop(name, *arguments, *cuts[k : k + 2]) for k in range(threads))
    if not rest:
        return [first()]
    with ThreadPoolExecutor(threads) as pool:
        others = [pool.submit(share) for share in rest]
        return [first(), *(future.result() for future in others)]


def _mailbox() -> Any:
    mailbox = layout.zeros(layout.MAILBOX_WORDS, np.int64)
    mailbox[layout.YIELD] = _yield_address()
    return mailbox


@cache
def _yield_address() -> int | None:
    if sys.platform == "win32":
        return ctypes.cast(ctypes.windll.kernel32.SwitchToThread, ctypes.c_void_p).value
    return ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value


class _Workers:
    def __init__(self) -> None:
        self.mailbox = _mailbox()
        self.busy = threading.Lock()
        self._alarms: list[threading.Lock] = []

    def wake(self, count: int) -> None:
        while len(self._alarms) < count:
            self._alarms.append(alarm := threading.Lock())
            serve = native.loop("serve", self.mailbox, PATIENCE)
            with suppress(RuntimeError):  # if no thread can start, the caller does the work
                threading.Thread(target=_work, args=(alarm, serve), daemon=True).start()
        for alarm in self._alarms[:count]:
            if alarm.locked():
                alarm.release()


def _work(alarm: threading.Lock, serve: Callable[[], int]) -> None:
    while alarm.acquire():
        serve()


_workers = cache(_Workers)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_workers.cache_clear)


class Job:
    """A table of tasks, ready to be run again and again by `threads` threads."""

    def __init__(self, tasks: Any, threads: int) -> None:
        def lead(mailbox: Any) -> Callable[[], int]:
            return native.loop("lead", mailbox, tasks.ctypes.data, len(tasks))

        self._helpers = threads - 1
        self._alone = lead(_mailbox())
        self._together = cache(lambda workers: lead(workers.mailbox))

    def __call__(self) -> None:
        workers = _workers()
        if not self._helpers or workers.busy.locked():
            self._alone()  # the job is small, or another solve has the workers
            return
        with workers.busy:
            lead = self._together(workers)
            workers.wake(self._helpers)
            lead()
