"""`Solver.update`, changes in place, and copies of a `Solver`."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import ellipgpu
from bench.diffusion import finite_volumes
from bench.kinds import workload
from bench.parts import smooth_noise
from ellipgpu.backends import formats
from ellipgpu.backends.formats.csr import Csr
from ellipgpu.backends.formats.slices import indices_of, of_single_rows, to_slices
from ellipgpu.preconditioners.multigrid import coarsening
from ellipgpu.preconditioners.multigrid.grouped import grouped_triple_product
from ellipgpu.preconditioners.multigrid.repeated import sliced_triple_product
from ellipgpu.problems import poisson_2d
from tests.helpers import ROOT, counted, laplacian, relative_residual, solves


def rock(seed, contrast):
    field = smooth_noise(np.random.default_rng(seed), (150, 150), 2)
    return finite_volumes(np.exp(contrast * field)).tocsr()


@pytest.mark.parametrize("group", [2, 3])
def test_a_grouped_triple_product_is_scipys(group):
    A = scipy.sparse.random_array((5000, 5000), density=1e-3, rng=0, format="csr")
    P = scipy.sparse.random_array((5000, 1206), density=2e-3, rng=1, format="csr")
    R = P.T.tocsr()
    expected = R @ A @ P
    pattern = (expected.indices, expected.indptr)
    assert_allclose(grouped_triple_product(pattern, R, A, P, group, 5).data, expected.data)


@pytest.mark.parametrize("width", [1, 8])
@pytest.mark.parametrize("power", [1, 2])
def test_a_sliced_triple_product_is_scipys(width, power):
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((5003, 5003), density=4e-3, rng=rng, format="csr")
    P = scipy.sparse.random_array((5003, 1201), density=1e-2, rng=rng, format="csr")
    P.data -= 0.5
    R, noise = P.T.tocsr(), rng.random(5003)
    expected = R @ A @ P

    def sliced(matrix):
        csr = Csr.of(matrix)
        return of_single_rows(csr) if width == 1 else to_slices(csr, width, 2, matrix.dtype)

    pattern = (indices_of(sliced(expected), expected.indptr, 2), expected.indptr)
    found = sliced_triple_product(pattern, sliced(R), A, sliced(P), noise, power, 2)
    assert_allclose(found.A.toarray(), expected.toarray(), atol=1e-12)
    assert_allclose(found.diagonal, expected.diagonal(), atol=1e-12)
    assert_allclose(found.noise, abs(R).power(power) @ noise)


@pytest.mark.filterwarnings("ignore::ellipgpu.ConvergenceWarning")
@pytest.mark.parametrize("form", ["plain", "one mode", "float32", "complex", "singular"])
@pytest.mark.parametrize("kind", ["porous-3d", "image"])
def test_an_update_makes_the_cycle_that_a_fresh_set_up_does(kernels, kind, form):
    """A power of two leaves the coarsening as it is. Two iterations show any fault in M."""
    A, b, _ = workload(kind, 0.03)
    if form == "float32":
        A, b = A.astype(np.float32), b.astype(np.float32)
    elif form == "complex":
        turned = 0.01j * scipy.sparse.triu(A, 1)
        A = (A + 0.1 * scipy.sparse.diags_array(A.diagonal()) + turned + turned.conj().T).tocsr()
    elif form == "singular":
        A, b = (A - scipy.sparse.diags_array(A.sum(axis=1))).tocsr(), b - b.mean()
    M = ellipgpu.Multigrid(modes=np.ones(len(b)) if form == "one mode" else None)
    solver = ellipgpu.Solver(A, method="cg", M=M, kernels=kernels)
    for factor in (4, 16):
        solver.update(factor * A)
        fresh = ellipgpu.solve(factor * A, b, method="cg", M=M, kernels=kernels, maxiter=2).x
        roundings = 1e-4 if form == "float32" else 1e-9
        assert_allclose(solver.solve(b, maxiter=2).x, fresh, atol=roundings * abs(fresh).max())


@pytest.mark.parametrize("M", [None, "jacobi", "chebyshev", "amg", "cholesky"])
def test_update_with_any_pattern_and_form(on, M):
    A, b, _ = poisson_2d(12)
    solver = ellipgpu.Solver(on.put(A), M=M, kernels=on.kernels)
    turned = 0.1j * scipy.sparse.triu(A, 1)
    others = [3 * A, 1e100 * A, A.toarray(), laplacian(144), A @ A, 2 * A @ A]
    for other in [*others, *(k * A + turned + turned.conj().T for k in (9, 10, 11))]:
        solver.update(on.put(other))
        assert relative_residual(other, on.get(solver.solve(on.put(b)).x), b) <= 1e-5


@pytest.mark.parametrize("kind", ["mesh-2d", "topology", "beam-3d"])
def test_update_reuses_the_numbering_and_the_coarsening(kind, monkeypatch):
    A, b, coordinates = workload(kind, 0.03, seed=2)
    solver = ellipgpu.Solver(A, M=ellipgpu.Multigrid(coordinates=coordinates))
    first = solves(solver, A, b).iterations
    searches = counted(monkeypatch, formats, "narrower_order")
    coarsenings = counted(monkeypatch, coarsening.Galerkin, "step")
    for _ in range(3):
        A.data *= 4
        solver.update(A)
        assert solves(solver, A, b).iterations == first
    assert not searches and not coarsenings


@pytest.mark.parametrize("M", [None, "amg"])
def test_update_coarsens_afresh_when_it_must(M, no_factor):
    A, b = rock(0, 2), np.random.default_rng(0).normal(size=150**2)
    solver = ellipgpu.Solver(A, M=M)
    assert solves(solver, A, b).preconditioner == "amg"
    solver.update(A := rock(0, 2.1))
    assert solves(solver, A, b).iterations <= 14
    solver.update(A := rock(1, 3))
    assert sum(solves(solver, A, b).iterations for _ in range(2)) > 30
    assert solves(solver, A, b).iterations <= 14


@pytest.mark.parametrize(("M", "most"), [(None, 39), ("amg", 5)])
@pytest.mark.parametrize("updates", [True, False])
def test_solves_that_fail_count_towards_a_fresh_set_up(M, most, updates):
    """The anisotropy turns, so the first coarsening is of no use."""
    K, eye, b = laplacian(130), scipy.sparse.eye_array(130), poisson_2d(130).b
    across, down = scipy.sparse.kron(eye, K, "csr"), scipy.sparse.kron(K, eye, "csr")
    solver, A = ellipgpu.Solver(across + 1e-2 * down, M=M), down + 1e-2 * across
    solver.update(A)
    with warnings.catch_warnings(record=True, action="always") as failures:
        for _ in range(40):
            if updates and M:
                solver.update(A)
            x = solver.solve(b, rtol=1e-8, maxiter=15 if M else 25).x
    assert 0 < len(failures) <= most and relative_residual(A, x, b) <= 1e-8


def test_a_multigrid_with_no_coarse_level_is_set_up_afresh():
    K, b, _ = poisson_2d(60)
    eye = scipy.sparse.eye_array(3600)
    solver = ellipgpu.Solver(eye + 1e-4 * K, M="amg")
    solver.update(eye + 1e6 * K)
    assert solves(solver, eye + 1e6 * K, b).iterations <= 12


@pytest.mark.parametrize("M", ["jacobi", "amg", "cholesky", ellipgpu.Multigrid()])
def test_a_function_is_refused_where_M_needs_entries(M):
    A, b, _ = poisson_2d(15)
    solver = ellipgpu.Solver(A, M=M)
    with pytest.raises(ValueError, match="needs the entries"):
        solver.update(A.__matmul__)
    solves(solver, A, b)


def test_a_refused_update_leaves_the_solver_as_it_was(kernels):
    A, b, _ = poisson_2d(15)
    solver = ellipgpu.Solver(A, M="amg", kernels=kernels)
    before = solves(solver, A, b).x
    skewed, infinite, wild = A.copy(), A.copy(), A.copy()
    skewed.data[1], infinite.data[7], wild.indices[3] = 9, np.inf, 10**6
    refusals = [("symmetric", skewed), ("finite", infinite), ("malformed", wild)]
    for words, wrong in [*refusals, ("same size", laplacian(7)), ("positive diagonal", -A)]:
        with pytest.raises(ValueError, match=words):
            solver.update(wrong)
        assert_array_equal(solver.solve(b, rtol=1e-8).x, before)
    solves(copy.deepcopy(solver), A, b)


def changed_in_place(factor, every=1, **settings):
    A, b, _ = poisson_2d(25)
    solver = ellipgpu.Solver(A, **settings)
    A.data[every - 1 :: every] *= factor
    return solver, A, b


@pytest.mark.parametrize("M", [None, "amg", "cholesky"])
@pytest.mark.parametrize(("factor", "every"), [(3, 5), (-1, 1), (np.nan, 1)])
def test_a_change_in_place_that_spoils_A_is_named(kernels, M, factor, every):
    solver, _, b = changed_in_place(factor, every, M=M, kernels=kernels)
    with pytest.raises(ValueError, match=r"changed in place.*solver\.update\(A\)"):
        solver.solve(b)


@pytest.mark.parametrize("M", [None, "amg", "cholesky"])
@pytest.mark.parametrize("factor", [3, 1.001])
def test_a_rescaling_in_place_is_never_answered_for_the_old_A(kernels, M, factor):
    """Restarts from the true residual make up for a slight one, unless an M is built meanwhile."""
    solver, A, b = changed_in_place(factor, M=M, kernels=kernels)
    builds = kernels == "portable" and M is None
    if builds or factor == 3:
        with pytest.raises(ValueError, match="changed in place"):
            solver.solve(b)
        solver.update(A)
    assert relative_residual(A, solver.solve(b).x, b) <= 1e-5


def test_copies_solve_and_hold_the_arguments_alone(kernels):
    A, b, _ = poisson_2d(20)
    solver = ellipgpu.Solver(A, M=ellipgpu.Multigrid(modes=np.ones(400)), kernels=kernels)
    solver.update(2 * A)
    solves(solver, 2 * A, b)
    saved = pickle.dumps(solver)
    assert len(saved) < len(pickle.dumps(A)) + 8 * 400 + 600
    for twin in (pickle.loads(saved), copy.deepcopy(solver), copy.copy(solver)):
        assert solves(twin, 2 * A, b).preconditioner == "amg"
        twin.update(A)
    solves(solver, 2 * A, b)


def test_the_first_format_of_pickle_loads_and_a_later_one_is_named():
    saved = (ROOT / "tests/released/solver-1.pickle").read_bytes()
    assert_allclose(pickle.loads(saved).solve([6, 7]).x, [1, 2])
    with pytest.raises(ValueError, match="format 2"):
        pickle.loads(saved.replace(b"version\x94K\x01", b"version\x94K\x02"))
