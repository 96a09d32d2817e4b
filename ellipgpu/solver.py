"""`solve` and `Solver`: minimise ½xᵀAx − bᵀx + c."""

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypedDict

from .arrays import Array
from .as_preconditioner import as_preconditioner
from .controls import Controls
from .driver import Inputs, SetupCache, solve_system
from .factorisation import Factorisation, Seed, check_count
from .gradients import with_gradients
from .progress import progress_bar
from .solution import (
    AccuracyWarning,
    ConvergenceWarning,
    Iterate,
    Solution,
    labelled,
    with_preconditioner,
)

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

PICKLE_VERSION = 1


class _Settings(TypedDict):
    method: str
    M: object
    options: Mapping[str, float] | None
    device: object
    kernels: str


def solve(
    A: object,
    b: Array,
    x0: Array = None,
    *,
    method: str = "auto",
    M: object = None,
    rtol: float = 1e-5,
    atol: float = 0.0,
    xtol: float | None = None,
    maxiter: int | None = None,
    c: float = 0.0,
    options: Mapping[str, float] | None = None,
    callback: Callable[[Iterate], object] | None = None,
    progress: bool = False,
    device: object = None,
    kernels: str = "auto",
) -> Solution:
    """Minimise f(x) = ½xᵀAx − bᵀx + c, that is, solve Ax = b.

    Parameters
    ----------
    A : array, sparse matrix, operator or function
        Symmetric (Hermitian) positive definite. A dense array of any array-API library, a data
        frame, a sparse matrix of SciPy, CuPy, PyTorch or JAX, anything with ``@`` or ``matvec``,
        or a function v ↦ Av. A matrix may have identity rows or penalty rows that fix some
        unknowns' values.
    b : array of shape (n,) or (n, k)
    x0 : array, optional
        The first iterate; zero by default.
    method : str
        ``"me"``, ``"cme"``, ``"cg"``, ``"gd"``, ``"bb-long"``, ``"bb-short"``, ``"nesterov"``,
        ``"gd-wolfe"`` or ``"bfgs"``, with nothing added. ``"auto"`` is ``"cme"`` or ``"cg"``.
        With no `M` it begins with Jacobi, and changes to multigrid or Cholesky when that pays.
    M : str, Multigrid, array, sparse matrix, operator, function or PyAMG hierarchy, optional
        ``"jacobi"``, ``"chebyshev"``, ``"amg"``, ``"cholesky"``, a `Multigrid`, or an approximate
        inverse of `A`.
    rtol, atol : float
        Stop when ‖b − Ax‖₂ ≤ max(atol, rtol·‖b‖₂). If rows fix values, the other rows must meet
        the tolerance on their own too.
    xtol : float, optional
        Go on until `Solution.error`, the estimated relative error in x, is at most this too. With
        none, ``method="auto"`` goes on if x is probably over 1 % off. With inf, it never does.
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
    device : str or torch.device, optional
        None runs where the arrays are. ``"cuda"``, ``"cuda:1"`` and ``"cpu"`` move them, and
        ``"auto"`` takes a GPU if one works.
    kernels : str
        ``"fused"``, ``"portable"``, or ``"auto"``: fused unless the problem is small.

    Returns
    -------
    Solution
        Its `x` has the shape, library and device of `b`, and carries PyTorch's gradients.

    Raises
    ------
    ValueError, TypeError
        Before any iteration, for input that cannot be solved.

    Warns
    -----
    ConvergenceWarning
        If the recomputed residual misses the tolerance, or the estimated error misses `xtol`.
    AccuracyWarning
        If no `xtol` is given, and x is probably over 1 % off though its residual meets a tolerance
        of 1e-4·‖b‖ or less: under a named method, or if ``"auto"`` could come no closer.

    Examples
    --------
    >>> import ellipgpu
    >>> sol = ellipgpu.solve([[4, 1], [1, 3]], [6, 7], method="me")
    >>> sol.converged, sol.iterations, sol.x.round(12)
    (True, 1, array([1., 2.]))
    """
    inputs = Inputs(A, method=method, M=M, options=options, device=device, kernels=kernels)
    controls = Controls(rtol=rtol, atol=atol, xtol=xtol, maxiter=maxiter, c=c, callback=callback)
    return _solve(SetupCache(inputs), b, x0, controls, progress)


