"""Gradients through a solve, for every method: one more solve, with the same set-up.

With r = b − Ax for a fixed x, a change in b or A moves the solution by A⁻¹dr. So x's gradient g
becomes the gradient A⁻ᴴg of r, and PyTorch takes it from there to b and to whatever A depends on.
"""

import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from array_api_compat import is_torch_array

from . import arrays
from .arrays import Array
from .controls import Controls
from .driver import Answer, SetupCache, solve_system
from .driver.problem import Fingerprint, StoredProblem
from .forks import UNFORKED
from .operators import Function, Matrix
from .solution import ConvergenceWarning, Solution

#: A gradient that is right to this many roundings is as good as its precision allows.
ROUNDINGS = 1000


def with_gradients(answer: Answer, cache: SetupCache, b: Array, controls: Controls) -> Solution:
    """Return the solution with an x that carries gradients, if b or A requires them."""
    solution, torch = answer.solution, sys.modules.get("torch")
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
    if isinstance(A, Function):
        solution = replace(solution, matvecs=solution.matvecs + 1)  # for its fingerprint
    adjoint = _Adjoint(cache, answer.problem, b, controls)
    x = autograd.Inverse.apply(r, columns, adjoint.solve).reshape(x.shape)
    parts = tuple(replace(column, x=x[:, j]) for j, column in enumerate(solution.columns))
    return replace(solution, x=x, columns=parts)


class _Adjoint:
    """Solves Aᴴy = g, to the relative tolerances of the solve for b, or else to rounding."""

    def __init__(
        self, cache: SetupCache, problem: StoredProblem, b: Array, controls: Controls
    ) -> None:
        self._cache, self._problem, rtol = cache, problem, controls.rtol
        if not rtol and (size := arrays.norm(arrays.as_array(b, "b").reshape(-1) * 1.0)):
            rtol = min(controls.atol / size, 1e-5)
        # y is often far larger than g, so its rounding alone may exceed the tolerance on g.
        step = max(rtol, ROUNDINGS * arrays.epsilon(problem.backend.dtype))
        xtol, maxiter = controls.xtol, controls.maxiter
        self._controls = Controls(rtol=rtol, xtol=xtol, maxiter=maxiter, step_tolerance=step)
        # A `DistributedMatrix` has its own copy of the entries.
        with self._plainly():
            shared = not cache.inputs.ranks.distributed
            self._fingerprint = Fingerprint(problem) if shared else None

    def solve(self, g: Array) -> Array:
        problem = self._problem
        self._require_unchanged()
        if not math.isfinite(arrays.peak(g)):
            return g * math.nan  # as a scaler of mixed-precision losses expects
        if problem.symmetric is problem.given:
            return self._symmetric(g)
        # Identity rows of A are columns of Aᴴ, whose unknowns follow from the others.
        A, fixed, home = problem.given, problem.fixed, arrays.place_of(g)
        assert isinstance(A, Matrix) and fixed is not None
        identity, diagonal = home.take(fixed.slack) == 0, home.take(fixed.diagonal)
        y = self._symmetric(g * ~identity[:, None])
        for j in range(y.shape[1]):
            with A.place.current():
                product = A.adjoint_product(A.place.take(y[:, j]))
            y[:, j] += identity * (g[:, j] - home.take(product)) / diagonal
        return y

    def _require_unchanged(self) -> None:
        """PyTorch's version counters would miss SciPy's arrays, and whatever a function reads."""
        self._cache.inputs.A.check_unchanged()
        with self._plainly():
            if self._fingerprint and not self._fingerprint.matches():
                raise RuntimeError(
                    "A has been modified in place since the solve, so its gradients cannot be "
                    "computed. Call backward() before changing A, or give each solve a new A"
                )

    @contextmanager
    def _plainly(self) -> Iterator[None]:
        """Apply A alike in both passes. The backward one runs outside the caller's autocast."""
        torch = sys.modules["torch"]
        place = self._problem.backend.place
        kind = place.device.type if place.is_torch else "cpu"
        with torch.autocast(kind, enabled=False), arrays.silenced(), place.finishing():
            yield

    def _symmetric(self, g: Array) -> Array:
        b = g[:, 0] if g.shape[1] == 1 else g
        solution = solve_system(self._cache, b, None, self._controls).solution
        if not solution.converged:
            message = f"The backward solve fell short, so gradients are off. {solution.message}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return solution.x.reshape(g.shape)
