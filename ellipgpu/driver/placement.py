"""Chooses where a solve runs, and on which back end."""

import re

from ..arrays import HOST, DType, Place
from ..backends import cuda
from ..backends.contract import Backend
from ..backends.portable import Portable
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
    device: str | None, kernels: str, operators: list[Operator], b: Place | None
) -> Place:
    """Return the place for a solve with A and perhaps M, and a right-hand side at `b`."""
    A, opaque = operators[0], [op for op in operators if isinstance(op, Function)]
    home = b if b and b.is_cupy and not opaque else A.place or b or HOST
    on_cpu = "cpu" in str(home.device).lower()
    place = home
    if device == "cpu" and not on_cpu:
        if opaque:
            raise ValueError(f"device='cpu' cannot move {opaque[0].name}, which is an operator")
        place = HOST
    elif device == "auto" and on_cpu and not opaque:
        place = home if cuda.why_unavailable() else cuda.place(None, A.ranks)
    elif str(device).startswith("cuda"):
        index = str(device).partition(":")[2]
        if on_cpu or index:
            place = cuda.place(int(index) if index else None, A.ranks)
        if bound := [op.name for op in opaque if op.place == HOST]:
            raise ValueError(f"device={device!r} cannot move {bound[0]}, a SciPy operator")
    if kernels == "fused" and not (place.is_host or place.is_cupy):
        if opaque or not on_cpu:
            raise ValueError(f"kernels='fused' runs on NumPy and CuPy arrays, not {place.name}'s")
        place = HOST
    return place


def choose_backend(kernels: str, place: Place, dtype: DType, A: Operator, n: int) -> Backend:
    if kernels == "portable" or n == 0:
        return Portable(place, dtype)
    if place.is_cupy:
        try:
            return cuda.backend(place, dtype)
        except cuda.CompileError as error:
            cuda.warn_of(error)
            return Portable(place, dtype)
    if place.is_host and (kernels == "fused" or _work(A, n) >= FUSED_WORK):
        from ..backends.cpu import FusedCpu
        from ..backends.cpu.team import thread_count

        return FusedCpu(dtype, thread_count(A.ranks.neighbours))
    return Portable(place, dtype)


def _work(A: Operator, n: int) -> int:
    if isinstance(A, Sparse):
        return 4 * n + int(A.values.shape[0])
    return n * n // 40 if isinstance(A, Dense) else 4 * n  # BLAS is quick either way
