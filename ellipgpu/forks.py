"""Locks that a forked child cannot inherit from a thread that it does not have.

Either the fork waits until no other thread holds the lock, or the child gets a new one.
"""

import os
import sys
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING


def in_each_child(function: Callable[[], object]) -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=function)


#: A fork waits for this lock. It guards imports and the compiler, which have locks of their own.
UNFORKED = threading.RLock()


class _Delay:
    """A fork waits until no other thread is inside. Any number of threads may be."""

    def __init__(self) -> None:
        self._lock = threading.RLock()  # quicker to enter than its condition
        self._changed = threading.Condition(self._lock)
        self._inside: list[int] = []
        self._forks = 0

    def __enter__(self) -> None:
        thread = threading.get_ident()
        with self._lock:
            while self._forks and thread not in self._inside:
                self._changed.wait()
            self._inside.append(thread)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside.remove(threading.get_ident())
            if self._forks:
                self._changed.notify_all()

    def before_fork(self) -> None:
        with self._changed:
            self._forks += 1
            self._changed.wait_for(lambda: set(self._inside) <= {threading.get_ident()})

    def in_parent(self) -> None:
        with self._changed:
            self._forks -= 1
            self._changed.notify_all()

    def in_child(self) -> None:
        self._lock = threading.RLock()
        self._changed, self._forks = threading.Condition(self._lock), 0


#: For calls of BLAS that let go of the GIL. OpenBLAS takes locks in them, and ends its threads at
#: a fork.
FORKS_WAIT = _Delay()


class Turns:
    """Holds a lock that each child gets anew."""

    #: The forks that lie between the first process and this one.
    generation = 0

    def __init__(self) -> None:
        self._locks = {Turns.generation: threading.RLock()}

    @property
    def lock(self) -> "threading.RLock":
        locks, generation = self._locks, Turns.generation
        return locks.get(generation) or locks.setdefault(generation, threading.RLock())


def _count_fork() -> None:
    Turns.generation += 1


in_each_child(_count_fork)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=UNFORKED.acquire, after_in_parent=UNFORKED.release, after_in_child=UNFORKED.release
    )
    # The last to be registered is the first to run. A thread that is inside may need the compiler.
    os.register_at_fork(
        before=FORKS_WAIT.before_fork,
        after_in_parent=FORKS_WAIT.in_parent,
        after_in_child=FORKS_WAIT.in_child,
    )

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property as cached_property  # noqa: TID251
else:

    class cached_property:
        """Python 3.11's own holds one lock for all instances while it computes a value."""

        def __init__(self, compute):
            self._compute, self.__doc__ = compute, compute.__doc__

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            return vars(instance).setdefault(self._compute.__name__, self._compute(instance))
