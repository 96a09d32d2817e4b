"""PETSc as a contender: Debian's python3-petsc4py-real, on two ranks of the system's MPI."""

import json
import math
import os
import signal
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ellipgpu.problems import Problem

PYTHON, MPIEXEC, RANKS = "/usr/bin/python3", "/usr/bin/mpiexec", 2
#: Filled in once it has run.
facts: dict[str, str] = {}


def _library() -> Path | None:
    return max(Path("/usr/lib/petscdir").glob("*/*-real/lib/python3/dist-packages"), default=None)


def why_absent() -> str | None:
    if _library() and Path(MPIEXEC).exists():
        return None
    return "PETSc is skipped: Debian's python3-petsc4py-real is not installed"


def contender(
    problem: Problem, tolerance: float, preconditioner: str, check: Callable[[Any], None]
) -> Callable[..., float]:
    """The contender takes a limit on its seconds, and returns inf if it reaches that."""
    A, b, x0 = problem
    arrays = {"indptr": A.indptr, "indices": A.indices, "data": A.data, "b": b}
    arrays["x0"] = np.zeros_like(b) if x0 is None else x0
    environment = os.environ | {"PYTHONPATH": str(_library()), "OPENBLAS_NUM_THREADS": "1"}
    environment |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}

    def run(limit: float = 0.0) -> float:
        with tempfile.TemporaryDirectory() as folder:
            for name, array in arrays.items():
                np.save(Path(folder, name), array)
            script = Path(__file__).with_name("petsc_cg.py")
            arguments = (folder, repr(float(tolerance)), preconditioner, repr(limit))
            command = [MPIEXEC, "-n", str(RANKS), PYTHON, "-P", str(script), *arguments]
            done = subprocess.run(command, env=environment, capture_output=True, text=True)
            if done.returncode == 128 + signal.SIGALRM:
                return math.inf
            if done.returncode:
                raise RuntimeError(f"PETSc failed: {done.stderr}")
            report = json.loads(done.stdout)
            check(np.concatenate([np.load(Path(folder, f"x{k}.npy")) for k in range(RANKS)]))
        facts["petsc"] = report["version"]
        return float(report["seconds"])

    return run
