"""What a user is shown: printed objects, a bar in a notebook, and pointers to what was meant."""

import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import rich.console

import ellipgpu

from .helpers import ROOT, D, laplacian

A, B, _ = ellipgpu.problems.poisson_2d(40)


def test_a_solution_prints_as_a_few_lines():
    solution = ellipgpu.solve(A, B, method="cg", M="amg")
    lines = repr(solution).splitlines()
    assert lines[0] == "Solution: converged" and len(lines) <= 8 and max(map(len, lines)) <= 88
    shown = " ".join(str(solution).split())
    for fact in (solution.message, "shape (1600,), float64", "cg with amg", "products with A"):
        assert fact in shown
    smooth = ellipgpu.minimize(lambda x: x @ x, np.ones(3), jac=lambda x: 2 * x)
    assert f"{smooth.nfev} values of f, {smooth.njev} gradients" in repr(smooth)


def test_a_solver_prints_its_matrix_and_what_it_has_chosen():
    solver = ellipgpu.Solver(A)
    assert f"1,600 rows, {A.nnz:,} stored entries, float64" in repr(solver)
    assert "cholesky" not in repr(solver)
    solver.logdet()
    solver.solve(B)
    assert re.search(r"method +auto\n +in use +cg with cholesky", repr(solver))
    assert "a function" in repr(ellipgpu.Solver(A.dot, method="cg"))


def test_a_notebook_gets_one_display_that_ends_at_the_last_iteration(monkeypatch):
    drawn = []

    def draw(bar):
        drawn.append(bar._repr_mimebundle_(["text/plain"], [])["text/plain"])

    display = SimpleNamespace(display=lambda *_, display_id: SimpleNamespace(update=draw))
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    monkeypatch.setattr(rich.console, "_is_jupyter", lambda: True)
    monkeypatch.setattr(rich, "_console", None)
    solution = ellipgpu.solve(laplacian(300), np.ones(300), method="cg", progress=True)
    assert "iteration 1," in drawn[0] and f"iteration {solution.iterations}," in drawn[-1]


def test_a_preconditioner_given_as_the_method_is_pointed_out():
    with pytest.raises(ValueError, match="pass M='cholesky'"):
        ellipgpu.solve(D, np.ones(3), method="cholesky")


@pytest.mark.parametrize(
    ("matrix", "b", "recipe"),
    [
        (np.stack([D, D]), np.ones((2, 3)), "A batch of systems"),
        (lambda u: u + 0.1 * u[:, ::-1], np.ones((4, 4)), "An operator on images"),
        (lambda u: u, np.ones((4, 4, 3)), "An operator on images"),
        (A, B.reshape(40, 40), "An operator on images"),
        (np.triu(D + 0.1), np.ones(3), "One triangle"),
    ],
)
def test_a_misreading_is_pointed_to_its_recipe(matrix, b, recipe):
    with pytest.raises((ValueError, IndexError), match=f'see "{recipe}" in docs/recipes.md'):
        ellipgpu.solve(matrix, b)
    assert f"\n## {recipe}\n" in (ROOT / "docs/recipes.md").read_text("utf-8")
