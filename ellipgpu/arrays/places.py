"""Where an array lives, and how it gets to another library or device."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from types import ModuleType

import array_api_compat as compat
import numpy as np
import scipy.sparse

from .. import resources
from ..forks import cached_property
from .dtypes import Array, Device, DType, HostArray, double, dtype_name, working_dtype
from .frames import entries_of_frame, is_frame

_NUMPY = (np.ndarray, np.generic)


@dataclass(frozen=True)
class Place:
    """An array library and one of its devices."""

    xp: ModuleType
    device: Device
    is_host = False

    def __hash__(self) -> int:
        return hash(self.xp)  # CuPy's devices are not hashable

    @cached_property
    def is_cupy(self) -> bool:
        return bool(self.xp.__name__.endswith("cupy"))

    @cached_property
    def is_torch(self) -> bool:
        return bool(self.xp.__name__.endswith("torch"))

    @cached_property
    def is_jax(self) -> bool:
        return bool(self.xp.__name__.startswith("jax"))

    @property
    def is_torch_cuda(self) -> bool:
        return self.is_torch and self.device.type == "cuda"

    @property
    def on_cpu(self) -> bool:
        return "cpu" in str(self.device).lower()

    @property
    def name(self) -> str:
        return self.xp.__name__.removeprefix("array_api_compat.")

    def current(self) -> AbstractContextManager[object]:
        """Make CuPy's device the current one. Its current stream is left as it is.

        CuPy allocates there, whatever an array-API call is told by `device=`.
        """
        return self.device if self.is_cupy else NOTHING

    def wait(self) -> None:
        """Wait for the work that is queued on a GPU's current stream."""
        if self.is_cupy:
            with self.current():
                sys.modules["cupy"].cuda.get_current_stream().synchronize()
        elif self.is_torch_cuda:
            sys.modules["torch"].cuda.current_stream(self.device).synchronize()

    @contextmanager
    def finishing(self) -> Iterator[None]:
        """Work here, and leave nothing queued: a later call may come on any other stream."""
        try:
            with self.current():
                yield
        finally:
            self.wait()

    def take(self, array: Array, dtype: DType | None = None) -> Array:
        """Bring `array` here. The result may share its memory."""
        if (origin := place_of(array)) != self:
            shared = self._shares(origin)
            array = self._shared(array, origin) if shared else self._from_host(to_host(array))
        with self.current():
            return array if dtype is None else cast(array, dtype)

    def _shares(self, other: "Place") -> bool:
        """Tell whether these are PyTorch and CuPy on one GPU."""
        torch, cupy = (self, other) if self.is_torch else (other, self)
        return torch.is_torch_cuda and cupy.is_cupy and torch.device.index == cupy.device.id

    def _shared(self, array: Array, origin: "Place") -> Array:
        """DLPack has the taker's current stream wait for the giver's."""
        with self.current(), origin.current():
            if self.is_torch:
                return sys.modules["torch"].from_dlpack(array)
            return sys.modules["cupy"].from_dlpack(_plain(array))

    def _from_host(self, array: HostArray) -> Array:
        if not self.is_cupy:
            # PyTorch takes neither read-only arrays nor negative strides.
            dtype = self.nearest(array.dtype) if array.dtype.char in "dD" else None
            return self.xp.asarray(np.require(array, dtype, ["C", "W"]), device=self.device)
        # `asarray` would stage it in pinned memory, and keep that.
        array = np.require(array, requirements="C")
        with self.current():
            there = self.xp.empty(array.shape, dtype=array.dtype)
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
        own = getattr(self.xp, dtype_name(dtype))
        with self.current():
            return self.xp.zeros(shape, dtype=own, device=self.device)

    @property
    def has_double(self) -> bool:
        """JAX has none unless it is switched on, and Apple's GPUs have none at all."""
        if self.is_cupy:
            return True
        if self.is_torch:
            return bool(self.device.type != "mps")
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
                pool = sys.modules["cupy"].get_default_memory_pool()
                free, limit = self.device.mem_info[0] + pool.free_bytes(), pool.get_limit()
                return int(min(free, limit - pool.used_bytes()) if limit else free)
        return resources.free_memory()

    def has_room(self, size: float) -> bool:
        return size <= 2**24 or size <= self.free_memory()

    def require_memory(self, size: float, purpose: str, advice: str = "Use another M") -> None:
        if not self.has_room(size):
            free = self.free_memory()
            raise MemoryError(
                f"{purpose} would need about {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are "
                f"free. {advice}"
            )


