"""JAX holds no float64 by default. The status is that of the x which the caller gets."""

import pytest

from tests.helpers import python

# JAX's threads make every later fork warn, so it stays out of this process.
START = """
import warnings, jax, jax.numpy as jnp, numpy as np, pytest, scipy.sparse.linalg, ellipgpu
from tests.helpers import relative_residual
warnings.simplefilter("error")
A, b, _ = ellipgpu.problems.poisson_2d(12)
b = np.rint(9 * b)
"""


def with_jax(code):
    if python("import importlib.util as u; exit(not u.find_spec('jax'))", status=None).returncode:
        pytest.skip("needs jax")
    python(START + code, env={"JAX_PLATFORMS": "cpu"})


def test_the_x_that_is_returned_is_the_one_that_is_judged():
    with_jax("""
dense = jnp.asarray(A.toarray())
for matrix, rhs in [
    (A, jnp.asarray(b)),
    (A, jnp.asarray(b.astype(int))),
    (A.astype(complex), jnp.asarray(np.column_stack([b, 1j * b]))),
    (scipy.sparse.linalg.aslinearoperator(A), jnp.asarray(b)),
    (dense, jnp.asarray(b)),
    (dense.astype(int), jnp.asarray(b)),
]:
    given = np.asarray(rhs)
    x = ellipgpu.solve(matrix, rhs).x
    assert isinstance(x, jax.Array) and relative_residual(A, np.asarray(x), given) <= 1e-5
    with pytest.warns(ellipgpu.ConvergenceWarning, match="limit of (float32|complex64)"):
        solution = ellipgpu.solve(matrix, rhs, rtol=1e-12)
    true = np.linalg.norm(given - A @ np.asarray(solution.x, complex), axis=0).max()
    assert solution.residual_norm == pytest.approx(true, rel=1e-4)

assert ellipgpu.cg(A, jnp.asarray(b), rtol=1e-12)[1] > 0
with pytest.warns(ellipgpu.ConvergenceWarning, match="overflows float32"):
    assert np.isfinite(ellipgpu.solve(1e-60 * A, jnp.asarray(b)).x).all()

# Nor is a float64 b narrowed to suit A, or a library that has been given float64 held back.
assert relative_residual(A, ellipgpu.solve(dense, b / 7, rtol=1e-12).x, b / 7) <= 1e-12
jax.config.update("jax_enable_x64", True)
assert relative_residual(A, np.asarray(ellipgpu.solve(A, jnp.asarray(b), rtol=1e-12).x), b) <= 1e-12
""")


def test_sparse_matrices_and_every_M_with_no_stray_warning():
    with_jax("""
from jax.experimental import sparse
dense, rhs = jnp.asarray(A.toarray()), jnp.asarray(b)
kinds = (sparse.BCOO, sparse.BCSR, sparse.COO, sparse.CSR, sparse.CSC)
forms = [kind.fromdense(dense) for kind in kinds]
forms += [sparse.BCOO.fromdense(dense, nse=900), sparse.BCOO.fromdense(dense, n_batch=1)]
cases = [(form, "amg") for form in forms]
cases += [(dense, M) for M in (None, "jacobi", "chebyshev", "amg", "cholesky", np.eye(144), A)]
cases += [(lambda v: dense @ v, M) for M in (None, "chebyshev")]
for matrix, M in cases:
    x = ellipgpu.solve(matrix, rhs, M=M, rtol=1e-4).x
    assert isinstance(x, jax.Array) and relative_residual(A, np.asarray(x), b) <= 1.01e-4
with pytest.raises(ValueError, match="cannot move A"):
    ellipgpu.solve(lambda v: v, rhs, device="cuda")
""")


def test_tracing_is_refused_in_our_own_words():
    with_jax("""
from jax.experimental import sparse
I, ones = jnp.eye(2), jnp.ones(2)
S = sparse.BCOO.fromdense(I)
calls = [
    lambda p: ellipgpu.solve(I, p * ones).x,
    lambda p: ellipgpu.cg(p * I, ones)[0],
    lambda p: ellipgpu.solve(S * p, ones).x,
    lambda p: ellipgpu.solve(lambda v: p * v, ones).x,
    lambda p: ellipgpu.minimize(lambda x: x @ x, p * ones, jac=lambda x: 2 * x).x,
]
traced = [transform(lambda p, f=f: f(p).sum()) for f in calls for transform in (jax.jit, jax.grad)]
for function in [*traced, jax.jit(lambda p: ellipgpu.solve(I, ones).x)]:
    with pytest.raises(TypeError, match="ellipgpu solves eagerly"):
        function(2.0)
""")
