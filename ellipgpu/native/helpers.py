"""Runs Python functions in threads of their own, while the caller waits and can be interrupted.

Python runs signal handlers in the main thread alone, so none is raised inside such a function.
A `ThreadPoolExecutor` takes no work once the main thread has ended, and Ctrl-C waits for it.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

from .. import resources

Item = TypeVar("Item")
Result = TypeVar("Result")


def mapped(function: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """After an error or an interruption, no further item is begun."""
    waiting, results, errors = deque(enumerate(items)), {}, []

    def work() -> None:
        while True:
            try:
                k, item = waiting.popleft()
            except IndexError:
                return
            try:
                results[k] = function(item)
            except BaseException as error:
                errors.append(error)
                waiting.clear()

    try:
        started = [ended for _ in items[:threads] if (ended := _start(work))]
        if not started:
            work()
        for ended in started:
            ended.wait()  # an interrupted `join` would mark the thread as ended
    finally:
        waiting.clear()
    if errors:
        raise errors[0]
    return [results[k] for k in range(len(items))]


def _start(work: Callable[[], None]) -> threading.Event | None:
    """Return None if no thread can start, as at the interpreter's exit."""
    ended, cpus = threading.Event(), resources.cpus()

    def run() -> None:
        try:
            with suppress(AttributeError, OSError):
                os.sched_setaffinity(0, cpus)  # OpenMP may have bound the caller to one
            work()
        finally:
            ended.set()

    try:
        threading.Thread(target=run, daemon=False).start()
    except RuntimeError:
        return None
    return ended
