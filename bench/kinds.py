"""Users' problems by name: three sets that we generate, and one of files built from public data."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, load_npz

from .diffusion import DIFFUSION
from .fields import FIELDS
from .loaded import LOADED

KINDS = DIFFUSION | FIELDS


class Workload(NamedTuple):
    A: csr_array
    b: np.ndarray
    #: For elasticity, the nodes' positions.
    coordinates: np.ndarray | None = None


def real_files() -> dict[str, Path]:
    """Each is a matrix as `scipy.sparse.save_npz` writes it, with a further array `b`."""
    folder = os.environ.get("ELLIPGPU_TEST_DATA")
    return (
        {path.stem: path for path in sorted(Path(folder, "real").glob("*.npz"))} if folder else {}
    )


def sets() -> dict[str, list[str]]:
    named = {"diffusion": DIFFUSION, "fields": FIELDS, "loaded": LOADED, "real": real_files()}
    return {name: list(members) for name, members in named.items()}


def workload(name: str, scale: float = 1.0, seed: int = 0) -> Workload:
    """One that has no load of its own gets a random one. A file gives the first of its own."""
    if name in LOADED:
        A, b = LOADED[name](scale, np.random.default_rng(seed))
        return Workload(_canonical(A), b)
    if name not in KINDS:
        path = real_files()[name]
        with np.load(path) as arrays:
            b = arrays["b"]
        return Workload(_canonical(load_npz(path)), b if b.ndim == 1 else b[:, 0].copy())
    rng = np.random.default_rng(seed)
    made = KINDS[name](scale, rng)
    A, coordinates = made if isinstance(made, tuple) else (made, None)
    A = _canonical(A)
    return Workload(A, np.sqrt(A.diagonal()) * rng.normal(size=A.shape[0]), coordinates)


def _canonical(A: csr_array) -> csr_array:
    """Return exactly symmetric, canonical CSR with 32-bit indices."""
    A = csr_array(0.5 * (A + A.T))
    A.sum_duplicates()
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return A
