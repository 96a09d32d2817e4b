"""Chooses where a solve runs, and on which back end."""

import re
import sys

from ..arrays import HOST, DType, Place, place_of
from ..backends import cuda
from ..backends.blas import Blas
from ..backends.contract import Backend
from ..backends.cpu import FusedCpu
from ..backends.portable import Portable
from ..native import thread_count
from ..operators import Dense, Function, Operator, Sparse
from ..operators.torch_tensors import sharing_place

KERNELS = ("auto", "fused", "portable")

#: A problem is large if an iteration touches this many entries and unknowns. On a smaller one, the
#: fused kernels would save less than it takes to store A for them and to start them.
FUSED_WORK = 100_000


def check_device(device: object) -> str | None:
    """Return its name. It may be a `torch.device`."""
    if device is None:
        return None
    if not re.fullmatch(r"auto|cpu(:0)?|mps(:0)?|cuda(:\d+)?", str(device)):
        raise ValueError(
            f"unknown device {device!r}: choose from None, 'auto', 'cpu', 'cuda', 'cuda:1', ... "
            "and, with PyTorch, 'mps'"
        )
    return str(device) if str(device).startswith("cuda") else str(device).removesuffix(":0")


def start_gpu(device: str) -> None:
    """Load CuPy and start the GPU that a solve would look for, so that its time leaves that out."""
    if (name := check_device(device)) and name.startswith(("auto", "cuda")) and cuda.may_exist():
        cuda.why_unavailable(_index(device))


def choose_place(
    device: str | None, kernels: str, operators: list[Operator], of_b: Place, dtype: DType
) -> Place:
    """Return the place for a solve with A and perhaps M, and a right-hand side at `of_b`."""
    A = operators[0]
    if device == "auto" and any(isinstance(op, Function) and op.place is HOST for op in operators):
        device = None  # on a GPU, each product of SciPy's operator would take two transfers
    # A `LinearOperator` as M fetches each vector to its own library, so it binds nothing.
    functions = [
        op for op in operators if isinstance(op, Function) and (op is A or not op.is_bound)
    ]
    if A.needs_gpu:
        place = _for_cupys_operator(device, sharing_place(of_b))
    elif functions:
        place = _for_functions(device, functions, A.origin or A.place or of_b, A)
    else:
        place = _for_matrices(device, A, of_b)
    if kernels == "fused" and not (place.is_host or place.is_cupy):
        if functions or not place.on_cpu:
            raise ValueError(f"kernels='fused' runs on NumPy and CuPy arrays, not {place.name}'s")
        place = HOST
    if place.nearest(dtype) == dtype:
        return place
    if device not in (None, "auto", "cpu"):
        raise ValueError(f"device={device!r} has no {dtype}: pass A and b in single precision")
    return HOST


def _for_matrices(device: str | None, A: Operator, of_b: Place) -> Place:
    assert A.place is not None
    place, turn = sharing_place(A.origin) if A.origin else A.place, A.space.ranks.local_rank
    if (near_b := sharing_place(of_b)).is_cupy or (near_b.is_torch and place.on_cpu):
        place = near_b  # a matrix follows b to the GPU
    if device is None or _is_on(place, device):
        return place
    if device == "cpu":
        return HOST
    if device == "auto":
        has_gpu = place.on_cpu and cuda.may_exist() and not cuda.why_unavailable(None, turn)
        return cuda.place(None, turn) if has_gpu else place
    with_torch = of_b.is_torch or A.origin is not None
    if device == "mps" or (with_torch and cuda.why_unavailable(_index(device), turn)):
        return _torch_place(device)
    return cuda.place(_index(device), turn)


def _for_cupys_operator(device: str | None, near_b: Place) -> Place:
    if device not in (None, "auto") and not str(device).startswith("cuda"):
        raise ValueError(f"device={device!r} cannot move A, a CuPy operator")
    index = _index(device or "")
    return near_b if near_b.is_cupy and index is None else cuda.place(index)


def _for_functions(
    device: str | None, functions: list[Function], place: Place, A: Operator
) -> Place:
    """A function gets its own library's arrays. Only one on NumPy's can be given CuPy's."""
    if device is None or device == "auto" or _is_on(place, device):
        return place
    if place.is_torch:
        return _torch_place(device)
    if functions[0].place is HOST:
        raise ValueError(f"device={device!r} cannot move A, a SciPy operator")
    if not (device.startswith("cuda") and (place.is_host or place.is_cupy)):
        raise ValueError(f"device={device!r} cannot move {functions[0].name}, which is an operator")
    return cuda.place(_index(device), A.space.ranks.local_rank)


def _is_on(place: Place, device: str) -> bool:
    if device == "cpu":
        return place.on_cpu
    name = f"cuda:{place.device.id}" if place.is_cupy else str(place.device)
    return device in (name, name.partition(":")[0])


def _index(device: str) -> int | None:
    digits = device.partition(":")[2]
    return int(digits) if digits else None


def _torch_place(device: str) -> Place:
    try:
        return place_of(sys.modules["torch"].zeros(0, device=device))
    except (KeyError, AssertionError, RuntimeError) as error:
        cause = "PyTorch is not in use" if isinstance(error, KeyError) else str(error)
        raise RuntimeError(f"device={device!r} is not available: {cause.splitlines()[0]}") from None


def choose_backend(kernels: str, place: Place, dtype: DType, A: Operator, n: int) -> Backend:
    if kernels != "portable" and n:
        if place.is_cupy:
            return cuda.FusedCuda(place, dtype)
        if place.is_host and (kernels == "fused" or is_large(A, n)):
            return FusedCpu(dtype, thread_count(A.space.ranks.neighbours))
    return Blas(dtype) if place.is_host and n else Portable(place, dtype)


def is_large(A: Operator, n: int) -> bool:
    if isinstance(A, Dense):
        return n * n // 40 >= FUSED_WORK  # BLAS is quick either way
    return _work(A, n) >= FUSED_WORK


def is_large_in_all(A: Operator, n: int) -> bool:
    """Tell the same of all the ranks' rows together."""
    return A.space.total(_work(A, n)) >= FUSED_WORK if A.space.ranks.distributed else is_large(A, n)


def _work(A: Operator, n: int) -> int:
    return 4 * n + (A.stored if isinstance(A, Sparse) else 0)