class _Host(Place):
    """NumPy, which has one device and every precision. A short solve asks dozens of times."""

    is_host = on_cpu = has_double = True
    is_cupy = is_torch = is_jax = is_torch_cuda = False
    __hash__ = object.__hash__

    def take(self, array: Array, dtype: DType | None = None) -> Array:
        if type(array) is not np.ndarray and place_of(array) is not HOST:
            array = to_host(array)
        return array if dtype is None else array.astype(dtype, copy=False)

    take_exactly = take

    def finishing(self) -> AbstractContextManager[None]:  # type: ignore[override]
        return NOTHING

    def nearest(self, dtype: DType) -> DType:
        return dtype


HOST: Place = _Host(np, "cpu")
NOTHING = nullcontext()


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
    """Return `value` as a plain array of its own library; lists and frames become NumPy's."""
    if type(value) is np.ndarray:
        return value if value.dtype.isnative else value.astype(value.dtype.newbyteorder("="))
    if is_frame(value):
        return as_array(entries_of_frame(value), name)
    if scipy.sparse.issparse(value):
        return value.toarray()
    if is_sparse(value):
        with place_of(value.data).current():
            return value.copy().toarray()  # CuPy would ignore the strides of the caller's arrays
    if isinstance(value, np.ndarray | np.generic):
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries: fill them first")
        return as_array(np.asarray(value), name)
    if not isinstance(value, list | tuple) and compat.is_array_api_obj(value):
        refuse_tracers(value, name)
        if not compat.is_torch_array(value):
            return value
        return value.detach() if str(value.layout) == "torch.strided" else value.detach().to_dense()
    try:
        return as_array(np.asarray(value), name)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None


def refuse_tracers(value: Array, name: str) -> None:
    """A solve looks at its numbers as it goes, so it cannot be traced."""
    if (jax := sys.modules.get("jax")) and isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} is being traced by JAX, but ellipgpu solves eagerly: call it outside jit, "
            "grad and vmap, or through jax.pure_callback"
        )
    if compat.is_torch_array(value):
        torch = sys.modules["torch"]
        transformed = getattr(torch._C, "_are_functorch_transforms_active", bool)()
        dense = value.layout == torch.strided
        if transformed or (
            dense and torch.autograd.forward_ad.unpack_dual(value).tangent is not None
        ):
            raise TypeError(
                f"{name} is under torch.func or forward-mode differentiation, which ellipgpu does "
                "not support: use backward() or torch.autograd.grad"
            )


def _plain(tensor: Array) -> Array:
    """Return a tensor as other libraries can take it, in the same memory if they can."""
    tensor = tensor.detach().resolve_conj().resolve_neg()
    return tensor.float() if dtype_name(tensor.dtype) == "bfloat16" else tensor


def to_host(array: Array) -> HostArray:
    if isinstance(array, np.ndarray):
        return array
    if place_of(array).is_cupy:
        with array.device:  # or the copy would not wait for that device's current stream
            return array.get()
    if compat.is_torch_array(array):
        return _plain(array).numpy(force=True)
    try:
        return np.from_dlpack(array)
    except (BufferError, RuntimeError):
        return np.from_dlpack(array, device="cpu")


def dtype_of(array: Array, name: str = "an array") -> DType:
    """Return the precision in which an array is worked on in its own library."""
    dtype = working_dtype(array.dtype, name)
    return dtype if type(array) is np.ndarray else place_of(array).nearest(dtype)


def host_array(values: list[float]) -> HostArray:
    return np.array(values)


def cast(array: Array, dtype: DType) -> Array:
    """Return `array` as `dtype`, with no copy if it is that already."""
    if type(array) is np.ndarray:
        return array.astype(dtype, copy=False)
    xp = namespace(array)
    return xp.astype(array, getattr(xp, dtype_name(dtype)), copy=False)


def copy(array: Array) -> Array:
    return namespace(array).asarray(array, copy=True)
