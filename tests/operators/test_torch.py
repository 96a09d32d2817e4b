"""PyTorch's tensors, and gradients through a solve."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import ellipgpu
from ellipgpu import ConvergenceWarning
from ellipgpu.driver import placement, problem
from ellipgpu.operators import as_operator, torch_tensors
from ellipgpu.problems import poisson_2d
from tests.helpers import METHODS, gaussian, laplacian, relative_residual, residuals_only, system

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* (beta state|invariant):UserWarning")

LAYOUTS = {
    "dense": lambda T: T,
    "csr": lambda T: T.to_sparse_csr(),
    "csc": lambda T: T.to_sparse_csc(),
    "coo": lambda T: T.to_sparse_coo(),
    "bsr": lambda T: T.to_sparse_bsr((2, 2)),
    "bsc": lambda T: T.to_sparse_bsc((2, 2)),
}
A, B, _ = poisson_2d(12)


def csr(A, values=None):
    values = torch.from_numpy(A.data) if values is None else values
    return torch.sparse_csr_tensor(*map(torch.from_numpy, (A.indptr, A.indices)), values, A.shape)


def leaf(array):
    return torch.tensor(array, requires_grad=True)


def exact(A, b, **settings):
    return ellipgpu.solve(A, b, **{"rtol": 1e-12} | settings).x


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("M", [None, "jacobi", "chebyshev", "amg", "cholesky"])
def test_a_tensor_is_solved_as_scipys_matrix_is(kernels, layout, M):
    T = LAYOUTS[layout](torch.tensor(A.toarray()))
    found = ellipgpu.solve(T, torch.tensor(B), M=M, kernels=kernels, rtol=1e-9)
    assert isinstance(found.x, torch.Tensor) and relative_residual(A, found.x.numpy(), B) <= 1e-9
    assert found.backend == ellipgpu.solve(A, B, kernels=kernels).backend


def test_memory_is_shared_and_checks_are_made():
    T = csr(A.copy())
    assert np.shares_memory(as_operator(T, "A").values, T.values().numpy())
    T.values()[1] = 5
    with pytest.raises(ValueError, match="not symmetric"):
        ellipgpu.solve(T, B)
    T.col_indices()[1] = 999
    with pytest.raises(ValueError, match="malformed"):
        ellipgpu.solve(T, B)
    with pytest.raises(ValueError, match="square"):
        ellipgpu.solve(torch.ones(2, 3, 3).to_sparse_csr(), B)


@pytest.mark.parametrize(
    ("of_A", "of_b", "of_x"),
    [
        (torch.float32, torch.float64, torch.float64),
        (torch.bfloat16, torch.bfloat16, torch.float32),
        (torch.int64, torch.float32, torch.float64),
        (torch.float32, torch.complex64, torch.complex64),
    ],
)
def test_precisions_and_libraries_mix(of_A, of_b, of_x):
    T, b = torch.tensor(A.toarray()).to(of_A), torch.ones(144, dtype=of_b)
    for matrix in (T, T.to_sparse_csr(), T.to_sparse_coo()):
        x = ellipgpu.solve(matrix, b, rtol=1e-4).x
        assert x.dtype == of_x and relative_residual(A, x.numpy(), np.ones(144)) <= 1e-4
        assert isinstance(ellipgpu.solve(matrix, B).x, np.ndarray)
    assert isinstance(ellipgpu.solve(A, b.to_sparse(), rtol=1e-4).x, torch.Tensor)


@pytest.mark.parametrize("layout", ["dense", "csr"])
@pytest.mark.parametrize("M", [None, "chebyshev", "amg", "cholesky"])
def test_a_tensor_that_no_library_shares_stays_with_pytorch(monkeypatch, layout, M):
    """As on a GPU without CuPy."""
    for module in (placement, torch_tensors):
        monkeypatch.setattr(module, "sharing_place", lambda place: place)
    T, b = LAYOUTS[layout](torch.tensor(A.toarray())).float(), torch.tensor(B).float()
    with torch.autocast("cpu"):
        solution = ellipgpu.solve(T, b, M=M)
        with pytest.warns(ConvergenceWarning, match="not positive definite"):
            ellipgpu.solve(-T, b)
    assert solution.backend == "portable (torch)" and solution.x.dtype == torch.float32
    assert relative_residual(A, solution.x.numpy(), B) <= 1.01e-5


@pytest.mark.parametrize("method", [m for m in METHODS if m != "bfgs"])
def test_autocast_changes_no_bit(method):
    d = torch.linspace(1, 4, 300)
    plain = ellipgpu.solve(lambda v: d * v, d**0, method=method).x
    with torch.autocast("cpu"):
        assert_array_equal(ellipgpu.solve(lambda v: d * v, d**0, method=method).x, plain)
    assert_allclose(plain, 1 / d, atol=1e-3)


def test_devices(machine):
    b, seen = torch.tensor(B), set()

    def function(v):
        seen.add(type(v))
        return 2 * v

    for device in (torch.device("cpu"), "auto"):
        assert_allclose(ellipgpu.solve(function, b, device=device).x, b / 2)
    moved = ellipgpu.solve(csr(A), b, device=torch.device("cuda", 1))
    assert moved.backend == "fused (cuda:1)" and isinstance(moved.x, torch.Tensor)
    if not (torch.cuda.is_available() or torch.backends.mps.is_available()):
        for operator, device in ((function, "cuda"), (function, "mps"), (csr(A), "mps")):
            with pytest.raises(RuntimeError, match=f"'{device}' is not available"):
                ellipgpu.solve(operator, b, device=torch.device(device))
    assert seen == {torch.Tensor}


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(4,), (4, 2)])
@pytest.mark.parametrize("form", ["dense", "csr", "coo", "function"])
def test_gradcheck(dtype, shape, form):
    def solve(half, b):
        T = half + half.conj().T
        if form == "coo":
            return exact(torch.sparse_coo_tensor(torch.ones(4, 4).nonzero().T, T.flatten()), b)
        if form == "csr":  # PyTorch differentiates no complex one's construction
            return exact(csr(scipy.sparse.csr_array(np.ones((4, 4))), T.real.flatten()), b)
        return exact(T if form == "dense" else T.__matmul__, b)

    b = gaussian(np.random.default_rng(0), shape, dtype)
    assert torch.autograd.gradcheck(solve, (leaf(system(4, dtype=dtype)[0]), leaf(b)))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtypes", ["dd", "DD", "dD", "fd"])
def test_against_a_direct_solve_on_the_pattern(layout, dtypes):
    rng = np.random.default_rng(0)
    upper = np.eye(10, k=1) * (1 + 0.2j if dtypes[0] == "D" else 1)
    entries = upper + upper.conj().T + 3 * np.eye(10)
    dense, b = leaf(entries.astype(dtypes[0])), leaf(gaussian(rng, (10, 3), dtypes[1]))
    T = LAYOUTS[layout](dense.detach()).requires_grad_()
    weights = torch.tensor(gaussian(rng, (10, 3), dtypes[1]))
    of_T, of_b = torch.autograd.grad(exact(T, b), (T, b), weights)
    wanted = torch.autograd.grad(torch.linalg.solve(dense.to(b.dtype), b), (dense, b), weights)
    assert of_T.layout == T.layout
    stored = torch.ones(10, 10) if layout == "dense" else of_T.to_dense() != 0
    assert stored[dense != 0].all() and (layout == "dense" or stored.sum() <= 52)
    assert_allclose(of_T.to_dense(), wanted[0] * stored, atol=1e-6)
    assert_allclose(of_b, wanted[1], atol=1e-10)


def test_a_large_matrixs_values_get_their_gradient_with_no_dense_copy():
    big = scipy.sparse.csr_array(laplacian(300_000) + scipy.sparse.eye_array(300_000))
    scale, b = leaf(2.0), torch.ones(300_000, dtype=float)
    x = exact(csr(big, scale * torch.from_numpy(big.data)), b)
    x.sum().backward()
    assert scale.grad.item() == pytest.approx(-x.sum().item() / 2)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_and_cg(method):
    T, b = map(leaf, system(6, 3))
    wanted = torch.autograd.grad(torch.linalg.solve(T, b).sum(), (T, b))
    for x in (exact(T, b, method=method, rtol=1e-7), ellipgpu.cg(T, b[:, None], rtol=1e-7)[0]):
        for found, expected in zip(torch.autograd.grad(x.sum(), (T, b)), wanted, strict=True):
            assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("weight", [None, 1e12])
def test_rows_that_fix_a_value(weight):
    entries = laplacian(9).toarray()
    if weight:
        entries[4, 4] = weight
    else:
        entries[[0, 4]] = 3 * np.eye(9)[[0, 4]]
    T, b = leaf(entries), leaf(np.arange(1.0, 10))
    found = torch.autograd.grad(exact(T, b).square().sum(), (T, b))
    wanted = torch.autograd.grad(torch.linalg.solve(T, b).square().sum(), (T, b))
    for ours, theirs in zip(found, wanted, strict=True):
        assert_allclose(ours, theirs, atol=1e-7)


def test_one_set_up_and_nothing_recorded_per_iteration(monkeypatch):
    built, build = [], problem.choose_backend
    monkeypatch.setattr(problem, "choose_backend", lambda *a: built.append(1) or build(*a))
    d, recorded = leaf(np.linspace(1, 50, 200)), []

    def function(v):
        recorded.append(torch.is_grad_enabled())
        return d * v

    exact(function, torch.ones(200, dtype=float)).sum().backward()
    assert_allclose(d.grad, -1 / d.detach() ** 2, rtol=1e-8)
    assert len(built) == 1 and sum(recorded) == 2 and len(recorded) > 100


def test_a_function_that_differentiates_something_itself():
    d = leaf([1.0, 2.0])

    def hessian_times(v):
        w = v.detach().requires_grad_()
        return torch.autograd.grad((d * w * w).sum() / 2, w, create_graph=True)[0]

    ellipgpu.solve(hessian_times, torch.ones(2)).x.sum().backward()
    assert_allclose(d.grad, [-1, -0.25], rtol=1e-4)


def test_a_training_loop_differentiates_each_matrix_that_it_solved_with():
    b, solver, losses = torch.tensor(B), ellipgpu.Solver(csr(A), M="amg"), []
    scales = [leaf(1.0), leaf(3.0)]
    for scale in scales:
        solver.update(csr(A, scale * torch.from_numpy(A.data)))
        losses.append(solver.solve(b, rtol=1e-10).x @ b)
    sum(losses).backward()
    for scale, loss in zip(scales, losses, strict=True):
        assert scale.grad.item() == pytest.approx(-loss.item() / scale.item(), rel=1e-6)


@pytest.mark.parametrize("form", ["dense", "csr", "numpy", "scipy", "function", "penalised"])
@pytest.mark.parametrize("kept", [False, True])
def test_a_change_in_place_before_the_backward_pass_is_refused(kernels, form, kept):
    entries = (A + scipy.sparse.diags_array(1e30 * np.eye(144)[0] * (form == "penalised"))).tocsr()
    array = entries.toarray()
    tensor = torch.from_numpy(array)
    forms = {"dense": tensor, "csr": csr(entries), "numpy": array, "function": tensor.__matmul__}
    given, b = forms.get(form, entries), leaf(B)
    kernels = "portable" if form == "function" else kernels
    solver = ellipgpu.Solver(given, kernels=kernels)
    x = solver.solve(b, rtol=1e-10).x if kept else exact(given, b, kernels=kernels)
    wanted = np.linalg.solve(array, np.ones(144))
    assert_allclose(torch.autograd.grad(x.sum(), b, retain_graph=True)[0], wanted, atol=1e-7)
    array[-1, -1] = entries.data[-1] = 4.0001
    solver.update(given)
    with pytest.raises(RuntimeError, match="modified in place"):
        x.sum().backward()


def test_a_function_under_autocast_has_not_changed():
    T, b = torch.diag(torch.linspace(1.1, 1.9, 30)), leaf(np.ones(30, "f"))
    with torch.autocast("cpu"):
        x = ellipgpu.solve(lambda v: (T @ v[:, None])[:, 0], b, rtol=0.02).x
    x.sum().backward()
    assert_allclose(b.grad, 1 / T.diagonal(), rtol=0.1)


@pytest.mark.parametrize("M", [None, "jacobi", "amg", "cholesky", "operator"])
@residuals_only
def test_a_float32_gradient_that_is_right_to_rounding_does_not_warn(M):
    K = poisson_2d(30).A
    smoother = scipy.sparse.eye_array(900) + 1000 * (K - scipy.sparse.diags_array(K.sum(axis=1)))
    single = smoother.astype("f").tocsr()
    b = leaf(single @ gaussian(np.random.default_rng(0), 900, "f"))
    g = (1 + np.sin(np.linspace(0, 3, 900))).astype("f")
    if M == "operator":
        single, M = torch.tensor(single.toarray()).__matmul__, None
    ellipgpu.solve(single, b, M=M).x.backward(torch.tensor(g))
    assert relative_residual(smoother, b.grad.numpy(), g) > 1e-5, "the tolerance is out of reach"
    assert_allclose(b.grad, np.linalg.solve(smoother.toarray(), g), rtol=1e-4)


@residuals_only
def test_a_float32_gradient_that_is_off_still_warns():
    T, b = system(40, 1e9, "f")
    T = T + np.float32(30) * np.eye(40, dtype="f")
    b = leaf(T @ b)
    x = ellipgpu.solve(torch.tensor(T).__matmul__, b, rtol=1e-5).x
    with pytest.warns(ConvergenceWarning, match="gradients are off"):
        x.sum().backward()
    wanted = np.linalg.solve(T.astype(float), np.ones(40))
    assert abs(b.grad.numpy() - wanted).max() > 1e-3 * abs(wanted).max()


def test_what_falls_short_or_cannot_be_done_is_said():
    T, b = torch.diag(torch.arange(1.0, 21)), leaf(np.eye(20, dtype="f")[0])
    x = ellipgpu.solve(T, b, method="cg", maxiter=1).x
    with pytest.raises(RuntimeError, match="no second derivatives"):
        torch.autograd.grad(x.sum(), b, create_graph=True)
    with pytest.warns(ConvergenceWarning, match="backward solve fell short"):
        x.sum().backward(retain_graph=True)
    assert torch.autograd.grad(x.sum() * torch.inf, b)[0].isnan().all()
    with pytest.raises(TypeError, match=r"torch\.func"):
        torch.func.grad(lambda b: ellipgpu.solve(T, b).x.sum())(b)
    with pytest.warns(RuntimeWarning, match="cannot carry"):
        ellipgpu.solve(T.requires_grad_(), np.ones(20))
    with torch.no_grad():
        assert not ellipgpu.solve(T, b).x.requires_grad
