"""`Solution.error`, `xtol` and `AccuracyWarning`, held against direct solves."""

import json
import math
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg

import ellipgpu
from ellipgpu import AccuracyWarning, ConvergenceWarning, Status
from ellipgpu.cli import main
from ellipgpu.driver.error import SAFETY, remaining
from ellipgpu.problems import poisson_2d
from tests.helpers import METHODS, dense, gaussian, laplacian, relative_residual, system

MS = [None, "jacobi", "chebyshev", "amg", "cholesky"]


def error_of(A, x, b):
    exact = np.linalg.solve(dense(A).astype(complex), b)
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


def beam(n=150):
    """Under Jacobi its residual meets 1e-5 long before the smooth part of x has been found."""
    A = (laplacian(n) @ laplacian(n)).tocsr()
    x = np.sin(np.linspace(0, 3, n)) + gaussian(np.random.default_rng(0), n)
    return A, A @ x


def neumann(side):
    path = sp.csgraph.laplacian(sp.eye_array(side, k=1) + sp.eye_array(side, k=-1))
    return sp.kronsum(path, path).tocsr()


def test_a_steady_rate_is_summed_as_a_geometric_series():
    assert remaining(1e-4, 1e-4, 1e-5) == pytest.approx(SAFETY * 1e-4 / 9)
    # This error has fallen half as fast as the residual.
    assert remaining(1e-2, 1e-4, 1e-6) == pytest.approx(SAFETY * 1e-2 / 9)
    assert remaining(0.5, 1e-4, 1e-16) < 1e-10 and remaining(0, 1e-4, 1e-5) == 0


@pytest.mark.parametrize("method", METHODS)
def test_every_method_estimates_its_error_and_meets_xtol(on, method):
    A, b = system(40, 20)
    rough = on.solve(A, b, method=method, rtol=1e-3)
    assert 0.3 <= rough.error / error_of(A, on.get(rough.x), b) <= 1000
    assert f"estimated error in x {rough.error:.2g}" in rough.message
    if method != "nesterov":  # whose error falls as a power of the iterations
        fine = on.solve(A, b, method=method, rtol=1e-3, xtol=1e-8)
        assert fine.converged and fine.error <= 1e-8 and error_of(A, on.get(fine.x), b) <= 3e-8


@pytest.mark.parametrize("dtype", ["d", "D", "f"])
@pytest.mark.parametrize("M", MS)
def test_every_M(on, M, dtype):
    A = poisson_2d(24).A.astype(dtype)
    b = gaussian(np.random.default_rng(0), 576, dtype)
    solution = on.solve(A, b, M=M, rtol=1e-4)
    assert 0.3 <= solution.error / error_of(A, on.get(solution.x), b) <= 100


@pytest.mark.parametrize("scale", [(1e150, 1), (1e-150, 1e-160), (1, 1e170), (1e40, 1e-40)])
@pytest.mark.parametrize("M", ["jacobi", "cholesky"])
@pytest.mark.parametrize("xtol", [None, 1e-9])
def test_scale_does_not_matter(scale, M, xtol):
    A, b, _ = poisson_2d(20)
    of_A, of_b = (2.0 ** round(math.log2(factor)) for factor in scale)
    plain = ellipgpu.solve(A, b, M=M, xtol=xtol)
    scaled = ellipgpu.solve(of_A * A, of_b * b, M=M, xtol=xtol)
    assert scaled.iterations == plain.iterations
    assert 0.1 < scaled.error / plain.error < 10


def test_a_small_residual_on_a_wrong_x_is_warned_of(kernels):
    A, b = beam()
    with pytest.warns(AccuracyWarning, match="xtol.*M='cholesky'") as heard:
        solution = ellipgpu.solve(A, b, method="cg", M="jacobi", kernels=kernels)
    assert len(heard) == 1 and heard[0].filename == __file__
    assert solution.converged and relative_residual(A, solution.x, b) <= 1e-5
    assert error_of(A, solution.x, b) > 0.1 and solution.error > 0.1


def test_who_is_not_warned():
    A, b = beam()
    assert ellipgpu.solve(A, b, M="jacobi", rtol=1e-3).error > 0.1
    assert ellipgpu.solve(A, b, M="jacobi", atol=1e-3 * np.linalg.norm(b)).error > 0.1
    assert ellipgpu.solve(A, b, M="jacobi", xtol=1).converged
    assert error_of(A, ellipgpu.solve(A, b, M="jacobi", xtol=math.inf).x, b) > 0.1
    x, info = ellipgpu.cg(A, b)
    assert info == 0 and error_of(A, x, b) > 0.1


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("M", MS)
def test_xtol_finds_the_answer_also_from_the_wrong_one(M, warm, kernels):
    A, b = beam()
    x0 = ellipgpu.cg(A, b)[0] if warm else None
    solution = ellipgpu.Solver(A, M=M, kernels=kernels).solve(b, x0, xtol=1e-4)
    assert solution.converged and error_of(A, solution.x, b) <= 3e-4


