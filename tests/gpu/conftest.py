"""These tests run on real CuPy, and fail if it finds no GPU."""

import importlib
import os

import pytest

from ellipgpu.backends import cuda


@pytest.fixture
def cupy():
    assert not (cause := cuda.why_unavailable()), cause
    return importlib.import_module("cupy")


@pytest.fixture
def sparse(cupy):
    importlib.import_module("cupyx.scipy.sparse.linalg")
    return importlib.import_module("cupyx.scipy.sparse")


@pytest.fixture
def second(cupy):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs two GPUs")
    return cupy.cuda.Device(1)


@pytest.fixture
def counting(cupy):
    if not os.environ.get("SOFTCUDA"):
        pytest.skip("only an emulated device counts its waits and transfers")
    return importlib.import_module("softcuda").counting
