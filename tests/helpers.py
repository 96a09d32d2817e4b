"""Problems and oracles that owe nothing to the product."""

import importlib.util
import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

ROOT = Path(__file__).parents[1]
METHODS = ["me", "cme", "cg", "gd", "bb-long", "bb-short", "nesterov", "gd-wolfe", "bfgs"]
D = np.diag([1.0, 2.0, 3.0])
#: For a test of residuals, on systems so ill-conditioned that x may be far off.
residuals_only = pytest.mark.filterwarnings("ignore::ellipgpu.AccuracyWarning")


def dense(A):
    return A.toarray() if scipy.sparse.issparse(A) else np.asarray(A)


def laplacian(n, dtype=float):
    bands = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return bands.tocsr().astype(dtype)


def gaussian(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def with_spectrum(eigenvalues, rng, dtype=float):
    Q = np.linalg.qr(gaussian(rng, (len(eigenvalues),) * 2, np.promote_types(dtype, float))).Q
    A = Q * eigenvalues @ Q.conj().T
    return ((A + A.conj().T) / 2).astype(dtype)


def system(n=20, condition=10, dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    return with_spectrum(np.geomspace(1, condition, n), rng, dtype), gaussian(rng, n, dtype)


def relative_residual(A, x, b):
    """In double precision, and safe at extreme scales."""
    scale = float(np.abs(b).max())
    r = b.astype(complex) - A.astype(complex) @ x.astype(complex)
    return np.linalg.norm(r / scale) / np.linalg.norm(b.astype(complex) / scale)


def run(*command, status=0, timeout=240, env=(), cwd=None, text=True):
    done = subprocess.run(
        [str(word) for word in command],
        capture_output=True,
        text=text,
        timeout=timeout,
        env=os.environ | {"PYTHONPATH": str(ROOT)} | dict(env),
        cwd=cwd or ROOT,
    )
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


def python(code, **settings):
    """Run code in a fresh interpreter."""
    return run(sys.executable, "-c", textwrap.dedent(code), **settings)


def mpiexec(ranks):
    """The launcher that lies beside this Python, or else the system's."""
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if not launcher or not importlib.util.find_spec("mpi4py"):
        pytest.skip("needs mpi4py and mpiexec")
    return launcher, "-n", ranks


def solves(solver, A, b, **settings):
    solution = solver.solve(b, rtol=1e-8, **settings)
    assert relative_residual(A, solution.x, b) <= 1e-8
    return solution


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a: calls.append(1) or function(*a))
    return calls


def sampled(cases, *quick):
    """Mark the cases of a parametrised test as exhaustive, but for the `quick` ones."""
    assert all(case in cases for case in quick)

    def exhaustive(case):
        values = case if isinstance(case, tuple) else (case,)
        return pytest.param(*values, marks=pytest.mark.exhaustive)

    return [case if case in quick else exhaustive(case) for case in cases]
