"""The threads that run kernels.

Numba's own pools abort the process when they are entered from two threads, or after a fork. Here
a job is a list of tasks that any thread may claim. The caller claims them too, so a job ends even
if no worker turns up, and since results belong to tasks, not threads, with the same bits.
"""

import ctypes
import math
import os
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from . import tasks
from .kernels import Argument, BoundLoop, Loop, address_of

#: Turns for which an idle worker looks for the next job before it sleeps: about 0.2 ms.
PATIENCE = 400
#: A loop of no more rows than this is not worth a second thread.
SHORT = 2**13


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


def shared_out(
    threads: int, count: int, loop: Loop, *arguments: Argument, size: int = 1
) -> list[int]:
    """Run ``loop(*arguments, first, end)`` over range(count), a share to each thread.

    Each turn takes `size` rows.
    """
    shares = threads if count * size > SHORT else 1
    cuts = [count * k // shares for k in range(shares + 1)]
    return side_by_side([loop.bind(*arguments, first, end) for first, end in pairwise(cuts)])


def side_by_side(loops: Sequence[BoundLoop]) -> list[int]:
    """Run the loops at the same time, and return their results."""
    if len(loops) == 1:
        return [loops[0]()]
    calls = np.array([(loop.address, loop.table_address, 0, 0, 0) for loop in loops], np.int64)
    Job(calls, [[1] * len(loops)], len(loops))()
    return [loop.result for loop in loops]


class Job:
    """Phases that follow one another, ready to be run again and again.

    A phase is a list of tasks that may run at the same time, and a task is a run of `calls`.
    `phases` gives each task's length.
    """

    def __init__(self, calls: NDArray[np.int64], phases: list[list[int]], threads: int) -> None:
        self._calls = calls  # the table below holds bare addresses
        records: list[tuple[int, int, int]] = []
        address = address_of(calls)
        for phase in phases:
            after = len(records)
            for length in phase:
                records.append((address, length, after))
                address += length * calls.itemsize * tasks.CALL_WORDS
        self._table = np.array(records, np.int64)
        self._helpers = min(threads, max(map(len, phases))) - 1
        #: The loop that leads the job, with each process's workers, or with none.
        self._leads: dict[_Workers | None, BoundLoop] = {}
        self._lead(_workers() if self._helpers else None)  # a compiler must fail now, if at all

    def _lead(self, workers: "_Workers | None") -> BoundLoop:
        if workers not in self._leads:
            mailbox = workers.mailbox if workers else _mailbox()
            table = (address_of(self._table), len(self._table))
            self._leads[workers] = tasks.lead.bind(mailbox, *table)
        return self._leads[workers]

    def __call__(self) -> None:
        workers = _workers()
        if not self._helpers or workers.busy.locked():
            self._lead(None)()  # the job is small, or another has the workers
            return
        with workers.busy:
            lead = self._lead(workers)
            workers.wake(self._helpers)
            lead()


class _Workers:
    def __init__(self) -> None:
        self.mailbox = _mailbox()
        self.busy = threading.Lock()
        self._alarms: list[threading.Lock] = []

    def wake(self, count: int) -> None:
        while len(self._alarms) < count:
            serve = tasks.serve.bind(self.mailbox, PATIENCE)
            self._alarms.append(alarm := threading.Lock())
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


def _mailbox() -> NDArray[np.int64]:
    mailbox = np.zeros(tasks.MAILBOX_WORDS, np.int64)
    mailbox[tasks.YIELD] = _yield_address()
    return mailbox


@cache
def _yield_address() -> int:
    if sys.platform == "win32":
        return ctypes.cast(ctypes.windll.kernel32.SwitchToThread, ctypes.c_void_p).value or 0
    return ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value or 0
