"""Real set-ups that come to nothing: their budgets, and the way back."""

import math
import re

import numpy as np
import pytest
import scipy.sparse

import ellipgpu
from bench.kinds import workload
from ellipgpu.auto.policy import Policy
from ellipgpu.backends.formats.csr import Csr
from ellipgpu.driver import Inputs, SetupCache
from ellipgpu.operators.sample import RowSample
from ellipgpu.preconditioners import multigrid
from ellipgpu.preconditioners.budget import Budget, Overrun
from ellipgpu.preconditioners.cholesky.analysis import Analysis
from ellipgpu.problems import poisson_2d, poisson_3d
from tests.helpers import relative_residual


def lasso(samples):
    """An ADMM step for sparse regression on words, some of which are in most samples."""
    rng, words, eye = np.random.default_rng(0), 4 * samples, scipy.sparse.eye_array
    word = (50 * ((words / 50 + 1) ** rng.random(12 * samples) - 1)).astype(int).clip(max=words - 1)
    places = (np.arange(samples).repeat(12), word)
    X = scipy.sparse.csr_array((np.log(2 + word) / 25, places), shape=(samples, words))
    fit = scipy.sparse.hstack([X, -eye(samples)])
    A = 100 * fit.T @ fit + scipy.sparse.block_diag([0.2 * eye(words), 2 * eye(samples)])
    return A.tocsr(), fit.T @ rng.normal(size=samples)


def solved(A, b, **settings):
    solution = ellipgpu.solve(A, b, rtol=1e-8, **settings)
    assert relative_residual(A, solution.x, b) <= 1e-8
    return solution


@pytest.fixture
def gullible(monkeypatch, no_factor):
    """Every matrix is forecast to be a Laplacian."""
    monkeypatch.setattr(RowSample, "departure", 0.0)
    monkeypatch.setattr(RowSample, "rescaled", False)


def test_a_search_that_overruns_is_dropped_and_told_of(gullible):
    A, b = lasso(12_000)
    solution, jacobi = solved(A, b), solved(A, b, M="jacobi")
    assert re.search(
        r"M='amg' was dropped after iteration \d+, since it cost too much", solution.message
    )
    assert solution.preconditioner == "jacobi" and solution.matvecs <= 1.5 * jacobi.matvecs


def test_a_hierarchy_that_does_worse_than_jacobi_is_left(gullible, monkeypatch):
    monkeypatch.setattr(Policy, "budget", lambda *_: Budget(math.inf))
    A, b = lasso(12_000)
    solution, jacobi = solved(A, b), solved(A, b, M="jacobi")
    assert re.findall(r"to '(\w+)'", solution.message) == ["amg", "jacobi"]
    assert solution.matvecs <= 2 * jacobi.matvecs


def test_a_matrix_that_does_not_coarsen_is_told_of(gullible, monkeypatch):
    monkeypatch.setattr(multigrid.coarsening, "STALLED", 0)
    message = solved(*workload("porous-3d", 0.05)[:2]).message
    assert re.search(r"M='amg' was dropped.*, since A does not suit it\.", message)


def test_a_tiny_factor_that_is_put_aside_is_told_of():
    A = poisson_2d(8).A
    A = (A - scipy.sparse.diags_array(A.sum(axis=1))).tocsr()
    assert "M='cholesky' was dropped" in solved(A, A @ np.cos(range(64))).message


class Meter(Budget):
    def __init__(self):
        super().__init__(1e30)
        self.charges = []

    def charge(self, work):
        self.charges.append(work)


def build_hierarchy(A, budget):
    def builder(given):
        given.budget = budget
        return multigrid.AMG.build(given)

    cache = SetupCache(Inputs(A))
    cache.prepare()
    cache.latest.problem.build(builder, None, lambda _: None)


def order(A, budget):
    Analysis(Csr.uniform(A), 2, budget).dissect(budget)


@pytest.mark.parametrize("step", [build_hierarchy, order])
def test_a_step_is_abandoned_at_its_limit(step):
    A, meter = poisson_3d(25).A.tocsr(), Meter()
    step(A, meter)
    step(A, Budget(1.001 * (whole := sum(meter.charges))))
    with pytest.raises(Overrun) as raised:
        step(A, Budget(0.9 * whole))
    assert 0.9 * whole < raised.value.needed <= 1.001 * whole


@pytest.mark.parametrize("step", [build_hierarchy, order])
def test_its_counts_are_linear_in_the_entries_despite_dense_rows(step):
    each = []
    for samples in (6000, 24_000):
        (A, _), meter = lasso(samples), Meter()
        step(A, meter)
        each.append(sum(meter.charges) / A.nnz)
    assert 0 < each[1] <= 1.5 * each[0]


def test_a_solver_leaves_a_losing_hierarchy_for_good(gullible, monkeypatch):
    monkeypatch.setattr(Policy, "budget", lambda *_: Budget(math.inf))
    A, b = lasso(12_000)
    solver = ellipgpu.Solver(A)
    messages = [solver.solve(b, rtol=1e-8).message for _ in range(6)]
    assert "from 'amg' to 'jacobi'" in "".join(messages[:2])
    assert "M changed" not in "".join(messages[3:])
