"""A stand-in for a GPU, behind CuPy's names.

It runs the product's kernels on the emulator, refuses implicit transfers, flushes denormals, and
counts launches, bytes, transfers, allocations and contexts. Every name, and every call whose
signature can be read, is first held against the installed CuPy, so it cannot invent an API.
"""

import copy
import inspect
import operator
import re
import sys
import types
import weakref
from collections import Counter
from contextlib import contextmanager
from unittest import mock

import array_api_compat
import array_api_compat.cupy as real_compat
import array_api_compat.numpy as host_compat
import cupy as real_cupy
import cupyx
import cupyx.scipy.sparse as real_sparse
import numpy as np
import scipy.sparse

from ellipgpu.arrays import gpus
from ellipgpu.backends.cuda import kernels

from . import emulator


class Machine:
    """The state of the pretended GPUs."""

    def __init__(self):
        self.counts = Counter()
        self.compiled = {}  # source: options
        self.launched = Counter()  # by name
        self.held = Counter()  # bytes: "now", at the "peak", and "idle" in the pool
        self.contexts, self.full = set(), set()  # devices that are in use, and that have no room
        self.pinned = []
        self.devices, self.current = 2, [0]
        self.memory = 2**34  # the largest allocation that succeeds
        self.reverse = False  # the order in which threads and blocks run
        self.tamper = lambda source: source

    def touch(self, device):
        if device in self.full:
            raise RuntimeError("cudaErrorMemoryAllocation: out of memory")
        self.contexts.add(device)

    def allocate(self, host):
        self.touch(self.current[-1])
        self.counts["allocations"] += 1
        if host.nbytes > self.memory:
            raise real_cupy.cuda.memory.OutOfMemoryError(host.nbytes, self.memory)
        self.held["now"] += host.nbytes
        self.held["peak"] = max(self.held["peak"], self.held["now"])
        weakref.finalize(host, self.held.subtract, {"now": host.nbytes})


machine = Machine()


def hold(real, *args, **kwargs):
    """Raise TypeError unless CuPy's `real` would accept these arguments."""
    try:
        signature = inspect.signature(real)
    except (TypeError, ValueError):  # compiled: Cython leaves the signature in the docstring
        if match := re.match(r"[\w.]+\((.*?)\)", real.__doc__ or ""):
            assert set(kwargs) <= set(re.findall(r"\w+", match[1])) or "**" in match[1], real
    else:
        signature.bind(*args, **kwargs)


def held_against(real):
    """Check a class's public names against CuPy's class."""

    def check(cls):
        for name in vars(cls):
            assert name.startswith("_") or hasattr(real, name), f"CuPy has no {real}.{name}"
        return cls

    return check


@held_against(real_cupy.cuda.Device)
class Device:
    __hash__ = real_cupy.cuda.Device.__hash__
    id, compute_capability = 0, "90"

    def __init__(self, device):
        self.id = device

    attributes = property(
        lambda self: {
            "MultiProcessorCount": 1,
            "MaxRegistersPerMultiprocessor": 2**16,
            "MaxThreadsPerMultiProcessor": 2048,
        }
    )
    mem_info = property(lambda self: (machine.memory, machine.memory))

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __repr__(self):
        return repr(real_cupy.cuda.Device(self.id))

    def use(self):
        machine.touch(self.id)
        machine.current[-1] = self.id

    def __enter__(self):
        machine.touch(self.id)
        machine.current.append(self.id)

    def __exit__(self, *_):
        machine.current.pop()
        machine.touch(machine.current[-1])  # setting a device initialises it


def inward(value):
    """Unwrap device arrays for NumPy, refusing host arrays and those of another device."""
    if isinstance(value, Array):
        assert value.device.id == machine.current[-1], "the array is not on the current device"
        return value._host
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was used on the device")
    if isinstance(value, tuple | list):
        return type(value)(map(inward, value))
    return value


