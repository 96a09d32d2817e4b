"""Ours and CuPy's `cg` on a GPU. Both start with A and b there, and end with x on the host."""

import math
from collections.abc import Callable
from typing import Any

import ellipgpu
from ellipgpu.problems import Problem

from . import harness
from .harness import Row


def contenders(
    problem: Problem, settings: Row, jacobi: bool, limits: Row, check: Callable[[Any], None]
) -> dict[str, Callable[[], float]]:
    """One that misses the tolerance within `limits` takes for ever."""
    import cupy
    import cupyx.scipy.sparse
    import cupyx.scipy.sparse.linalg

    A = cupyx.scipy.sparse.csr_matrix(problem.A)
    b, x0 = (None if v is None else cupy.asarray(v) for v in problem[1:])

    def ours() -> Any:
        return ellipgpu.solve(A, b, x0, **settings, **limits).x.get()

    def theirs() -> Any:
        M = cupyx.scipy.sparse.diags(1 / A.diagonal(), format="csr") if jacobi else None
        return cupyx.scipy.sparse.linalg.cg(A, b, x0, M=M, **limits)[0].get()

    found = {}
    for name, solve in (("ours on GPU", ours), ("CuPy", theirs)):
        found[name] = harness.clocked(solve, check)
        try:
            found[name]()  # both compile on their first run
        except harness.WrongAnswer:
            found[name] = lambda: math.inf
    return found
