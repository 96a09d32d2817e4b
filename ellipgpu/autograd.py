"""The two nodes that a solve adds to PyTorch's graph. No other module imports PyTorch."""

from collections.abc import Callable
from typing import Any, TypeAlias

import torch

from .arrays import Array
from .operators.torch_tensors import layout_of, parts

#: PyTorch's record of one call. It takes any attribute.
Context: TypeAlias = Any


class Inverse(torch.autograd.Function):  # type: ignore[misc]
    """Has the value x, and takes a gradient through `solve` to the residual r."""

    @staticmethod
    def forward(context: Context, r: Array, x: Array, solve: Callable[[Array], Array]) -> Array:
        context.solve = solve
        return x.clone()

    @staticmethod
    def backward(context: Context, g: Array) -> tuple[Array, None, None]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "ellipgpu gives no second derivatives of a solve: differentiate it without "
                "create_graph=True"
            )
        with torch.enable_grad():  # as in the forward solve, for an A that differentiates
            return context.solve(g), None, None


def product_link(A: Array, x: Array) -> Array:
    """Return zeros that have the gradient of Ax. Only that is needed of the residual."""
    # PyTorch would make a dense matrix on its way back to a compressed tensor's values.
    if type(A.grad_fn).__name__.startswith("SparseCompressedTensor") and not A.retains_grad:
        values = getattr(A.grad_fn, "_saved_values", None)
        if values is not None:
            return _Link.apply(values, A.detach(), x)
    return _Link.apply(A, A.detach(), x)


class _Link(torch.autograd.Function):  # type: ignore[misc]
    """The gradient goes to the `target`: A, or its values."""

    @staticmethod
    def forward(context: Context, target: Array, A: Array, x: Array) -> Array:
        context.save_for_backward(target, A, x)  # so that a change in place is noticed
        return torch.zeros_like(x)

    @staticmethod
    def backward(context: Context, g: Array) -> tuple[Array, None, None]:
        target, A, x = context.saved_tensors
        g, x, layout = g.to(A.device), x.to(A.device).conj(), layout_of(A)
        if layout == "coo":
            A = A.coalesce()
        if layout == "strided":
            rows, columns = (slice(None), None), (None, slice(None))
        else:
            rows, columns = _positions(A)
        gradient = g[:, 0][rows] * x[:, 0][columns]
        for j in range(1, g.shape[1]):
            gradient += g[:, j][rows] * x[:, j][columns]
        gradient = (gradient if A.is_complex() else gradient.real).to(A.dtype)
        return gradient if layout_of(target) == "strided" else _like(A, gradient), None, None


def _positions(A: Array) -> tuple[Array, Array]:
    """Return the row and the column of each of A's values."""
    (values, first, second), layout = parts(A), layout_of(A)
    if layout == "coo":
        return first, second
    lines = torch.repeat_interleave(second.diff(), output_size=len(values))
    rows, columns = (lines, first) if layout in ("csr", "bsr") else (first, lines)
    if values.ndim == 1:
        return rows, columns
    height, width = values.shape[1:]
    down, across = (torch.arange(size, device=A.device) for size in (height, width))
    return rows[:, None, None] * height + down[:, None], columns[:, None, None] * width + across


def _like(A: Array, values: Array) -> Array:
    if layout_of(A) == "coo":
        return torch.sparse_coo_tensor(
            A.indices(), values, A.shape, is_coalesced=True, check_invariants=False
        )
    _, indices, pointers = parts(A)
    return torch.sparse_compressed_tensor(
        pointers, indices, values, A.shape, layout=A.layout, check_invariants=False
    )
