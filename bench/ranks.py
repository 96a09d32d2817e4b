"""One and two single-threaded MPI ranks on 3-D Poisson, beside PETSc's CG on two."""

import argparse
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import ellipgpu
from ellipgpu.mpi import DistributedMatrix
from ellipgpu.problems import poisson_3d

from . import harness, petsc

RTOL = 1e-8


def run(arguments: argparse.Namespace) -> None:
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if mpiexec is None:
        raise SystemExit("this needs mpiexec and mpi4py: pip install mpich mpi4py")
    side = 20 if arguments.quick else 100
    A, b, _ = problem = poisson_3d(side)
    environment = os.environ | {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

    def on(count: int) -> float:
        command = [mpiexec, "-n", str(count), sys.executable, "-m", "mpi4py", "-m", __name__]
        return float(subprocess.check_output([*command, str(side)], env=environment))

    contenders = {"1 rank": lambda: on(1), "2 ranks": lambda: on(2)}
    if cause := petsc.why_absent():
        harness.say(cause)
    else:
        tolerance = RTOL * float(np.linalg.norm(b))
        check = harness.residual_check(A, b, tolerance)
        contenders["PETSc, 2 ranks"] = petsc.contender(problem, tolerance, "none", check)
    seconds = harness.medians(contenders, arguments.repeats)
    rows = [
        {"": k, "seconds": s, "/ our 2 ranks": s / seconds["2 ranks"]} for k, s in seconds.items()
    ]
    harness.publish(arguments.out, "ranks", rows, **petsc.facts)


def _on_each_rank(side: int) -> None:
    """Time `solve`, checks and set-up included. As with PETSc, assembly is left out."""
    from mpi4py.MPI import COMM_WORLD as world

    A, b, _ = poisson_3d(side)
    rows = slice(*(len(b) * k // world.size for k in (world.rank, world.rank + 1)))
    matrix = DistributedMatrix(A[rows], world)
    ellipgpu.solve(matrix, b[rows], kernels="fused", rtol=0.1)
    world.Barrier()
    start = time.perf_counter()
    x = ellipgpu.solve(matrix, b[rows], kernels="fused", rtol=RTOL).x
    seconds, parts = time.perf_counter() - start, world.gather(x)
    if world.rank == 0:
        harness.residual_check(A, b, RTOL * float(np.linalg.norm(b)))(np.concatenate(parts))
        print(seconds)


if __name__ == "__main__":
    _on_each_rank(int(sys.argv[1]))
