"""Arithmetic at the arrays' own precision.

PyTorch's autocast and TF32, and JAX on a GPU or TPU, narrow whatever is a matrix product.
"""

import sys

import array_api_compat as compat

from .dtypes import Array
from .places import namespace


def dot(u: Array, v: Array) -> Array:
    """Return uᴴv as an array with no dimensions."""
    if compat.is_torch_array(u):
        return u.vdot(v)
    if compat.is_jax_array(u):
        return namespace(u).vdot(u, v, precision="highest")
    return namespace(u).vecdot(u, v)


def matvec(A: Array, v: Array) -> Array:
    if compat.is_torch_array(v):
        torch = sys.modules["torch"]
        with torch.autocast(v.device.type, enabled=False):
            return torch.mv(A, v) if v.ndim == 1 else torch.mm(A, v)
    if compat.is_jax_array(v):
        return namespace(v).matmul(A, v, precision="highest")
    return A @ v


def plus_multiple(u: Array, number: float, v: Array) -> Array:
    """Return u + number·v as a new array. There may be a number for each column."""
    if not isinstance(number, float | int):
        return u + number * v
    if compat.is_torch_array(u):
        return u.add(v, alpha=number)  # in one pass
    return u + v if number == 1 else u - v if number == -1 else u + number * v


def ldexp(value: Array, exponent: int) -> Array:
    """Multiply an array or a float by 2**exponent, exactly unless it leaves the range."""
    while exponent:
        step = max(-100, min(100, exponent))  # each factor must fit in float32
        value = value * 2.0**step
        exponent -= step
    return value
