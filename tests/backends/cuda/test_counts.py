"""The figures of docs/gpu.md, counted on the stand-in from the kernels that are launched."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse

import ellipgpu
from bench.kinds import workload
from bench.matrices import stencil
from ellipgpu.backends import cuda
from ellipgpu.cli import selfcheck
from ellipgpu.controls import Controls
from ellipgpu.driver import Inputs, SetupCache, solve_system
from ellipgpu.operators import as_operator
from ellipgpu.problems import poisson_3d
from tests.conftest import on_cupy
from tests.helpers import relative_residual

MATRICES = {
    "varying": lambda: stencil(20, 3).A,
    "constant": lambda: poisson_3d(20).A,
    "mesh": lambda: workload("mesh-2d", 0.002).A,
    "contrast": lambda: workload("porous-3d", 0.002).A,
    "full row": lambda: selfcheck.matrix(selfcheck.Case("cg", None, "float64", "split")),
    "dense": lambda: poisson_3d(6).A.toarray(),
}


def per_iteration(machine, A, **settings):
    marks = []
    controls = Controls(
        rtol=0, maxiter=8, observer=lambda *_: marks.append(Counter(machine.counts))
    )
    solve_system(
        SetupCache(Inputs(A, device="cuda", **settings)), np.cos(range(A.shape[0])), None, controls
    )
    return marks[2] - marks[1]


@pytest.mark.parametrize(
    ("kind", "M", "most"),
    [("varying", None, 113), ("constant", None, 89), ("varying", "jacobi", 133)],
)
def test_bytes_per_unknown_and_product(machine, kind, M, most):
    A = MATRICES[kind]()
    moved = per_iteration(machine, A, method="cme", M=M)["bytes"]
    assert most - 1.5 < moved / A.shape[0] / 2 <= most + 0.5


@pytest.mark.parametrize("M", [None, "jacobi"])
@pytest.mark.parametrize("method", ["me", "cme"])
@pytest.mark.parametrize(("kind", "launches"), [("contrast", 4), ("mesh", 4), ("full row", 6)])
def test_launches_one_small_copy_and_no_allocation(machine, method, M, kind, launches):
    cost = per_iteration(machine, MATRICES[kind](), method=method, M=M)
    assert cost.pop("bytes") and 0 < cost.pop("bytes to pinned") <= 120
    assert cost == {"launches": launches, "to host": 1}


@pytest.mark.parametrize("M", ["chebyshev", "amg"])
def test_a_preconditioner_transfers_and_allocates_nothing(machine, M):
    cost = per_iteration(machine, MATRICES["mesh"](), method="cg", M=M)
    # The batch, and the look at the residual that saves applying M after the last step.
    assert cost.pop("to host") == 2 and set(cost) == {"launches", "bytes", "bytes to pinned"}


def test_a_dense_product_is_the_librarys(machine):
    cost = per_iteration(machine, MATRICES["dense"](), method="me", M=None)
    assert cost["launches"] <= 5 and cost["to host"] == 1 and "allocations" not in cost


def test_a_dense_float32_residual_is_one_launch(machine):
    A = MATRICES["dense"]().astype("f")
    ellipgpu.solve(A, A[0], device="cuda", rtol=1e-3)
    assert machine.launched["dense_residual"] == 1


def fetched_by(machine, solve):
    before = machine.counts["bytes to pageable"]
    solution = solve()
    return machine.counts["bytes to pageable"] - before, solution


@pytest.mark.parametrize("M", ["amg", "cholesky"])
@pytest.mark.parametrize(("dtype", "scale"), [("float64", 1), ("float64", 1e80), ("float32", 1)])
def test_a_matrix_that_the_host_has_is_not_fetched(machine, M, dtype, scale):
    A = (scale * stencil(10, 3, corners=True).A).astype(dtype)
    b = A @ np.ones(1000, dtype)
    fetched, solution = fetched_by(machine, lambda: ellipgpu.solve(A, b, M=M, device="cuda"))
    assert relative_residual(A, solution.x, b) <= 1e-5 and fetched < A.data.nbytes / 2


def test_a_matrix_on_the_device_is_fetched_once(machine):
    A = stencil(10, 3, corners=True).A
    matrix = as_operator(on_cupy("stand-in").put(A), "A")
    first, second = (fetched_by(machine, matrix.on_host) for _ in range(2))
    assert first[0] > A.data.nbytes and second[0] == 0 and (second[1] != A).nnz == 0


def test_the_host_matrix_does_not_stand_in_once_it_has_changed(machine):
    A = stencil(10, 3).A
    sent, place = A.copy(), cuda.place(None, 0)
    on_device = as_operator(A, "A").at(place, A.dtype)
    assert np.shares_memory(on_device.on_host().data, A.data)
    A.data[77] *= 1 + 1e-15
    assert (on_device.on_host() != sent).nnz == 0


@pytest.mark.parametrize(("span", "entries"), [(1, "float"), (1e-30, "double")])
def test_coarse_levels_are_in_single_precision_where_they_fit(machine, span, entries):
    K = stencil(12, 3).A
    A, b = scipy.sparse.block_diag([K, span * K], "csr"), np.repeat([1, span], K.shape[0])
    cache = SetupCache(Inputs(A, M="amg", device="cuda"))
    x = solve_system(cache, b, None, Controls(rtol=1e-10)).solution.x
    assert relative_residual(A, x, b) <= 1e-10
    second = cache.latest.system.M.levels[1]
    assert second.smoother.A.kind[1] == entries
    assert second.restrict.kind[1] == second.prolong.kind[1] == "float"
