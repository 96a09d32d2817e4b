"""Products, inner products, norms and extremes, at the arrays' own precision.

PyTorch's autocast and TF32, and JAX on a GPU or TPU, narrow whatever is a matrix product.
"""

import math
import sys
from collections.abc import Callable

import array_api_compat as compat
import numpy as np
from scipy.linalg.blas import ddot

from .dtypes import DOUBLE, Array, HostArray, working_dtype
from .places import namespace, to_host

#: Up to this length, the cost of a call to NumPy counts, and BLAS starts no threads.
SHORT = 8192


def dot(u: Array, v: Array) -> Array:
    """Return uᴴv as an array with no dimensions."""
    if compat.is_torch_array(u):
        return u.vdot(v)
    if compat.is_jax_array(u):
        return namespace(u).vdot(u, v, precision="highest")
    return namespace(u).vecdot(u, v)


def matvec(A: Array, v: Array) -> Array:
    if type(v) is np.ndarray:
        return A @ v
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


def with_row(table: Array, i: int, row: Array) -> Array:
    """Return the table with its row i replaced: in place, if the library allows that."""
    if compat.is_jax_array(table):
        return table.at[i, :].set(row)
    table[i, :] = row
    return table


def ldexp(value: Array, exponent: int) -> Array:
    """Multiply an array or a float by 2**exponent, exactly unless it leaves the range."""
    while exponent:
        step = max(-100, min(100, exponent))  # each factor must fit in float32
        value = value * 2.0**step
        exponent -= step
    return value


def extremes(array: Array) -> tuple[float, float]:
    """Return the least and the greatest of some real entries. If one is NaN, so are both."""
    if isinstance(array, np.ndarray) and array.size <= 8 * SHORT:
        return array.item(array.argmin()), array.item(array.argmax())  # the quickest calls
    xp = namespace(array)
    least, greatest = to_host(xp.stack([xp.min(array), xp.max(array)])).tolist()
    return least, greatest


def peak(array: Array) -> float:
    """Return the largest magnitude of an entry: NaN if there is one, 0 if there are no entries."""
    if 0 in array.shape:
        return 0.0
    xp = namespace(array)
    if xp is np and array.dtype.kind == "f":
        lowest, highest = extremes(array)  # with no temporary
        return max(highest, -lowest)
    return float(xp.max(xp.abs(array)))


def least(array: Array) -> float:
    return math.inf if 0 in array.shape else extremes(array)[0]


def inner(u: Array, v: Array) -> float:
    """Return the real part of uᴴv."""
    if isinstance(u, np.ndarray):
        if len(u) <= SHORT:
            if u.size and u.dtype == v.dtype == DOUBLE:
                return ddot(u, v)  # with a third of NumPy's overhead
            return float(np.vdot(u, v).real if u.dtype.kind == "c" else u.dot(v).real)
        # On a whole long vector, BLAS would leave its threads spinning beside the fused kernels'.
        whole = len(u) // SHORT * SHORT
        pieces = np.vecdot(u[:whole].reshape(-1, SHORT), v[:whole].reshape(-1, SHORT))
        return float(sum(pieces.tolist(), np.vdot(u[whole:], v[whole:]).item()).real)
    xp = namespace(u)
    total = dot(u, v)
    return float(xp.real(total) if working_dtype(total.dtype).kind == "c" else total)


def inners(*pairs: tuple[Array, Array]) -> list[float]:
    """Return several, and wait for a device only once."""
    xp = namespace(pairs[0][0])
    if xp is np:
        return [inner(u, v) for u, v in pairs]
    return list(to_host(xp.stack([dot(u, v) for u, v in pairs])).real.tolist())


def column_inners(*pairs: tuple[Array, Array]) -> HostArray:
    """Return for each pair of blocks a row: the real parts of their columns' inner products."""
    xp = namespace(pairs[0][0])
    if xp is np:
        return np.array([np.einsum("ij,ij->j", u.conj(), v).real for u, v in pairs], float)
    is_complex = working_dtype(pairs[0][0].dtype).kind == "c"
    sums = [xp.sum((xp.conj(u) if is_complex else u) * v, axis=0) for u, v in pairs]
    return to_host(xp.stack(sums)).real.astype(float)


def column_sums(block: Array) -> HostArray:
    xp = namespace(block)
    return np.einsum("ij->j", block) if xp is np else to_host(xp.sum(block, axis=0))


def norm(
    v: Array,
    square: float | None = None,
    inner: Callable[[Array, Array], float] = inner,
    peak: Callable[[Array], float] = peak,
) -> float:
    """Return ‖v‖₂, also where the squares overflow or underflow."""
    square = inner(v, v) if square is None else square
    if 1e-30 < square < 1e30:
        return math.sqrt(square)
    largest = peak(v)
    if largest == 0 or not math.isfinite(largest):
        return largest
    exponent = math.frexp(largest)[1]
    v = ldexp(v, -exponent)
    return ldexp(math.sqrt(inner(v, v)), exponent)


def require_finite(array: Array, name: str) -> None:
    """Refuse NaN and inf, naming the first one."""
    xp = namespace(array)
    if xp is np and array.dtype.kind == "f" and math.isfinite(peak(array)):
        return
    if not bool(xp.all(xp.isfinite(array))):
        host = to_host(array)
        where = tuple(np.argwhere(~np.isfinite(host))[0])
        raise ValueError(f"{name} is not finite: {name}{[*map(int, where)]} is {host[where]}")
