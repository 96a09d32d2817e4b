"""SciPy's BLAS and LAPACK, as compiled loops call them: by address, and each on one thread."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.linalg import cython_blas, cython_lapack
from threadpoolctl import ThreadpoolController

from ...arrays import DType, HostArray

#: Fortran's options.
LOWER, RIGHT, NO, TRANSPOSE, ADJOINT = b"LRNTC"


class Blas(NamedTuple):
    gemm: int
    herk: int
    trsm: int
    potrf: int
    #: Each holds one number of the routines' type.
    zero: HostArray
    one: HostArray
    minus_one: HostArray


@cache
def routines(dtype: DType) -> Blas:
    prefix = {"f": "s", "d": "d", "F": "c", "D": "z"}[dtype.char]
    names = ("gemm", "herk" if dtype.kind == "c" else "syrk", "trsm")
    gemm, herk, trsm = (_address(cython_blas, prefix + name) for name in names)
    potrf = _address(cython_lapack, prefix + "potrf")
    return Blas(gemm, herk, trsm, potrf, *np.array([[0], [1], [-1]], dtype))


def _address(module: ModuleType, routine: str) -> int:
    capsule, api = ctypes.py_object(module.__pyx_capi__[routine]), ctypes.pythonapi
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return int(pointer(("PyCapsule_GetPointer", api))(capsule, name(capsule)))


class _Limit:
    """BLAS has one setting for the process, so the last of our users to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._users, self._restore = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._restore.enter_context(_libraries().limit(limits=1))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._restore.close()

    def after_fork(self) -> None:
        """The users were other threads, which the child does not have."""
        self._lock, self._users = threading.Lock(), 0
        self._restore.close()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


#: Our threads each call BLAS, whose own would only compete with them.
one_thread_each = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_thread_each.after_fork)
