"""An operator whose entries cannot be read."""

import sys
from collections.abc import Callable

import numpy as np

from .. import arrays
from ..arrays import HOST, Array, gpus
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
        self.place = HOST if _is_operator_of("scipy", source) else None
        self.needs_gpu = _is_operator_of("cupyx.scipy", source)
        self._apply = arrays.as_called(self._apply)
        self._matmat = arrays.as_called(source.matmat) if _has_matmat(source) else None
        #: Whether its results have been seen to require PyTorch's gradients.
        self.differentiable = False
        self._needs_grad_mode = False

    @property
    def takes_blocks(self) -> bool:
        return self._matmat is not None

    def recorded(self, v: Array) -> Array:
        """Apply it in the caller's own mode, and leave its result as it is."""
        result = self._unchecked(v)
        self.differentiable |= getattr(result, "requires_grad", False)
        return result

    def _unchecked(self, v: Array) -> Array:
        return self._matmat(v) if self._matmat and v.ndim == 2 else self._apply(v)

    def _unrecorded(self, v: Array) -> Array:
        if self.differentiable and not self._needs_grad_mode:
            try:
                with sys.modules["torch"].no_grad():
                    return self._unchecked(v)
            except RuntimeError:
                self._needs_grad_mode = True  # it differentiates something itself
        return self.recorded(v)

    @property
    def is_bound(self) -> bool:
        """Whether it takes one library's arrays alone, wherever the solve runs."""
        return self.place is HOST or self.needs_gpu

    def product(self, v: Array) -> Array:
        if self.is_bound:
            home = arrays.place_of(v)
            own = gpus.place(None) if self.needs_gpu and not home.is_cupy else self.place
            if own and own != home:
                return home.take(self.product(own.take(v)))
        if v.ndim == 1:
            return self._checked(v)
        if self._matmat:
            try:
                return self._checked(v)
            except ComplexProduct:
                raise
            except (NotImplementedError, TypeError, ValueError):
                self._matmat = None  # a true fault will show in a vector's product too
        columns = [self._checked(arrays.copy(v[:, j])) for j in range(v.shape[1])]
        return arrays.namespace(v).stack(columns, axis=1)

    def _checked(self, v: Array) -> Array:
        result = arrays.as_array(self._unrecorded(v), f"the result of {self.name}")
        n, shape, wanted = v.shape[0], tuple(result.shape), tuple(v.shape)
        if shape not in ((wanted,) if v.ndim == 2 else (wanted, (n, 1), (1, n))):
            raise ValueError(f"{self.name} returned shape {shape} for a vector of shape {wanted}")
        dtype = arrays.working_dtype(v.dtype)
        found = arrays.working_dtype(result.dtype, f"the result of {self.name}")
        if found.kind == "c" and dtype.kind != "c":
            raise ComplexProduct(f"{self.name} returned complex values for a real vector")
        place = arrays.place_of(v)
        return place.xp.reshape(place.take(result, np.promote_types(dtype, found)), wanted)


def _is_operator_of(library: str, source: object) -> bool:
    linalg = sys.modules.get(f"{library}.sparse.linalg")
    return bool(linalg and isinstance(source, linalg.LinearOperator))


def _has_matmat(source: object) -> bool:
    """Every `LinearOperator` has one, but by default it hands `matvec` arrays of shape (n, 1)."""
    bases = [base for base in type(source).__mro__ if base.__name__ == "LinearOperator"]
    if not bases or not hasattr(bases[-1], "_matmat"):
        return callable(getattr(source, "matmat", None))
    if hasattr(source, own := "_CustomLinearOperator__matmat_impl"):
        return getattr(source, own) is not None
    names, parts = ("matmat", "_matmat"), getattr(source, "args", ())
    overrides = any(getattr(type(source), name) is not getattr(bases[-1], name) for name in names)
    return overrides and all(_has_matmat(part) for part in parts if hasattr(part, "matvec"))
