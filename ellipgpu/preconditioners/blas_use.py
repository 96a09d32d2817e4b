"""What a set-up must see to when it calls BLAS: the library's memory, its threads, and forks."""

import ctypes
import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import NamedTuple

import scipy.linalg  # which loads its BLAS
from threadpoolctl import LibController, ThreadpoolController

from .. import resources
from ..forks import FORKS_WAIT, UNFORKED
from ..native.team import yield_address

#: The address space that OpenBLAS maps for each thread that calls it, and a little more: as SciPy's
#: wheels build it, and by default.
WHEEL_BUFFER, BUFFER = 34 * 2**20, 130 * 2**20


def affordable(callers: int) -> int:
    """Return how many threads may call BLAS. OpenBLAS retries a failed allocation for ever."""
    if (room := resources.address_space()) == sys.maxsize:
        return callers
    buffer = WHEEL_BUFFER if all(map(_is_scipys, _libraries())) else BUFFER
    if room < buffer:
        raise MemoryError(
            f"BLAS would need about {buffer / 1e6:,.0f} MB of address space, and this process's "
            f"limit leaves {max(room, 0) / 1e6:,.0f} MB. Use another M"
        )
    return min(callers, room // buffer)


@contextmanager
def calling_blas(buffers: int = 1) -> Iterator[None]:
    """For calls through SciPy or NumPy, which may each have a library of their own."""
    if affordable(buffers) < buffers:
        raise MemoryError("BLAS has no room in this process's address space. Use another M")
    with FORKS_WAIT:
        yield


@contextmanager
def one_thread_each() -> Iterator[None]:
    """Our threads each call BLAS, whose own would only compete with them, and vary the bits.

    A compiled loop must also call `thread_limiter()` with 1, for the thread that it is run by.
    """
    with FORKS_WAIT, _PROCESS_LIMIT.held(), ExitStack() as restore:
        if own := _thread_setting():
            restore.callback(own.set, own.swap(1))
        yield


def thread_limiter() -> int:
    """Return the address of a C function that limits BLAS for its caller, or else is harmless."""
    own = _thread_setting()
    return (own and ctypes.cast(own.set, ctypes.c_void_p).value) or yield_address()


class _ThreadSetting(NamedTuple):
    set: "ctypes._NamedFuncPointer"
    #: Sets it too, and returns what would put it back.
    swap: Callable[[int], int]


@cache
def _thread_setting() -> _ThreadSetting | None:
    """MKL, and OpenBLAS with OpenMP, keep their number of threads for each calling thread."""
    for library in _libraries():
        if library.internal_api == "mkl":
            # This starts Intel's OpenMP. Started in a worker, which keeps off the caller's CPU, it
            # would confine every thread to that worker's mask.
            library.dynlib.MKL_Get_Max_Threads()
            local = library.dynlib.MKL_Set_Num_Threads_Local
            return _ThreadSetting(local, swap=local)
        if _is_on_openmp(library):
            return _openmp_setting(library.dynlib)
    return None


def _openmp_setting(library: ctypes.CDLL) -> _ThreadSetting:
    def swap(count: int) -> int:
        before = library.omp_get_max_threads()
        library.omp_set_num_threads(count)
        return before

    return _ThreadSetting(library.omp_set_num_threads, swap)


class _ProcessLimit:
    """Other libraries have one setting for the process, so the last of us to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._before: dict[LibController, int] = {}

    @contextmanager
    def held(self) -> Iterator[None]:
        shared = [k for k in _libraries() if k.internal_api != "mkl" and not _is_on_openmp(k)]
        with self._lock:
            if not self._users:
                self._before = {k: count for k in shared if (count := k.num_threads or 1) > 1}
                for library in self._before:
                    _setter(library)(1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                for library, count in () if self._users else self._before.items():
                    if library.num_threads == 1:  # or the caller has chosen another meanwhile
                        _setter(library)(count)


_PROCESS_LIMIT = _ProcessLimit()


@cache
def _setter(library: LibController) -> Callable[[int], object]:
    """From 3.8, threadpoolctl lets only one thread set OpenBLAS's number, and ignores the rest."""
    affixes = itertools.product(("", "scipy_"), ("", "64_", "_64"))
    for name in (f"{prefix}openblas_set_num_threads{suffix}" for prefix, suffix in affixes):
        if library.internal_api == "openblas" and hasattr(library.dynlib, name):
            return getattr(library.dynlib, name)
    return library.set_num_threads


@cache
def _libraries() -> list[LibController]:
    """Return the BLAS in SciPy's wheel or, if it has none, each that is loaded."""
    with UNFORKED:
        loaded = ThreadpoolController().select(user_api="blas").lib_controllers
    return list(filter(_is_scipys, loaded)) or loaded


def _is_scipys(library: LibController) -> bool:
    """It lies in scipy.libs or in scipy/.dylibs."""
    return library.filepath.startswith(os.path.realpath(scipy.__path__[0]))


def _is_on_openmp(library: LibController) -> bool:
    is_openmp = getattr(library, "threading_layer", None) == "openmp"
    is_openblas = library.internal_api == "openblas"
    return is_openblas and is_openmp and hasattr(library.dynlib, "omp_set_num_threads")