class Solver:
    """Checks and stores A and M once, for many solves. The arguments are those of `solve`.

    It may share their memory, so after a change to A call `update`. Calls from several threads
    take turns. A pickle or a copy holds the arguments, and sets itself up anew.

    Examples
    --------
    >>> import ellipgpu
    >>> solver = ellipgpu.Solver([[4, 1], [1, 3]])
    >>> solver.solve([6, 7]).x.round(12), solver.solve([5, 4]).x.round(12)
    (array([1., 2.]), array([1., 1.]))
    """

    def __init__(
        self,
        A: object,
        *,
        method: str = "auto",
        M: object = None,
        options: Mapping[str, float] | None = None,
        device: object = None,
        kernels: str = "auto",
    ) -> None:
        options = dict(options) if isinstance(options, Mapping) else options
        settings = _Settings(method=method, M=M, options=options, device=device, kernels=kernels)
        self._A, self._settings = A, settings
        self._cache = SetupCache(Inputs(A, **settings, lasting=True))
        self._cache.prepare()

    def update(self, A: object) -> None:
        """Take another matrix of the same size, or the same one after a change in place.

        With the same pattern, the numbering, the storage's structure and multigrid's coarsening
        are reused. If A is refused, the solver stays as it was.
        """
        self._cache = self._cache.successor(Inputs(A, **self._settings, lasting=True))
        self._A = A

    def aspreconditioner(self) -> "LinearOperator":
        """Return M as a fixed, symmetric linear operator, for `lobpcg`, `minres` or `gmres`.

        It approximates the inverse of A as A was given, and no later solve or `update` changes it.
        With no `M` and no method named, it is the M that many solves would get, which one trial
        solve finds. It is CuPy's `LinearOperator` if A is CuPy's, and otherwise SciPy's.
        """
        return as_preconditioner(self._cache)

    def logdet(self) -> float:
        """Return log det A, from a Cholesky factor in double precision.

        The factor is made if there is none, and is then kept: for `sample`, and for later solves
        unless another M or a method was named. `update` makes it again with the same ordering.

        Raises
        ------
        ValueError
            If A is singular or indefinite, an operator, or a `DistributedMatrix`.

        Examples
        --------
        >>> import ellipgpu, math
        >>> round(math.exp(ellipgpu.Solver([[4, 1], [1, 3]]).logdet()), 12)
        11.0
        """
        return Factorisation.kept_by(self._cache).log_determinant()

    def sample(self, count: int, rng: Seed = None) -> Array:
        """Draw from N(0, A⁻¹), the Gaussian whose precision matrix is A. See `logdet` for errors.

        Parameters
        ----------
        count : int
        rng : int or numpy.random.Generator, optional
            Whatever `numpy.random.default_rng` takes.

        Returns
        -------
        array of shape (n, count)
            A draw in each column, with the library, device and precision of A. For a complex A
            they are circularly symmetric, and the mean of xxᴴ is A⁻¹.
        """
        count = check_count(count)
        return Factorisation.kept_by(self._cache).sample(count, rng)

    def __repr__(self) -> str:
        inputs, setup = self._cache.inputs, self._cache.latest
        asked = inputs.M.name if self._settings["M"] is not None else None
        facts = {
            "A": inputs.A.description(),
            "method": with_preconditioner(self._settings["method"], asked),
        }
        if setup:
            method, source, M = setup.in_use.choice
            running = with_preconditioner(method, source.name if M else None)
            facts["in use"] = f"{running}, {setup.problem.backend.name}"
        return labelled("Solver", facts)

    def __getstate__(self) -> dict[str, object]:
        return {"version": PICKLE_VERSION, "A": self._A, **self._settings}

    def __setstate__(self, state: dict[str, Any]) -> None:
        arguments = dict(state)
        if (version := arguments.pop("version")) != PICKLE_VERSION:
            raise ValueError(f"this Solver was pickled in format {version}: upgrade ellipgpu")
        Solver.__init__(self, **arguments)

    def solve(
        self,
        b: Array,
        x0: Array = None,
        *,
        rtol: float = 1e-5,
        atol: float = 0.0,
        xtol: float | None = None,
        maxiter: int | None = None,
        c: float = 0.0,
        callback: Callable[[Iterate], object] | None = None,
        progress: bool = False,
    ) -> Solution:
        """Solve Ax = b, as `ellipgpu.solve` does."""
        controls = Controls(
            rtol=rtol, atol=atol, xtol=xtol, maxiter=maxiter, c=c, callback=callback
        )
        return _solve(self._cache, b, x0, controls, progress)


def _solve(cache: SetupCache, b: Array, x0: Array, controls: Controls, progress: bool) -> Solution:
    if progress and cache.inputs.ranks.rank == 0:
        label = "auto" if cache.inputs.automatic else cache.inputs.method
        with progress_bar(label, True, controls) as watched:
            answer = solve_system(cache, b, x0, watched)
    else:
        answer = solve_system(cache, b, x0, controls)
    if not answer.solution.converged:
        warnings.warn(answer.solution.message, ConvergenceWarning, stacklevel=3)
    if answer.caution:
        warnings.warn(answer.caution, AccuracyWarning, stacklevel=3)
    return with_gradients(answer, cache, b, controls)
