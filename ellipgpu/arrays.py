"""Arrays of any array-API library: their precision, where they live, and their norms."""

import math
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import array_api_compat as compat
import numpy as np
import psutil
import scipy.sparse
from numpy.typing import NDArray

T = TypeVar("T")
Result = TypeVar("Result")

#: An array of any library, and one of its devices. The libraries share no types.
Array: TypeAlias = Any
Device: TypeAlias = Any
HostArray: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]

_WORKING = {name: np.dtype(name) for name in ("float32", "float64", "complex64", "complex128")}
_NUMPY = (np.ndarray, np.generic)
#: Up to this length, the cost of a call to NumPy counts, and BLAS starts no threads.
SHORT = 8192


@dataclass(frozen=True)
class Place:
    """An array library and one of its devices."""

    xp: ModuleType
    device: Device

    def __hash__(self) -> int:
        return hash((self.xp, str(self.device)))  # CuPy's devices are not hashable

    @cached_property
    def is_host(self) -> bool:
        return self.xp is np

    @cached_property
    def is_cupy(self) -> bool:
        return bool(self.xp.__name__.endswith("cupy"))

    @property
    def on_cpu(self) -> bool:
        return self.is_host or "cpu" in str(self.device).lower()

    @property
    def name(self) -> str:
        return self.xp.__name__.removeprefix("array_api_compat.")

    def current(self) -> AbstractContextManager[object]:
        """Make CuPy's device the current one. Its current stream is left as it is."""
        return self.device if self.is_cupy else NOTHING

    def take(self, array: Array, dtype: DType | None = None) -> Array:
        """Bring `array` here. The result may share its memory."""
        if self.is_host and type(array) is np.ndarray:
            return array if dtype is None else array.astype(dtype, copy=False)
        if place_of(array) != self:
            array = self._from_host(to_host(array))
        with self.current():
            return array if dtype is None else cast(array, dtype)

    def _from_host(self, array: HostArray) -> Array:
        if self.is_host:
            return array
        if not self.is_cupy:
            # PyTorch takes neither read-only arrays nor negative strides.
            return self.xp.asarray(np.require(array, None, ["C", "W"]), device=self.device)
        # `asarray` would stage it in pinned memory, and keep that.
        array = np.require(array, array.dtype.newbyteorder("="), "C")
        there = self.xp.empty(array.shape, dtype=array.dtype, device=self.device)
        with self.current():
            there.set(array)
        return there

    def take_exactly(self, array: Array, dtype: DType) -> Array:
        """Like `take`. But CuPy's cast would take float32's denormals for zero."""
        if not (self.is_cupy and working_dtype(array.dtype).char in "fF" and dtype.char in "dD"):
            return self.take(array, dtype)
        cupy, array = sys.modules["cupy"], self.take(array, working_dtype(array.dtype))
        reals = cupy.ascontiguousarray(array).view(np.float32)
        bits = reals.view(np.int32)
        denormal = (bits & 0x7FFFFF).astype(float) * 2.0**-149
        denormal = cupy.where(bits < 0, -denormal, denormal)
        wide = cupy.where((bits & 0x7F800000) == 0, denormal, reals.astype(float))
        return cast(wide.view(double(array.dtype)), dtype)

    def zeros(self, shape: int | tuple[int, ...], dtype: DType) -> Array:
        return self.xp.zeros(shape, dtype=getattr(self.xp, _name(dtype)), device=self.device)

    @property
    def has_double(self) -> bool:
        """JAX has none unless it is switched on, and Apple's GPUs have none at all."""
        if self.is_host or self.is_cupy:
            return True
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=self.device)

    def nearest(self, dtype: DType) -> DType:
        """Return `dtype`, or its single precision if that is all that there is here."""
        return dtype if self.has_double else np.dtype("F" if dtype.kind == "c" else "f")

    def wide(self, dtype: DType) -> DType:
        """Return `dtype` in double precision, if there is that here."""
        return self.nearest(double(dtype))

    def free_memory(self) -> int:
        """Return the bytes that can still be allocated: on the host, unless this is CuPy."""
        if self.is_cupy:
            with self.current():
                idle = sys.modules["cupy"].get_default_memory_pool().free_bytes()
            return int(self.device.mem_info[0] + idle)
        free: int = psutil.virtual_memory().available
        for limit in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's
            with suppress(OSError, ValueError):
                allowed = int(Path("/sys/fs/cgroup", limit).read_text())
                free = min(free, allowed - psutil.Process().memory_info().rss)
        return free

    def require_memory(self, size: float, purpose: str) -> None:
        if size > 2**26 and size > (free := self.free_memory()):
            raise MemoryError(
                f"{purpose} would need about {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are "
                "free. Use another M"
            )


HOST = Place(np, "cpu")
NOTHING = nullcontext()


@lru_cache(typed=True)  # some libraries' dtypes warn when they are compared with NumPy's
def _name(dtype: object) -> str:
    return str(np.dtype(dtype).name if isinstance(dtype, np.dtype) else dtype).rpartition(".")[2]


def namespace(array: Array) -> ModuleType:
    return np if isinstance(array, _NUMPY) else compat.array_namespace(array)


