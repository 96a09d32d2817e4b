"""A stand-in for a GPU, behind CuPy's names, for what real CuPy does not show.

It runs the product's kernels on the emulator, which checks their arguments' types and lets a test
plant faults in them. It counts their launches and bytes. How CuPy itself behaves is not imitated:
the tests that are marked `gpu` meet the real one.
"""

import copy
import operator
import sys
import types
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
        self.pinned = []
        self.current = [0]
        self.reverse = False  # the order in which threads and blocks run
        self.tamper = lambda source: source


machine = Machine()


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
    mem_info = property(lambda self: (2**34, 2**34))

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __enter__(self):
        machine.current.append(self.id)

    def __exit__(self, *_):
        machine.current.pop()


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


def on_device(function, *args, **kwargs):
    result = function(*inward(args), **{k: inward(v) for k, v in kwargs.items()})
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
            machine.counts["allocations"] += 1

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self._host, name)
        if isinstance(found, np.ndarray):
            return Array(found, self.device)
        if not callable(found):
            return found
        method = getattr(np.ndarray, name)
        return lambda *a, **k: on_device(method, self, *a, **k)

    def __getitem__(self, key):
        if isinstance(key, Array):
            return on_device(operator.getitem, self, key)
        return Array(self._host[(*key, ...) if isinstance(key, tuple) else (key, ...)], self.device)

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def get(self, **kwargs):
        machine.counts["to host"] += 1
        out = kwargs.get("out", np.empty_like(self._host))
        assert (out.shape, out.dtype) == (self._host.shape, self._host.dtype)
        pinned = any(out is buffer for buffer in machine.pinned)
        machine.counts["bytes to pinned" if pinned else "bytes to pageable"] += out.nbytes
        out[...] = self._host
        return out

    def set(self, host):
        assert isinstance(host, np.ndarray) and self._host.flags.forc
        assert (host.shape, host.dtype) == (self._host.shape, self._host.dtype)
        machine.counts["to device"] += 1
        machine.counts["bytes to device"] += host.nbytes
        self._host[...] = host


def _give_operators():
    binary = ["add", "sub", "mul", "truediv", "floordiv", "matmul", "and", "or", "xor", "rshift"]
    others = ["iadd", "isub", "imul", "invert", "neg", "abs", "setitem"]
    others += ["lt", "le", "gt", "ge", "eq", "ne"]
    for name in [*binary, *(f"r{name}" for name in binary), *others]:
        method = getattr(np.ndarray, f"__{name}__")
        setattr(Array, f"__{name}__", lambda *a, method=method: on_device(method, *a))
    for kind in (float, complex, int, bool):
        setattr(Array, f"__{kind.__name__}__", lambda self, kind=kind: kind(self.get()))


_give_operators()


def asarray(value, dtype=None, device=None, copy=None):
    with device or Device(machine.current[-1]):
        if isinstance(value, Array):
            return on_device(np.asarray, value, dtype, copy=copy)
        machine.counts["to device"] += 1
        return Array(np.array(value, dtype))


def empty_pinned(shape, dtype):
    machine.pinned.append(np.empty(shape, dtype))
    return machine.pinned[-1]


class RawKernel:
    num_regs = 54

    def __init__(self, code, name, **kwargs):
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


class Csr:
    format, ndim = "csr", 2

    def __init__(self, parts, shape=None, dtype=None):
        if shape is not None:
            self.data, self.indices, self.indptr = parts
        self.shape, self._transposed = shape or parts, False

    dtype = property(lambda self: self.data.dtype)
    nnz = property(lambda self: self.data.size)
    has_canonical_format = property(
        lambda self: self._scipy().has_canonical_format,
        lambda self, claim: np.testing.assert_equal(self.has_canonical_format, claim),
    )

    @classmethod
    def of(cls, A):
        A.sort_indices()
        return cls(map(Array, (A.data, A.indices, A.indptr)), A.shape)

    def _scipy(self):
        return scipy.sparse.csr_array(inward((self.data, self.indices, self.indptr)), self.shape)

    @property
    def T(self):
        transpose = copy.copy(self)
        transpose._transposed = True
        return transpose

    def tocsr(self):
        return Csr.of(self._scipy().T.tocsr()) if self._transposed else self

    def tocoo(self, copy):
        return types.SimpleNamespace(row=Array(self._scipy().tocoo().row))

    def sort_indices(self):
        assert self._scipy().has_sorted_indices

    def copy(self):
        return Csr([a.copy() for a in (self.data, self.indices, self.indptr)], self.shape)

    def sum_duplicates(self):
        (A := self._scipy()).sum_duplicates()
        self.data, self.indices, self.indptr = map(Array, (A.data, A.indices, A.indptr))

    def __matmul__(self, v):
        if isinstance(v, Csr):
            return Csr.of(self._scipy() @ v._scipy())
        return on_device((self._scipy().T if self._transposed else self._scipy()).__matmul__, v)


class Module(types.ModuleType):
    """The names that are not given come from a NumPy module."""

    def __init__(self, name, host, **given):
        super().__init__(name)
        vars(self).update(given, _host=host)

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        if isinstance(found := getattr(self._host, name), type):
            return found
        return lambda *args, device=None, **kwargs: on_device(found, *args, **kwargs)


Names = types.SimpleNamespace
runtime = Names(
    getDeviceCount=lambda: 2,
    getDevice=lambda: machine.current[-1],
    getDeviceProperties=lambda device: {"name": b"stand-in"},
    runtimeGetVersion=lambda: 0,
    driverGetVersion=lambda: 0,
)
cuda = Names(
    Device=Device,
    runtime=runtime,
    driver=Names(ctxGetCurrent=lambda: True),
    get_current_stream=lambda: Names(synchronize=lambda: None),
)
cupy = Module(
    "cupy",
    np,
    __version__=real_cupy.__version__,
    ndarray=Array,
    RawKernel=RawKernel,
    cuda=cuda,
    asarray=asarray,
    get_default_memory_pool=lambda: Names(free_bytes=lambda: 0, get_limit=lambda: 0),
)
linalg = Module(real_compat.linalg.__name__, host_compat.linalg)
compat = Module(real_compat.__name__, host_compat, asarray=asarray, linalg=linalg)
sparse = Module(
    real_sparse.__name__, None, csr_matrix=Csr, issparse=lambda value: isinstance(value, Csr)
)


@contextmanager
def installed():
    """Let the product find the stand-in where it looks for CuPy."""
    modules = {"cupy": cupy, "cupyx.scipy.sparse": sparse, "array_api_compat.cupy": compat}
    modules["cupyx.cusparse"] = types.ModuleType("cupyx.cusparse")
    before = {name: sys.modules[name] for name in modules if name in sys.modules}
    machine.__init__()
    forget_devices()
    sys.modules.update(modules)
    try:
        with (
            mock.patch.object(array_api_compat, "cupy", compat),
            mock.patch.object(cupyx.scipy, "sparse", sparse),
            mock.patch.object(cupyx, "empty_pinned", empty_pinned),
        ):
            yield machine
    finally:
        del sys.modules["cupyx.cusparse"]
        sys.modules.update(before)
        forget_devices()


def forget_devices():
    kernels._raw_kernel.cache_clear()
    gpus._probed.cache_clear()
