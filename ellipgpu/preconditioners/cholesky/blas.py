"""SciPy's BLAS and LAPACK, as compiled loops call them: by address."""

import ctypes
from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from ...arrays import DType, HostArray
from ..blas_use import thread_limiter

#: Fortran's options.
LOWER, RIGHT, NO, TRANSPOSE, ADJOINT = b"LRNTC"


class BlasAddresses(NamedTuple):
    gemm: int
    herk: int
    trsm: int
    potrf: int
    #: A loop calls this with 1 before the others: see `one_thread_each`.
    limit_threads: int
    #: Each holds one number of the routines' type.
    zero: HostArray
    one: HostArray
    minus_one: HostArray


@cache
def routines(dtype: DType) -> BlasAddresses:
    prefix = {"f": "s", "d": "d", "F": "c", "D": "z"}[dtype.char]
    names = ("gemm", "herk" if dtype.kind == "c" else "syrk", "trsm")
    gemm, herk, trsm = (_address(cython_blas, prefix + name) for name in names)
    potrf = _address(cython_lapack, prefix + "potrf")
    return BlasAddresses(
        gemm, herk, trsm, potrf, thread_limiter(), *np.array([[0], [1], [-1]], dtype)
    )


def _address(module: ModuleType, routine: str) -> int:
    capsule, api = ctypes.py_object(module.__pyx_capi__[routine]), ctypes.pythonapi
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return int(pointer(("PyCapsule_GetPointer", api))(capsule, name(capsule)))
