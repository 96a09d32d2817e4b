"""Small solves that between them take the ways which users' solves do.

A wheel holds every kernel that these call. So a new loop needs no mention here, unless it takes a
new kind of matrix to reach it.
"""

import tempfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.io
import scipy.sparse as sp

import ellipgpu
from ellipgpu.problems import poisson_2d, poisson_3d

PRECISIONS, WIDTHS = (np.float64, np.float32), (np.int32, np.int64)


def use(A: sp.csr_array, M: str, columns: int = 1) -> None:
    """Set up, update, and solve roughly for one column and for several."""
    B = np.random.default_rng(0).normal(size=(A.shape[0], columns)).astype(A.dtype)
    solver = ellipgpu.Solver(A, M=M, kernels="auto" if M == "cholesky" else "fused")
    solver.update(A)
    solver.solve(B[:, 0], rtol=0.1)
    solver.solve(B, rtol=0.1)


def in_each_form(A: sp.csr_array) -> Iterator[sp.csr_array]:
    for dtype, index in product(PRECISIONS, WIDTHS):
        form = sp.csr_array((A.data.astype(dtype), A.indices, A.indptr))
        form.indices, form.indptr = A.indices.astype(index), A.indptr.astype(index)
        yield form


def scaled(A: sp.csr_array, choices: list[float]) -> sp.csr_array:
    S = sp.diags_array(np.random.default_rng(0).choice(choices, A.shape[0]))
    return sp.csr_array(S @ A @ S)


def shuffled(A: sp.csr_array) -> sp.csr_array:
    order = np.random.default_rng(0).permutation(A.shape[0])
    return A[order][:, order]


def truss(side: int) -> sp.csr_array:
    """Bars between a grid's neighbours, with two unknowns to a node, and one edge held."""
    nodes = np.arange(side**2).reshape(side, side)
    pairs = {
        (1.0, 0.0): (nodes[:, :-1], nodes[:, 1:]),
        (0.0, 1.0): (nodes[:-1], nodes[1:]),
        (0.7, 0.7): (nodes[:-1, :-1], nodes[1:, 1:]),
        (-0.7, 0.7): (nodes[:-1, 1:], nodes[1:, :-1]),
    }
    unit = sp.eye_array(side**2, format="csr")
    bars = [sp.kron(unit[i.ravel()] - unit[j.ravel()], [list(d)]) for d, (i, j) in pairs.items()]
    strains = sp.vstack(bars, format="csr")[:, 2 * side :]
    return sp.csr_array(strains.T @ strains)


def storage() -> None:
    grid = sp.csr_array(poisson_2d(100).A)
    for A in (grid, scaled(grid, [1, 2, 3]), shuffled(grid)):
        for form in in_each_form(A):
            use(form, "jacobi")


def cholesky() -> None:
    """The factors are simplicial, supernodal, and dissected and in single precision."""
    thin, thick, large = poisson_2d(20).A, poisson_3d(13).A, poisson_3d(38).A
    for A in (thin, thick, large, thin.astype(complex), thick.astype(complex)):
        use(sp.csr_array(A), "cholesky", columns=8)
    ellipgpu.solve(*poisson_2d(30), rtol=1e-10)


def multigrid() -> None:
    grid, nodal = sp.csr_array(poisson_2d(100).A), truss(40)
    kept = np.flatnonzero(np.arange(nodal.shape[0]) % 26)  # as on rollers, some nodes lack one
    for A in (grid, shuffled(grid), scaled(grid, [-1, 1, 5]), nodal, nodal[kept][:, kept]):
        use(A, "amg")


def cycles() -> None:
    """These call no further loop, but emit the kernels that most of multigrid's cycles need."""
    grid, solid = sp.csr_array(poisson_2d(70).A), scaled(sp.csr_array(poisson_3d(18).A), [1, 1.01])
    for A, dtype in product((grid, solid), PRECISIONS):
        use(A.astype(dtype), "amg", columns=8)


def files() -> None:
    with tempfile.TemporaryDirectory() as folder, mock.patch("ellipgpu.io.screen.LARGE", 0):
        scipy.io.mmwrite(path := Path(folder, "A.mtx"), poisson_2d(3).A)
        ellipgpu.read_matrix(path)


#: Each runs in a process of its own, if there are the CPUs. The longest come first.
TASKS = (cholesky, multigrid, storage, cycles, files)