def place_of(array: Array) -> Place:
    if isinstance(array, _NUMPY):
        return HOST
    return Place(namespace(array), compat.device(array))


def is_sparse(value: object) -> bool:
    """Tell whether `value` is a sparse matrix of SciPy or CuPy."""
    cupy_sparse = sys.modules.get("cupyx.scipy.sparse")
    return scipy.sparse.issparse(value) or bool(cupy_sparse and cupy_sparse.issparse(value))


def as_array(value: Array, name: str) -> Array:
    """Return `value` as a plain array of its own library; lists become NumPy's."""
    if type(value) is np.ndarray:
        return value
    if is_sparse(value):
        return value.toarray()
    if isinstance(value, np.ndarray | np.generic):
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries: fill them first")
        return np.asarray(value)
    if not isinstance(value, list | tuple) and compat.is_array_api_obj(value):
        return value.detach() if compat.is_torch_array(value) else value
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None


def to_host(array: Array) -> HostArray:
    if isinstance(array, np.ndarray):
        return array
    if place_of(array).is_cupy:
        return array.get()
    if compat.is_torch_array(array):
        return array.numpy(force=True)
    try:
        return np.from_dlpack(array)
    except (BufferError, RuntimeError):
        return np.from_dlpack(array, device="cpu")


def working_dtype(dtype: object, name: str = "an array") -> DType:
    """Return the precision in which entries of a library's `dtype` are worked on."""
    kind = _name(dtype)
    if kind in _WORKING:
        return _WORKING[kind]
    if kind.startswith(("int", "uint", "bool")):
        return _WORKING["float64"]
    if kind in ("float16", "bfloat16"):
        return _WORKING["float32"]
    raise TypeError(
        f"{name} has dtype {kind}; it must hold real or complex numbers of at most double precision"
    )


def dtype_of(array: Array, name: str = "an array") -> DType:
    """Return the precision in which an array is worked on in its own library."""
    return place_of(array).nearest(working_dtype(array.dtype, name))


@cache
def common_dtype(*dtypes: DType | None) -> DType:
    return np.result_type(*(dtype for dtype in dtypes if dtype is not None))


def as_called(function: Callable[[T], Result]) -> Callable[[T], Result]:
    """Wrap the caller's code. Solves silence NumPy's floating-point warnings, but not for it."""
    return np.errstate(**np.geterr())(lambda argument: function(argument))


def is_out_of_gpu_memory(error: BaseException) -> bool:
    """CuPy's pool raises a MemoryError of its own. cuBLAS, cuSPARSE and the driver do not."""
    if isinstance(error, MemoryError):
        return type(error).__name__ == "OutOfMemoryError"
    signs = ("_ALLOC_FAILED", "cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY")
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or is_out_of_gpu_memory(error)


def silenced() -> AbstractContextManager[object]:
    """Silence NumPy's floating-point warnings: we look at what comes out instead."""
    return np.errstate(all="ignore")


def host_array(values: list[float]) -> HostArray:
    return np.array(values)


@cache
def real_dtype(dtype: DType) -> DType:
    return np.finfo(dtype).dtype


@cache
def double(dtype: DType) -> DType:
    return np.promote_types(dtype, np.float64)


@cache
def epsilon(dtype: DType) -> float:
    return float(np.finfo(dtype).eps)


def cast(array: Array, dtype: DType) -> Array:
    """Return `array` as `dtype`, with no copy if it is that already."""
    if type(array) is np.ndarray:
        return array.astype(dtype, copy=False)
    xp = namespace(array)
    return xp.astype(array, getattr(xp, _name(dtype)), copy=False)


def copy(array: Array) -> Array:
    return namespace(array).asarray(array, copy=True)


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


def ldexp(value: Array, exponent: int) -> Array:
    """Multiply an array or a float by 2**exponent, exactly unless it leaves the range."""
    while exponent:
        step = max(-100, min(100, exponent))  # each factor must fit in float32
        value = value * 2.0**step
        exponent -= step
    return value


def inner(u: Array, v: Array) -> float:
    """Return the real part of uᴴv."""
    if isinstance(u, np.ndarray):
        if len(u) <= SHORT:
            return float(np.vdot(u, v).real if u.dtype.kind == "c" else u.dot(v).real)
        # On a whole long vector, BLAS would leave its threads spinning beside the fused kernels'.
        whole = len(u) // SHORT * SHORT
        pieces = np.vecdot(u[:whole].reshape(-1, SHORT), v[:whole].reshape(-1, SHORT))
        return float(sum(pieces.tolist(), np.vdot(u[whole:], v[whole:]).item()).real)
    xp = namespace(u)
    total = xp.vecdot(u, v)
    return float(xp.real(total) if working_dtype(total.dtype).kind == "c" else total)


def inners(*pairs: tuple[Array, Array]) -> list[float]:
    """Return several, and wait for a device only once."""
    xp = namespace(pairs[0][0])
    if xp is np:
        return [inner(u, v) for u, v in pairs]
    return list(to_host(xp.stack([xp.vecdot(u, v) for u, v in pairs])).real.tolist())


def norm(
    v: Array,
    inner: Callable[[Array, Array], float] = inner,
    peak: Callable[[Array], float] = peak,
    square: float | None = None,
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
