"""What people use on a large sparse system, and we ourselves, as entrants to a race."""

import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import scipy.sparse
import scipy.sparse.linalg

import ellipgpu

from . import harness
from .trials import Entrant

Solve = Callable[[], Any]


def ours(A: Any, b: Any, rtol: float, **settings: Any) -> Solve:
    return partial(ellipgpu.solve, A, b, rtol=rtol, **settings)


def pardiso(A: Any, b: Any, rtol: float) -> Solve:
    """Its Cholesky factorisation. Taking the triangle and loading the library are not timed."""
    import pypardiso

    solver, upper = pypardiso.PyPardisoSolver(mtype=2), scipy.sparse.triu(A, format="csr")

    def solve() -> Any:
        x = solver.solve(upper, b)
        solver.free_memory(everything=True)
        return x

    return solve


def cholmod(A: Any, b: Any, rtol: float) -> Solve:
    """With its own choice of order and method. A symmetric CSR matrix is its own CSC form."""
    from sksparse.cholmod import cholesky

    columns = scipy.sparse.csc_matrix(A.T)
    return lambda: cholesky(columns)(b)


def scipy_cg(A: Any, b: Any, rtol: float) -> Solve:
    return partial(harness.scipy_cg, A, b, jacobi=True, rtol=rtol)


def spsolve(A: Any, b: Any, rtol: float) -> Solve:
    return partial(scipy.sparse.linalg.spsolve, A, b)


def multigrid(kind: str, A: Any, b: Any, rtol: float) -> Solve:
    import pyamg

    return lambda: getattr(pyamg, kind)(A).solve(b, tol=rtol, maxiter=10_000, accel="cg")


#: Each with the package that it needs.
PEERS: dict[str, tuple[str, Entrant]] = {
    "SciPy cg": ("scipy", scipy_cg),
    "PARDISO": ("pypardiso", pardiso),
    "CHOLMOD": ("sksparse", cholmod),
    "spsolve": ("scipy", spsolve),
    "PyAMG classical": ("pyamg", partial(multigrid, "ruge_stuben_solver")),
    "PyAMG aggregation": ("pyamg", partial(multigrid, "smoothed_aggregation_solver")),
}


def installed() -> dict[str, Entrant]:
    found = {}
    for name, (package, entrant) in PEERS.items():
        if importlib.util.find_spec(package):
            found[name] = entrant
        else:
            harness.say(f"{name} is skipped: {package} is not installed")
    return found
