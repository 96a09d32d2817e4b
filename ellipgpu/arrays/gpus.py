"""Finds a GPU that works, and touches no other."""

import ctypes
import sys
from functools import cache

from ..forks import UNFORKED
from .places import Place, place_of


def may_exist() -> bool:
    """Look for NVIDIA's driver, since importing CuPy takes a second to find that there is none."""
    if "cupy" in sys.modules:
        return True
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def why_unavailable(index: int | None = None, turn: int = 0) -> str | None:
    """Return what keeps the GPU that `place` would choose from working, or None if nothing does."""
    try:
        with UNFORKED:
            import cupy
    except ImportError as error:
        return (
            f"CuPy cannot be imported ({str(error).strip().splitlines()[0]}). Install it from the "
            'clone of ellipgpu with: pip install ".[cuda12]" (or cuda13, to match the driver)'
        )
    try:
        if cupy.cuda.runtime.getDeviceCount() == 0:
            return "no CUDA device was found"
    except RuntimeError as error:
        if "NoDevice" in str(error):
            return f"no CUDA device was found ({error})"
        if "Driver" in str(error):
            return f"there is no NVIDIA driver, or it is older than CuPy's CUDA ({error})"
        return f"CUDA cannot start ({error})"
    chosen = _chosen(index, turn)
    try:
        _probed(chosen)
    except Exception as error:
        return f"CuPy finds GPU {chosen} but cannot compute on it ({error})"
    return None


def place(index: int | None, turn: int = 0) -> Place:
    """Return GPU number `index`. By default: the one that the caller chose, or else `turn`."""
    if cause := why_unavailable(index, turn):
        raise RuntimeError(f"device='cuda' is not available: {cause}")
    return _probed(_chosen(index, turn))


def _chosen(index: int | None, turn: int) -> int:
    import cupy

    count = cupy.cuda.runtime.getDeviceCount()
    if index is None:
        index = cupy.cuda.runtime.getDevice() or turn % count
    if index >= count:
        raise ValueError(f"there is no device 'cuda:{index}': this machine has {count} GPU(s)")
    return index


@cache
def _probed(index: int) -> Place:
    import cupy

    device = cupy.cuda.Device(index)
    if not cupy.cuda.driver.ctxGetCurrent():
        device.use()  # to go back to GPU 0 afterwards would leave a context there
    with device:
        # This needs a context, NVRTC, cuBLAS and cuSPARSE, as a solve does.
        total = (cupy.ones((2, 2)) @ cupy.ones(2)).sum()
        float(total)
        import cupyx.cusparse  # noqa: F401
    return place_of(total)


def describe(where: Place) -> str:
    """Name a GPU and the software that drives it, for a bug report."""
    import cupy

    runtime = cupy.cuda.runtime
    name = runtime.getDeviceProperties(where.device.id)["name"].decode()
    return (
        f"{name}, sm_{where.device.compute_capability}; CuPy {cupy.__version__}, "
        f"CUDA runtime {runtime.runtimeGetVersion()}, driver {runtime.driverGetVersion()}"
    )
