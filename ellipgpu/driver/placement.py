"""Chooses where a solve runs, and on which back end."""

import re

from ..arrays import HOST, DType, Place
from ..backends import cuda
from ..backends.blas import Blas
from ..backends.contract import Backend
from ..backends.cpu import FusedCpu
from ..backends.portable import Portable
from ..native import thread_count
from ..operators import Dense, Function, Operator, Sparse

KERNELS = ("auto", "fused", "portable")

#: "auto" compiles for a problem only if an iteration touches this many entries and unknowns.
FUSED_WORK = 100_000


def check_device(device: str | None) -> None:
    if device is not None and not re.fullmatch(r"auto|cpu|cuda(:\d+)?", str(device)):
        raise ValueError(
            f"unknown device {device!r}: choose from None, 'auto', 'cpu', 'cuda', 'cuda:1', ..."
        )


def choose_place(
    device: str | None, kernels: str, operators: list[Operator], of_b: Place, dtype: DType
) -> Place:
    """Return the place for a solve with A and perhaps M, and a right-hand side at `of_b`."""
    A, functions = operators[0], [op for op in operators if isinstance(op, Function)]
    place = A.place or of_b
    if of_b.is_cupy and not functions:
        place = of_b  # a matrix follows b to the GPU
    on_cpu = place.on_cpu
    turn = A.space.ranks.local_rank
    if device == "cpu" and not on_cpu:
        if functions:
            raise ValueError(f"device='cpu' cannot move {functions[0].name}, which is an operator")
        place = HOST
    elif device == "auto" and on_cpu and not functions and not cuda.why_unavailable(None, turn):
        place = cuda.place(None, turn)
    elif str(device).startswith("cuda"):
        index = str(device).partition(":")[2]
        if on_cpu or index:
            place = cuda.place(int(index) if index else None, turn)
        if bound := [op.name for op in functions if op.place == HOST]:
            raise ValueError(f"device={device!r} cannot move {bound[0]}, a SciPy operator")
    if kernels == "fused" and not (place.is_host or place.is_cupy):
        if functions or not on_cpu:
            raise ValueError(f"kernels='fused' runs on NumPy and CuPy arrays, not {place.name}'s")
        place = HOST
    return place if place.nearest(dtype) == dtype else HOST


def choose_backend(kernels: str, place: Place, dtype: DType, A: Operator, n: int) -> Backend:
    if kernels != "portable" and n:
        if place.is_cupy:
            return cuda.FusedCuda(place, dtype)
        if place.is_host and (kernels == "fused" or is_large(A, n)):
            return FusedCpu(dtype, thread_count(A.space.ranks.neighbours))
    return Blas(dtype) if place.is_host and n else Portable(place, dtype)


def is_large(A: Operator, n: int) -> bool:
    """Tell whether a problem is worth waiting for a compiler."""
    if isinstance(A, Dense):
        return n * n // 40 >= FUSED_WORK  # BLAS is quick either way
    return 4 * n + (A.stored if isinstance(A, Sparse) else 0) >= FUSED_WORK
