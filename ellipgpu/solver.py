"""`solve` and `Solver`: minimise ½xᵀAx − bᵀx + c."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from .driver.progress import progress_bar
from .driver.request import Request
from .driver.setup import Setup
from .solution import ConvergenceWarning, Iterate, Solution


def solve(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    method: str = "auto",
    M: Any = None,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    c: float = 0.0,
    options: Mapping[str, float] | None = None,
    callback: Callable[[Iterate], object] | None = None,
    progress: bool = False,
    device: str | None = None,
    kernels: str = "auto",
) -> Solution:
    """Minimise f(x) = ½xᵀAx − bᵀx + c, that is, solve Ax = b.

    Parameters
    ----------
    A : array, sparse matrix, operator or function
        Symmetric (Hermitian) positive definite. A dense array of any array-API library, a SciPy
        or CuPy sparse matrix, anything with ``@`` or ``matvec``, or a function v ↦ Av.
    b : array of shape (n,) or (n, k)
    x0 : array, optional
        The first iterate; zero by default.
    method : str
        ``"me"``, ``"cme"``, ``"cg"``, ``"gd"``, ``"bb-long"``, ``"bb-short"``, ``"nesterov"``,
        ``"gd-wolfe"`` or ``"bfgs"``, with nothing added. ``"auto"`` is ``"cme"``, with Jacobi if
        no `M` is given and the diagonal can be read.
    M : str, array, sparse matrix, operator, function or PyAMG hierarchy, optional
        ``"jacobi"``, ``"chebyshev"``, ``"amg"``, or an approximate inverse of `A`.
    rtol, atol : float
        Stop when ‖b − Ax‖₂ ≤ max(atol, rtol·‖b‖₂).
    maxiter : int, optional
        By default max(10n, 10,000).
    c : float
        The constant in f.
    options : dict, optional
        ``"lipschitz"`` for Nesterov; ``"a"``, ``"m1"`` and ``"m2"`` for the Wolfe search.
    callback : function, optional
        Given an `Iterate` after each iteration. It may raise StopIteration to end the solve.
    progress : bool
        Draw a progress bar on standard error.
    device : str, optional
        None runs where the arrays are. ``"cuda"``, ``"cuda:1"`` and ``"cpu"`` move them, and
        ``"auto"`` takes a GPU if one works.
    kernels : str
        ``"fused"``, ``"portable"``, or ``"auto"``: fused unless the problem is small.

    Returns
    -------
    Solution
        Its `x` has the shape, library and device of `b`.

    Raises
    ------
    ValueError, TypeError
        Before any iteration, for input that cannot be solved.

    Warns
    -----
    ConvergenceWarning
        If the recomputed residual misses the tolerance.

    Examples
    --------
    >>> import ellipgpu
    >>> sol = ellipgpu.solve([[4, 1], [1, 3]], [6, 7], method="me")
    >>> sol.converged, sol.iterations, sol.x.round(12)
    (True, 1, array([1., 2.]))
    """
    setup = Setup(A, method=method, M=M, options=options, device=device, kernels=kernels)
    request = Request(rtol=rtol, atol=atol, maxiter=maxiter, c=c, callback=callback)
    return _solve(setup, b, x0, request, progress)


class Solver:
    """Checks and stores A and M once, for many solves. The arguments are those of `solve`.

    Do not change A or M while the solver is in use: it may share their memory. Calls from several
    threads take turns.

    Examples
    --------
    >>> import ellipgpu
    >>> solver = ellipgpu.Solver([[4, 1], [1, 3]])
    >>> solver.solve([6, 7]).x.round(12), solver.solve([5, 4]).x.round(12)
    (array([1., 2.]), array([1., 1.]))
    """

    def __init__(
        self,
        A: Any,
        *,
        method: str = "auto",
        M: Any = None,
        options: Mapping[str, float] | None = None,
        device: str | None = None,
        kernels: str = "auto",
    ) -> None:
        self._setup = Setup(A, method=method, M=M, options=options, device=device, kernels=kernels)
        self._setup.prepare()

    def solve(
        self,
        b: Any,
        x0: Any = None,
        *,
        rtol: float = 1e-5,
        atol: float = 0.0,
        maxiter: int | None = None,
        c: float = 0.0,
        callback: Callable[[Iterate], object] | None = None,
        progress: bool = False,
    ) -> Solution:
        """Solve Ax = b, as `ellipgpu.solve` does."""
        request = Request(rtol=rtol, atol=atol, maxiter=maxiter, c=c, callback=callback)
        return _solve(self._setup, b, x0, request, progress)


def _solve(setup: Setup, b: Any, x0: Any, request: Request, progress: bool) -> Solution:
    shown = progress and setup.problem.A.ranks.rank == 0
    with progress_bar(setup.problem.method, shown) as request.observer:
        solution = setup.solve(b, x0, request)
    if not solution.converged:
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=3)
    return solution
