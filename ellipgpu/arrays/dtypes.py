"""The four precisions that are worked in, named by NumPy's dtypes whatever the library."""

from functools import cache, lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

#: An array of any library, and one of its devices. The libraries share no types.
Array: TypeAlias = Any
Device: TypeAlias = Any
HostArray: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]

_WORKING = {name: np.dtype(name) for name in ("float32", "float64", "complex64", "complex128")}
DOUBLE = _WORKING["float64"]


@lru_cache(typed=True)  # some libraries' dtypes warn when they are compared with NumPy's
def dtype_name(dtype: object) -> str:
    return str(np.dtype(dtype).name if isinstance(dtype, np.dtype) else dtype).rpartition(".")[2]


@lru_cache(typed=True)
def working_dtype(dtype: object, name: str = "an array") -> DType:
    """Return the precision in which entries of a library's `dtype` are worked on."""
    kind = dtype_name(dtype)
    if kind in _WORKING:
        return _WORKING[kind]
    if kind.startswith(("int", "uint", "bool")):
        return _WORKING["float64"]
    if kind in ("float16", "bfloat16"):
        return _WORKING["float32"]
    raise TypeError(
        f"{name} has dtype {kind}; it must hold real or complex numbers of at most double precision"
    )


@cache
def common_dtype(*dtypes: DType | None) -> DType:
    return np.result_type(*(dtype for dtype in dtypes if dtype is not None))


@cache
def real_dtype(dtype: DType) -> DType:
    return np.finfo(dtype).dtype


@cache
def double(dtype: DType) -> DType:
    return np.promote_types(dtype, np.float64)


@cache
def epsilon(dtype: DType) -> float:
    return float(np.finfo(dtype).eps)
