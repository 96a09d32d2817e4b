"""The CUDA back end, through CuPy. Importing this package does not import CuPy."""

from ... import arrays
from ...arrays import DType, Place
from ...extras import UNFORKED
from ..contract import Backend
from .fused import FusedCuda

__all__ = ["backend", "describe", "place", "why_unavailable"]


def why_unavailable() -> str | None:
    """Return what keeps CUDA from working here, or None if nothing does."""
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
    try:
        # This needs a context, NVRTC and cuBLAS, as a solve does.
        float((cupy.ones((2, 2)) @ cupy.ones(2)).sum())
        import cupyx.cusparse  # noqa: F401
    except Exception as error:
        return f"CuPy finds a GPU but cannot compute on it ({error})"
    return None


def place(index: int | None, turn: int = 0) -> Place:
    """Return GPU number `index`. By default: the one that the caller chose, or else `turn`."""
    if cause := why_unavailable():
        raise RuntimeError(f"device='cuda' is not available: {cause}")
    import cupy

    count = cupy.cuda.runtime.getDeviceCount()
    if index is None:
        index = cupy.cuda.runtime.getDevice() or turn % count
    if index >= count:
        raise ValueError(f"there is no device 'cuda:{index}': this machine has {count} GPU(s)")
    with cupy.cuda.Device(index):
        return arrays.place_of(cupy.zeros(0))


def describe(where: Place) -> str:
    """Name a GPU and the software that drives it, for a bug report."""
    import cupy

    runtime = cupy.cuda.runtime
    name = runtime.getDeviceProperties(where.device.id)["name"].decode()
    return (
        f"{name}, sm_{where.device.compute_capability}; CuPy {cupy.__version__}, "
        f"CUDA runtime {runtime.runtimeGetVersion()}, driver {runtime.driverGetVersion()}"
    )


def backend(where: Place, dtype: DType) -> Backend:
    return FusedCuda(where, dtype)
