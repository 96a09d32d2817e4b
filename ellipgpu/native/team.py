"""The threads that run kernels.

Numba's own pools abort the process when they are entered from two threads, or after a fork. Here
a job is a list of tasks that any thread may claim. The caller claims them too, so a job ends even
if no worker turns up, and since results belong to tasks, not threads, with the same bits.
"""

import ctypes
import sys
import threading
from array import array
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..forks import in_each_child
from . import processors, tasks
from .kernels import Argument, BoundLoop, Loop, Words, start_of

#: Turns for which an idle worker looks for the next job before it sleeps: about 0.2 ms.
PATIENCE = 400
#: A loop of no more rows than this is not worth a second thread.
SHORT = 2**13


def shared_out(
    threads: int, count: int, loop: Loop, *arguments: Argument, size: int = 1
) -> list[int]:
    """Run ``loop(*arguments, first, end)`` over range(count), a share to each thread.

    Each turn takes `size` rows.
    """
    whole = loop.bind(*arguments, 0, count)
    if threads == 1 or count * size <= SHORT:
        return [whole()]
    cuts = [count * k // threads for k in range(threads + 1)]
    return side_by_side([whole.ending_in(first, end) for first, end in pairwise(cuts)])


def side_by_side(loops: Sequence[BoundLoop]) -> list[int]:
    """Run the loops at the same time, and return their results."""
    if len(loops) == 1:
        return [loops[0]()]
    calls = array("q")
    for loop in loops:
        calls.extend((loop.kernel, start_of(loop.table), 0, 0, 0))
    Job(calls, [[1] * len(loops)], len(loops))(frame=0)
    return [loop.table[0] for loop in loops]


class Job:
    """Phases that follow one another, ready to be run again and again, by any thread.

    A phase is a list of tasks that may run at the same time, and a task is a run of `calls`.
    `phases` gives each task's length.
    """

    def __init__(self, calls: Words, phases: list[list[int]], threads: int) -> None:
        self._calls, self._tasks = calls, array("q")  # the tasks hold bare addresses
        address, count = start_of(calls), 0
        for phase in phases:
            for length in phase:
                self._tasks.extend((address, length, count))
                address += length * calls.itemsize * tasks.CALL_WORDS
            count += len(phase)
        self._posting = (start_of(self._tasks), count)
        self._helpers = min(threads, max(map(len, phases))) - 1
        _workers()  # a compiler must fail now, if at all

    def __call__(self, frame: int) -> None:
        workers = _workers()
        if not self._helpers or workers.busy.locked():  # the job is small, or another has them
            self._post(workers.private.lead, frame)
            return
        with workers.busy:
            workers.wake(self._helpers)
            self._post(workers.lead, frame)

    def _post(self, lead: BoundLoop, frame: int) -> None:
        lead.table[-3], lead.table[-2], lead.table[-1] = *self._posting, frame
        lead()


class _Private(threading.local):
    """For each thread, a mailbox that no worker watches."""

    def __init__(self) -> None:
        self.lead = tasks.lead.bind(_mailbox(), 0, 0, 0)


class _Workers:
    def __init__(self) -> None:
        self._mailbox = _mailbox()
        self.lead = tasks.lead.bind(self._mailbox, 0, 0, 0)
        self.busy, self.private = threading.Lock(), _Private()
        self._alarms: list[threading.Lock] = []
        self._thread_ids: list[int | None] = []
        self._avoided: int | None = None

    def wake(self, count: int) -> None:
        while len(self._alarms) < count:
            serve = tasks.serve.bind(self._mailbox, PATIENCE)
            self._alarms.append(alarm := threading.Lock())
            with suppress(RuntimeError):  # if no thread can start, the caller does the work
                thread = threading.Thread(target=_work, args=(alarm, serve), daemon=True)
                thread.start()
                self._thread_ids.append(thread.native_id)
                self._avoided = None
        if (cpu := processors.current()) != self._avoided:
            processors.keep_off(cpu, self._thread_ids)
            self._avoided = cpu
        for alarm in self._alarms[:count]:
            if alarm.locked():
                alarm.release()


def _work(alarm: threading.Lock, serve: Callable[[], int]) -> None:
    while alarm.acquire():
        serve()


_workers = cache(_Workers)
in_each_child(_workers.cache_clear)


def _mailbox() -> NDArray[np.int64]:
    mailbox = np.zeros(tasks.MAILBOX_WORDS, np.int64)
    mailbox[tasks.YIELD] = yield_address()
    return mailbox


@cache
def yield_address() -> int:
    if sys.platform == "win32":
        return ctypes.cast(ctypes.windll.kernel32.SwitchToThread, ctypes.c_void_p).value or 0
    return ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value or 0
