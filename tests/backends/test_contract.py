"""A back end that is written against the contract alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ellipgpu
from ellipgpu.arrays import HOST
from ellipgpu.backends.contract import Backend, Costs
from ellipgpu.backends.sweep import Apply, Call, Stored, Vector
from ellipgpu.driver import problem
from ellipgpu.preconditioners import PRECONDITIONERS
from tests.helpers import relative_residual


class Map(Stored):
    def __init__(self, rows, apply, pointwise=False):
        self.rows, self.apply, self.pointwise = rows, apply, pointwise


class Minimal(Backend):
    name = "minimal"

    def vector(self, size):
        return Vector(size, np.zeros(size, self.dtype))

    def write(self, v, array):
        v.data = np.array(array, self.dtype)

    def read(self, v):
        return v.data

    def diagonal(self, entries):
        return Map(len(entries), entries.__mul__, pointwise=True)

    def store(self, matrix, hints):
        return Map(matrix.size, matrix.product)

    def costs(self, A, matrix):
        return Costs(sweep=0, product=matrix.stored, vector=0, operation=A.rows)

    def compile(self, sweep):
        def program(parameters):
            for step in sweep.steps:
                if isinstance(step, Call):
                    step.run()
                elif isinstance(step, Apply):
                    step.out.data = step.linear.apply(step.v.data)
                else:
                    sums = [sum(c.value(parameters) * v.data for c, v in row) for row in step.rows]
                    for out, values in zip(step.outs, sums, strict=True):
                        out.data = values
            dots = [np.vdot(u.data, v.data).real for u, v in sweep.pairs]
            return [dots[k] for k in sweep.batch]

        return program


@pytest.mark.parametrize("M", [None, *PRECONDITIONERS])
@pytest.mark.parametrize("method", ["me", "auto"])
def test_a_minimal_back_end(monkeypatch, method, M):
    A, b, _ = ellipgpu.problems.poisson_2d(14)
    usual = ellipgpu.solve(A, b, method=method, M=M, rtol=1e-8)
    monkeypatch.setattr(
        problem, "choose_backend", lambda _, place, dtype, *__: Minimal(HOST, dtype)
    )
    solution = ellipgpu.solve(A, b, method=method, M=M, rtol=1e-8)
    assert solution.backend == "minimal" and relative_residual(A, solution.x, b) <= 1e-8
    named = ellipgpu.solve(A, b, method=solution.method, M=solution.preconditioner, rtol=1e-8)
    assert solution.matvecs <= 1.1 * max(usual.matvecs, named.matvecs) + 4
    assert_allclose(solution.x, np.linalg.solve(A.toarray(), b), atol=1e-5)
