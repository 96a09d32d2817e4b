"""One suite, run on every back end through the `on` fixture."""

import os
import shutil
import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

import ellipgpu
from ellipgpu import arrays
from ellipgpu.backends import cuda
from ellipgpu.preconditioners import PRECONDITIONERS

from .helpers import dense
from .inside import new_vectors_hold_nan
from .once import Once

# The search for doctests would import these, and with them MPI and CuPy.
collect_ignore = ["mpi/solves.py", "mpi/multigrid.py", "backends/cuda/standin.py"]


def pytest_configure(config):
    """Keep compiled code in a folder that the workers share, and that goes when they are done."""
    if "ELLIPGPU_TEST_BUILDS" not in os.environ:
        folder = os.environ["ELLIPGPU_TEST_BUILDS"] = tempfile.mkdtemp(prefix="ellipgpu-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder))
    os.environ.setdefault("ELLIPGPU_CACHE_DIR", os.environ["ELLIPGPU_TEST_BUILDS"])
    # The workers fill the CPUs, so BLAS and PyTorch get one thread. Ours need two to be tested.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="2")
    os.environ["MPIEXEC_TIMEOUT"] = "200"  # so that a deadlock ends
    if path := os.environ.get("ELLIPGPU_TEST_PASSED"):
        config.pluginmanager.register(Once(path))


def pytest_make_parametrize_id(val, argname):
    """An archive's bytes hold the time, and all the workers must collect the same names."""
    return argname if isinstance(val, bytes) else None


class Backend:
    """Puts a test's NumPy and SciPy inputs into one array library, and solves there."""

    def __init__(self, name, xp, kernels="auto", sparse=None):
        self.name, self.xp, self.kernels, self.sparse = name, xp, kernels, sparse

    def put(self, value):
        if scipy.sparse.issparse(value) and self.sparse:
            return self.sparse(value.tocsr())
        if scipy.sparse.issparse(value) or isinstance(value, np.ndarray):
            return self.xp.asarray(dense(value).copy())
        return value

    get = staticmethod(arrays.to_host)

    def operator(self, function):
        """Wrap a function on NumPy arrays as one on this library's."""
        return lambda v: self.put(function(self.get(v)))

    def solve(self, A, b, x0=None, *, M=None, **settings):
        A, b, x0, M = map(self.put, (A, b, x0, M))
        return ellipgpu.solve(A, b, x0, M=M, kernels=self.kernels, **settings)


def on_cupy(name):
    import cupy
    import cupyx.scipy.sparse

    def sparse(A):
        parts = tuple(map(cupy.asarray, (A.data, A.indices, A.indptr)))
        return cupyx.scipy.sparse.csr_matrix(parts, shape=A.shape)

    return Backend(name, cupy, sparse=sparse)


def stand_in():
    pytest.importorskip("cupy", reason="the stand-in for a GPU needs CuPy's modules")
    if not shutil.which("g++"):
        pytest.skip("the stand-in for a GPU compiles kernels with g++")
    from .backends.cuda import standin

    return standin.installed()


@pytest.fixture
def machine():
    """The stand-in for a GPU."""
    with stand_in() as state:
        yield state


@pytest.fixture(
    params=[
        "numpy",
        "strict",
        "fused",
        "torch",
        "stand-in",
        pytest.param("gpu", marks=pytest.mark.gpu),
    ]
)
def on(request, poisoned):
    name = request.param
    with stand_in() if name == "stand-in" else nullcontext():
        if name in ("stand-in", "gpu"):
            assert not (cause := cuda.why_unavailable()), cause
            yield on_cupy(name)
        elif name in ("numpy", "fused"):
            yield Backend(name, np, "fused" if name == "fused" else "portable", lambda A: A)
        else:
            yield Backend(name, pytest.importorskip({"strict": "array_api_strict"}.get(name, name)))


@pytest.fixture
def poisoned(monkeypatch):
    new_vectors_hold_nan(monkeypatch)


@pytest.fixture(params=["portable", "fused"])
def kernels(request, poisoned):
    return request.param


@pytest.fixture
def no_factor(monkeypatch):
    """Leave "auto" with multigrid alone, as on a problem too large for a test."""
    monkeypatch.delitem(PRECONDITIONERS, "cholesky")


@pytest.fixture
def uninstall(monkeypatch):
    """Make a package fail to import. None in `sys.modules` would trip array-api-compat up."""

    def uninstall(package):
        def find_spec(name, *_):
            if name == package:
                raise ModuleNotFoundError(f"No module named {name!r}")

        monkeypatch.delitem(sys.modules, package, raising=False)
        monkeypatch.setattr(
            sys, "meta_path", [SimpleNamespace(find_spec=find_spec), *sys.meta_path]
        )

    return uninstall


@pytest.fixture
def file(tmp_path):
    def write(content, name="input"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture
def data():
    folder = os.environ.get("ELLIPGPU_TEST_DATA")
    if not folder:
        pytest.skip("ELLIPGPU_TEST_DATA names no folder of public matrices")
    assert Path(folder, "spd").is_dir()
    return Path(folder)