def test_xtol_goes_on_without_a_restart():
    A, b = beam()
    asked = ellipgpu.solve(A, b, method="cg", xtol=1e-4)
    plain = ellipgpu.solve(A, b, method="cg", rtol=1e-13)
    assert asked.iterations <= plain.iterations
    np.testing.assert_allclose(asked.history[:-1], plain.history[: asked.iterations - 1])


def test_auto_counts_the_further_digits():
    A, b, _ = poisson_2d(300)
    assert ellipgpu.solve(A, b, rtol=0.1).preconditioner == "jacobi"
    solution = ellipgpu.solve(A, b, rtol=0.1, xtol=1e-9)
    exact = scipy.sparse.linalg.spsolve(A, b)
    assert solution.preconditioner != "jacobi" and solution.iterations < 40
    assert np.linalg.norm(solution.x - exact) <= 3e-9 * np.linalg.norm(exact)


def test_a_constant_that_A_nearly_annihilates_is_not_overlooked():
    A = neumann(12) + 1e-9 * sp.eye_array(144)
    b = A @ (1 + gaussian(np.random.default_rng(0), 144))
    with pytest.warns(AccuracyWarning):
        assert error_of(A, ellipgpu.solve(A, b, method="cg").x, b) > 0.5
    assert error_of(A, ellipgpu.solve(A, b, method="cg", xtol=1e-3).x, b) <= 3e-3