def outward(value):
    return Array(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


#: These move bits, or write to their first argument.
UNFLUSHED = {"view", "copy", "asarray", "ascontiguousarray", "reshape", "fill", "getitem"}
UNFLUSHED |= {"__setitem__", "__iadd__", "__isub__", "stack", "concat", "concatenate"}


def flushed(value):
    """Return a value as CuPy's kernels see it, which are compiled with -ftz=true."""
    if isinstance(value, np.ndarray) and value.dtype.char in "fF":
        with np.errstate(invalid="ignore"):  # `empty` may hold anything
            denormal = (value != 0) & (abs(value) < np.finfo("f").tiny)
        if denormal.any():
            return np.where(denormal, 0, value)
    return value


def on_device(function, *args, **kwargs):
    no_cast = function.__name__ == "astype" and args[0].dtype == args[1]
    seen = (lambda value: value) if no_cast or function.__name__ in UNFLUSHED else flushed
    result = seen(function(*map(seen, inward(args)), **{k: inward(v) for k, v in kwargs.items()}))
    for given in (*args, *kwargs.values()):
        if isinstance(given, Array) and result is given._host:
            return given
    machine.counts["library calls"] += 1
    return outward(result)


class Array:
    __array_ufunc__ = None

    def __init__(self, host, device=None):
        self._host, self.device = host, device or Device(machine.current[-1])
        if host.base is None and device is None:
            machine.allocate(host)

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        real, found = getattr(real_cupy.ndarray, name), getattr(self._host, name)
        if isinstance(found, np.ndarray):
            return Array(found, self.device)
        if not callable(found):
            return found
        method = getattr(np.ndarray, name)
        return lambda *a, **k: hold(real, self, *a, **k) or on_device(method, self, *a, **k)

    def __getitem__(self, key):
        if isinstance(key, Array):
            return on_device(operator.getitem, self, key)
        return Array(self._host[(*key, ...) if isinstance(key, tuple) else (key, ...)], self.device)

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def get(self, **kwargs):
        hold(real_cupy.ndarray.get, self, **kwargs)
        machine.counts["to host"] += 1
        out = kwargs.get("out", np.empty_like(self._host))
        assert (out.shape, out.dtype) == (self._host.shape, self._host.dtype)
        pinned = any(out is buffer for buffer in machine.pinned)
        machine.counts["bytes to pinned" if pinned else "bytes to pageable"] += out.nbytes
        out[...] = self._host
        return out

    def set(self, host):
        hold(real_cupy.ndarray.set, self, host)
        assert isinstance(host, np.ndarray) and self._host.flags.forc
        assert (host.shape, host.dtype) == (self._host.shape, self._host.dtype)
        machine.counts["to device"] += 1
        machine.counts["bytes to device"] += host.nbytes
        self._host[...] = host


def _give_operators():
    def give(name, function):
        assert hasattr(real_cupy.ndarray, name)
        setattr(Array, name, function)

    for name in ["add", "sub", "mul", "truediv", "floordiv", "matmul", "and", "or"]:
        for side in ("", "r"):
            method = getattr(np.ndarray, f"__{side}{name}__")
            give(f"__{side}{name}__", lambda *a, method=method: on_device(method, *a))
    for name in [
        "iadd",
        "isub",
        "invert",
        "neg",
        "abs",
        "lt",
        "le",
        "gt",
        "ge",
        "eq",
        "ne",
        "setitem",
    ]:
        method = getattr(np.ndarray, f"__{name}__")
        give(f"__{name}__", lambda *a, method=method: on_device(method, *a))
    for kind in (float, complex, int, bool):
        give(f"__{kind.__name__}__", lambda self, kind=kind: kind(self.get()))


_give_operators()


def asarray(value, dtype=None, device=None, copy=None):
    with device or Device(machine.current[-1]):
        if isinstance(value, Array):
            return on_device(np.asarray, value, dtype, copy=copy)
        machine.counts["to device"] += 1
        machine.counts["bytes staged"] += np.asarray(value).nbytes  # pinned, and kept
        return Array(np.array(value, dtype))


def empty_pinned(shape, dtype):
    machine.pinned.append(np.empty(shape, dtype))
    return machine.pinned[-1]


@held_against(real_cupy.RawKernel)
class RawKernel:
    num_regs = 54

    def __init__(self, code, name, **kwargs):
        real_cupy.RawKernel(code, name, **kwargs)  # this needs no GPU until it is compiled
        self._recipe, self._kernel = (code, name, kwargs["options"]), None

    def compile(self):
        code, *rest = self._recipe
        machine.compiled[code] = rest[1]
        self._kernel = self._kernel or emulator.Kernel(machine.tamper(code), *rest)

    def __call__(self, grid, block, args):
        machine.counts["launches"] += 1
        machine.launched[self._recipe[1]] += 1
        for argument, passes in zip(args, self._kernel.passes, strict=True):
            machine.counts["bytes"] += (
                passes * argument.nbytes if isinstance(argument, Array) else 0
            )
        self._kernel.launch(grid, block, inward(args), machine.reverse)


@held_against(real_sparse.csr_matrix)
class Csr:
    """CuPy's CSR, which sorts itself in place before a product."""

    format = "csr"

    def __init__(self, arg1, **kwargs):
        hold(real_sparse.csr_matrix, arg1, **kwargs)
        self.data, *indices = arg1
        assert all(isinstance(a, Array) for a in arg1) and self.data.shape == indices[0].shape
        assert self.data.dtype.char in "?fdFD"
        machine.counts["to host"] += 1  # it reads the two ends of indptr
        self.indices, self.indptr = map(self._adopt, indices)
        self._shape, self._transposed = kwargs["shape"], False

    @staticmethod
    def _adopt(index):
        """A matrix looks at 64-bit indices, and copies them to 32 bits if they fit."""
        if index.dtype == np.int64 and int(index.min()) >= -(2**31) and int(index.max()) < 2**31:
            return index.astype(np.int32)
        return index

    shape = property(lambda self: self._shape)
    dtype = property(lambda self: self.data.dtype)
    nnz = property(lambda self: self.data.size)

    @property
    def has_canonical_format(self):
        machine.counts["to host"] += 1
        return self._scipy().has_canonical_format

    def _scipy(self):
        return scipy.sparse.csr_array(inward((self.data, self.indices, self.indptr)), self._shape)

    @property
    def T(self):
        transpose = copy.copy(self)
        transpose._transposed = True
        return transpose

    def copy(self):
        twin = copy.copy(self)
        twin.data, twin.indices, twin.indptr = (
            a.copy() for a in (self.data, self.indices, self.indptr)
        )
        return twin

    def sum_duplicates(self):
        if not (matrix := self._scipy()).has_canonical_format:
            matrix.sum_duplicates()
            self.data, self.indices, self.indptr = map(
                Array, (matrix.data, matrix.indices, matrix.indptr)
            )

    def __matmul__(self, v):
        """CuPy's `diagonal` is left out: it overflows."""
        self.sum_duplicates()
        _hidden_copy = self.data.astype(np.result_type(self.dtype, v.dtype), copy=False)
        return on_device((self._scipy().T if self._transposed else self._scipy()).__matmul__, v)


class CsrArray(Csr):
    """It takes indices as they come."""

    _adopt = staticmethod(lambda index: index)


class Convertible:
    """Its conversion trusts the indices, as CuPy's does."""

    shape = property(lambda self: self._shape)

    def __init__(self, matrix):
        self._shape = matrix.shape
        for name in self._parts:
            setattr(self, name, asarray(getattr(matrix, name)))

    def copy(self):
        twin = object.__new__(type(self))
        vars(twin).update({name: getattr(self, name).copy() for name in self._parts})
        twin._shape = self._shape
        return twin

    def tocsr(self):
        data, *indices = inward([getattr(self, name) for name in self._parts])
        assert all(index.min() >= 0 for index in indices), "an illegal address"
        assert indices[0].max() < self._shape[0], "an illegal address"
        parts = (data, tuple(indices)) if self.format == "coo" else (data, *indices)
        A = getattr(scipy.sparse, f"{self.format}_array")(parts, shape=self._shape).tocsr()
        return Csr([Array(a.copy()) for a in (A.data, A.indices, A.indptr)], shape=A.shape)


@held_against(real_sparse.coo_matrix)
class Coo(Convertible):
    format, _parts = "coo", ("data", "row", "col")


@held_against(real_sparse.csc_matrix)
class Csc(Convertible):
    format, _parts = "csc", ("data", "indices", "indptr")


class Module(types.ModuleType):
    """Has a name only if CuPy's module has it. Those not given come from a NumPy module."""

    def __init__(self, real, host=None, **given):
        super().__init__(real.__name__)
        for name in given:
            assert hasattr(real, name), f"CuPy has no {real.__name__}.{name}"
        vars(self).update(given, _real=real, _host=host)

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        real, found = getattr(self._real, name), getattr(self._host, name)
        if isinstance(found, type):
            return found

        def call(*args, **kwargs):
            hold(real, *args, **kwargs)
            kwargs.pop("device", None)  # as array-api-compat does for CuPy, but in `asarray`
            return on_device(found, *args, **kwargs)

        return call


runtime = Module(
    real_cupy.cuda.runtime,
    getDeviceCount=lambda: machine.devices,
    getDevice=lambda: machine.current[-1],
    getDeviceProperties=lambda device: {"name": b"stand-in"},
    runtimeGetVersion=lambda: 0,
    driverGetVersion=lambda: 0,
)
driver = Module(
    real_cupy.cuda.driver, ctxGetCurrent=lambda: machine.current[-1] in machine.contexts
)
cuda = Module(real_cupy.cuda, Device=Device, runtime=runtime, driver=driver)
pool = Module(real_cupy.cuda.MemoryPool, free_bytes=lambda: machine.held["idle"])
cupy = Module(
    real_cupy,
    np,
    ndarray=Array,
    RawKernel=RawKernel,
    cuda=cuda,
    asarray=asarray,
    get_default_memory_pool=lambda: pool,
)
cupy.__version__ = real_cupy.__version__
linalg = Module(real_compat.linalg, host_compat.linalg)
compat = Module(real_compat, host_compat, asarray=asarray, linalg=linalg)
sparse = Module(
    real_sparse, csr_matrix=Csr, issparse=lambda value: isinstance(value, Csr | Convertible)
)
if hasattr(real_sparse, "csr_array"):
    sparse.csr_array = CsrArray


def linear_operator(shape, matvec, rmatvec=None, matmat=None, dtype=None, rmatmat=None):
    return types.SimpleNamespace(shape=shape, dtype=dtype, matvec=matvec, matmat=matmat)


sparse_linalg = types.ModuleType("cupyx.scipy.sparse.linalg")
sparse_linalg.LinearOperator = linear_operator


@contextmanager
def installed():
    """Let the product find the stand-in where it looks for CuPy."""
    import importlib.util

    assert importlib.util.find_spec("cupyx.cusparse")
    modules = {"cupy": cupy, "cupyx.scipy.sparse": sparse, "array_api_compat.cupy": compat}
    modules["cupyx.cusparse"] = types.ModuleType("cupyx.cusparse")
    modules["cupyx.scipy.sparse.linalg"] = sparse_linalg
    before = {name: sys.modules.get(name) for name in modules}
    machine.__init__()
    sys.modules.update(modules)
    try:
        with (
            mock.patch.object(array_api_compat, "cupy", compat),
            mock.patch.object(cupyx.scipy, "sparse", sparse),
            mock.patch.object(cupyx, "empty_pinned", empty_pinned),
        ):
            yield machine
    finally:
        sys.modules.update(before)
        del sys.modules["cupyx.cusparse"], sys.modules["cupyx.scipy.sparse.linalg"]
        kernels._raw_kernel.cache_clear()
        gpus._probed.cache_clear()
