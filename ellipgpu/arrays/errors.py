"""The libraries' own warnings and errors."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TypeVar

import numpy as np

T = TypeVar("T")
Result = TypeVar("Result")


def silenced() -> AbstractContextManager[object]:
    """Silence NumPy's floating-point warnings: we look at what comes out instead."""
    return np.errstate(all="ignore")


def as_called(function: Callable[[T], Result]) -> Callable[[T], Result]:
    """Wrap the caller's code. Solves silence NumPy's floating-point warnings, but not for it."""
    return np.errstate(**np.geterr())(lambda argument: function(argument))


def is_out_of_gpu_memory(error: BaseException) -> bool:
    """CuPy's pool raises a MemoryError of its own. cuBLAS, cuSPARSE and the driver do not."""
    if isinstance(error, MemoryError):
        return type(error).__name__ == "OutOfMemoryError"
    signs = ["_ALLOC_FAILED", "CUSPARSE_STATUS_INSUFFICIENT_RESOURCES"]
    signs += ["cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY"]
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or is_out_of_gpu_memory(error)
