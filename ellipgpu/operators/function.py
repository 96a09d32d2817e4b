"""An operator whose entries cannot be read."""

import sys
from collections.abc import Callable

import numpy as np

from .. import arrays
from ..arrays import HOST, Array
from .base import Operator, side_of


class ComplexProduct(TypeError):
    """An operator answered a real vector with a complex one."""


class Function(Operator):
    """A function, or anything with `matvec` or `@`."""

    def __init__(self, source: Array, name: str) -> None:
        self.name = name
        self._apply: Callable[[Array], Array] = source
        if hasattr(source, "matvec"):
            self._apply = source.matvec
        elif hasattr(source, "__matmul__"):
            self._apply = lambda v: source @ v
        shape, dtype = getattr(source, "shape", None), getattr(source, "dtype", None)
        self.size = None if shape is None else side_of(tuple(shape), name)
        if isinstance(dtype, type | str):
            dtype = np.dtype(dtype)
        self.dtype = None if dtype is None else arrays.working_dtype(dtype, name)
        linalg = sys.modules.get("scipy.sparse.linalg")
        self.place = HOST if linalg and isinstance(source, linalg.LinearOperator) else None
        self._apply = arrays.as_called(self._apply)
        #: Whether its results have been seen to require PyTorch's gradients.
        self.differentiable = False
        self._needs_grad_mode = False

    def recorded(self, v: Array) -> Array:
        """Apply it in the caller's own mode, and leave its result as it is."""
        result = self._apply(v)
        self.differentiable |= getattr(result, "requires_grad", False)
        return result

    def _unrecorded(self, v: Array) -> Array:
        if self.differentiable and not self._needs_grad_mode:
            try:
                with sys.modules["torch"].no_grad():
                    return self._apply(v)
            except RuntimeError:
                self._needs_grad_mode = True  # it differentiates something itself
        return self.recorded(v)

    def product(self, v: Array) -> Array:
        result = arrays.as_array(self._unrecorded(v), f"the result of {self.name}")
        n, shape = v.shape[0], tuple(result.shape)
        if shape not in ((n,), (n, 1), (1, n)):
            raise ValueError(f"{self.name} returned shape {shape} for a vector of shape ({n},)")
        dtype = arrays.working_dtype(v.dtype)
        found = arrays.working_dtype(result.dtype, f"the result of {self.name}")
        if found.kind == "c" and dtype.kind != "c":
            raise ComplexProduct(f"{self.name} returned complex values for a real vector")
        place = arrays.place_of(v)
        return place.xp.reshape(place.take(result, np.promote_types(dtype, found)), (n,))
