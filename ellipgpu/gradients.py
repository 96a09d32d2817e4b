"""Gradients through a solve, for every method: one more solve, with the same set-up.

With r = b − Ax for a fixed x, a change in b or A moves the solution by A⁻¹dr. So x's gradient g
becomes the gradient A⁻ᴴg of r, and PyTorch takes it from there to b and to whatever A depends on.
"""

import math
import sys
import warnings
from dataclasses import replace

from array_api_compat import is_torch_array

from . import arrays
from .arrays import Array
from .controls import Controls
from .driver import SystemCache
from .extras import UNFORKED
from .operators import Function, Matrix
from .solution import ConvergenceWarning, Solution


def with_gradients(
    solution: Solution, cache: SystemCache, b: Array, controls: Controls
) -> Solution:
    """Return the solution with an x that carries gradients, if b or A requires them."""
    torch = sys.modules.get("torch")
    if torch is None or not torch.is_grad_enabled():
        return solution
    A, source, x = cache.inputs.A, cache.inputs.source, solution.x
    through_function = isinstance(A, Function) and A.differentiable
    through_matrix = is_torch_array(source) and getattr(source, "requires_grad", False)
    through_b = is_torch_array(b) and b.requires_grad
    if not (through_function or through_matrix or through_b):
        return solution
    if not is_torch_array(x):
        message = "A requires gradients, but x cannot carry them: pass b as a PyTorch tensor"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
        return solution
    with UNFORKED:
        from . import autograd

    columns = x.reshape(len(x), -1)
    r = torch.zeros_like(columns)
    if through_b:
        r = r + b.to_dense().reshape(r.shape)
    if through_matrix:
        r = r - autograd.product_link(source, columns)
    if isinstance(A, Function) and through_function:
        r = r - torch.stack([A.recorded(v.clone()).reshape(-1) for v in columns.T], dim=1)
        solution = replace(solution, matvecs=solution.matvecs + columns.shape[1])
    adjoint = _Adjoint(cache, b, controls)
    x = autograd.Inverse.apply(r, columns, adjoint.solve).reshape(x.shape)
    parts = tuple(replace(column, x=x[:, j]) for j, column in enumerate(solution.columns))
    return replace(solution, x=x, columns=parts)


class _Adjoint:
    """Solves Aᴴy = g, to the relative tolerance of the solve for b."""

    def __init__(self, cache: SystemCache, b: Array, controls: Controls) -> None:
        self._cache, self._fixed, rtol = cache, cache.identity_rows, controls.rtol
        if not rtol and (size := arrays.norm(arrays.as_array(b, "b").reshape(-1) * 1.0)):
            rtol = min(controls.atol / size, 1e-5)
        self._controls = Controls(rtol=rtol, maxiter=controls.maxiter)

    def solve(self, g: Array) -> Array:
        if not math.isfinite(arrays.peak(g)):
            return g * math.nan  # as a scaler of mixed-precision losses expects
        if self._fixed is None:
            return self._symmetric(g)
        # Identity rows of A are columns of Aᴴ, whose unknowns follow from the others.
        A, home = self._cache.inputs.A, arrays.place_of(g)
        assert isinstance(A, Matrix)
        identity, diagonal = home.take(self._fixed.slack) == 0, home.take(self._fixed.diagonal)
        y = self._symmetric(g * ~identity[:, None])
        A.check_unchanged()
        for j in range(y.shape[1]):
            rest = g[:, j] - home.take(A.adjoint_product(A.place.take(y[:, j])))
            y[:, j] += identity * rest / diagonal
        return y

    def _symmetric(self, g: Array) -> Array:
        solution = self._cache.solve(g[:, 0] if g.shape[1] == 1 else g, None, self._controls)
        if not solution.converged:
            message = f"The backward solve fell short, so gradients are off. {solution.message}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return solution.x.reshape(g.shape)