def test_xtol_looks_past_heavy_rows():
    rng = np.random.default_rng(0)
    stiffness = np.where(np.arange(61) // 10 % 2, 1.0, 1e8)
    D = sp.eye_array(61, 60) - sp.eye_array(61, 60, k=-1)
    A = (D.T @ sp.diags_array(stiffness) @ D).tocsr()
    b = A @ gaussian(rng, 60)
    assert error_of(A, ellipgpu.solve(A, b, M="jacobi", xtol=1e-4).x, b) <= 3e-4


@pytest.mark.parametrize(("dtype", "xtol"), [("f", 1e-10), ("d", 1e-18), ("d", 0)])
@pytest.mark.parametrize("M", MS)
def test_an_xtol_beyond_the_precision_is_said_to_be(dtype, xtol, M, kernels):
    A, b = (v.astype(dtype) for v in poisson_2d(15)[:2])
    with pytest.warns(ConvergenceWarning, match="cannot be shown to meet xtol"):
        solution = ellipgpu.solve(A, b, M=M, rtol=1e-4, xtol=xtol, kernels=kernels)
    assert solution.status is Status.STAGNATED and solution.matvecs < 3000
    assert error_of(A, solution.x, b) <= 100 * np.finfo(dtype).eps


def test_maxiter_before_xtol():
    A, b = beam()
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        solution = ellipgpu.solve(A, b, method="cg", rtol=1e-3, xtol=1e-6, maxiter=200)
    assert solution.status is Status.MAX_ITERATIONS and solution.error > 0.01


def test_an_estimate_at_maxiter_and_none_without_a_basis():
    A, b, _ = poisson_2d(40)

    def stop(iterate):
        if iterate.iteration == 9:
            raise StopIteration

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        cut = ellipgpu.solve(A, b, method="cg", maxiter=40)
        assert 0.3 <= cut.error / error_of(A, cut.x, b) <= 100
        assert math.isnan(ellipgpu.solve(A, b, method="cg", callback=stop).error)
        assert math.isnan(ellipgpu.solve(-A, b).error)
    assert math.isnan(ellipgpu.solve(A, b, ellipgpu.solve(A, b, rtol=1e-9).x).error)
    assert ellipgpu.solve(A, 0 * b, xtol=1e-9).error == 0
    assert math.isnan(ellipgpu.minimize(lambda x: x @ x, np.ones(2), jac=lambda x: 2 * x).error)


@pytest.mark.parametrize("M", MS)
@pytest.mark.parametrize("xtol", [None, 1e-6])
def test_a_warm_start_gives_no_false_alarm(M, xtol):
    A, b, _ = poisson_2d(30)
    exact, noise = np.linalg.solve(dense(A), b), gaussian(np.random.default_rng(0), 900)
    for x0 in (exact, 0.9 * exact, 1e6 * noise, exact + 1e-5 * noise, exact + 1e-3 * noise):
        solution = ellipgpu.solve(A, b, x0, M=M, xtol=xtol)
        if solution.iterations:
            assert solution.error <= (xtol or 1e-3)
        else:
            assert xtol is None and math.isnan(solution.error)
        assert error_of(A, solution.x, b) <= 3 * (xtol or 1e-3)


@pytest.mark.parametrize("M", MS)
@pytest.mark.parametrize("dtype", "df")
@pytest.mark.parametrize("xtol", [None, 1e-4])
def test_a_singular_A_gives_no_false_alarm(M, dtype, xtol, kernels):
    A = sp.block_diag([neumann(20), 0.3 * neumann(9)], "csr").astype(dtype)
    for seed in (0, 1, 2, 10, 16):
        parts = np.split(gaussian(np.random.default_rng(seed), 481), [400])
        b = np.concatenate([part - part.mean() for part in parts]).astype(dtype)
        solution = ellipgpu.solve(A, b, M=M, xtol=xtol, kernels=kernels)
        assert solution.converged and relative_residual(A, solution.x, b) <= 1e-5


def test_a_change_of_M_gives_no_false_alarm():
    A, b = beam(400)
    solution = ellipgpu.solve(A, b, rtol=1e-9)
    assert "M changed" in solution.message and error_of(A, solution.x, b) <= 1e-4


def test_a_kept_factor_is_applied_once_while_the_error_is_plainly_small(monkeypatch):
    A, b, _ = poisson_2d(20)
    solver = ellipgpu.Solver(A, M="cholesky")
    M, calls = solver._cache.latest.system.M, []
    action = M.action
    monkeypatch.setattr(M, "action", lambda *a: calls.append(1) or action(*a))
    errors = [solver.solve(b * np.cos(k * np.arange(400))).error for k in range(4)]
    assert len(calls) == 5 and all(0 < error < 1e-12 for error in errors)


def test_each_column_has_its_own():
    A, b = beam()
    B = np.column_stack([0 * b, b, np.ones(150), 2 * b])
    with pytest.warns(AccuracyWarning, match="in column [13], the worst of 2") as heard:
        solution = ellipgpu.solve(A, B, method="cg", M="jacobi")
    errors = [column.error for column in solution.columns]
    assert len(heard) == 1 and errors[0] == 0 and errors[2] < 1e-3 and errors[1] > 0.1
    assert solution.error == max(errors) and "largest estimated error" in solution.message
    X = ellipgpu.solve(A, B, M="jacobi", xtol=1e-4).x
    assert all(error_of(A, X[:, j], B[:, j]) <= 3e-4 for j in (1, 2, 3))


@pytest.mark.parametrize("xtol", [-1, math.nan, "1e-4"])
def test_a_bad_xtol_is_refused(xtol):
    with pytest.raises((ValueError, TypeError), match="xtol"):
        ellipgpu.solve(*system(), xtol=xtol)


def test_the_command(tmp_path, capsys):
    A, b = beam()
    scipy.io.mmwrite(tmp_path / "A.mtx", A)
    np.save(tmp_path / "b.npy", b)
    files = [str(tmp_path / name) for name in ("A.mtx", "b.npy")]
    words = [*files, "--precond", "jacobi", "--device", "cpu"]
    assert main(["solve", *words, "--method", "cg"]) == 0
    out, err = capsys.readouterr()
    assert "\nerror     ~" in out and "--xtol 1e-4" in err and "--precond cholesky" in err
    assert main(["solve", *words, "--xtol", "1e-5", "--json", "-o", str(tmp_path / "x.npy")]) == 0
    out, err = capsys.readouterr()
    assert not err and json.loads(out)["error"] <= 1e-5
    assert error_of(A, np.load(tmp_path / "x.npy"), b) <= 3e-5
    assert main(["compare", *words, "--methods", "cg"]) == 0
    assert "error" in capsys.readouterr().out


def test_a_run_that_is_cut_short_for_another_M_has_not_met_xtol(data):
    A = ellipgpu.read_matrix(data / "spd" / "bcsstk18.mtx.gz").tocsr()
    for x in (np.ones(A.shape[0]), gaussian(np.random.default_rng(0), A.shape[0])):
        assert np.linalg.norm(ellipgpu.solve(A, A @ x, xtol=1e-4).x - x) <= 3e-4 * np.linalg.norm(x)


def test_a_factor_gets_the_heat_methods_tiny_entries_right(data):
    path = data / "real" / "mesh_bunny_heat.npz"
    A, b = sp.load_npz(path), np.load(path)["b"]
    exact = scipy.sparse.linalg.spsolve(A.tocsc(), b)
    assert abs(exact).min() < 1e-30 * exact.max()
    np.testing.assert_allclose(ellipgpu.solve(A, b, M="cholesky").x, exact, rtol=1e-6)


@pytest.mark.parametrize("M", ["jacobi", "cholesky"])
def test_xtol_outlasts_a_guess_that_is_many_precisions_too_large(M):
    A, b = (v.astype("f") for v in poisson_2d(8)[:2])
    solution = ellipgpu.solve(A, b, 1e20 * b, M=M, rtol=1e15, xtol=1e-4)
    assert error_of(A, solution.x, b) <= 3e-4
