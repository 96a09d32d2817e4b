"""PETSc's CG on the system in a folder. The system's Python runs this under mpiexec.

Assembly is not timed. It prints the seconds of set-up and solve, and saves its rows of x. Past
its time limit it ends itself.
"""

import json
import signal
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

#: BoomerAMG as hypre recommends it. PETSc's own defaults are several times slower in 3-D.
BOOMERAMG = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 4,
    "no_CF": True,
    "relax_type_down": "l1-Gauss-Seidel",
    "relax_type_up": "backward-l1-Gauss-Seidel",
}


def main(folder: Path, tolerance: float, preconditioner: str, limit: float) -> None:
    for name, value in BOOMERAMG.items() if preconditioner == "hypre" else ():
        PETSc.Options()[f"pc_hypre_boomeramg_{name}"] = value
    world = PETSc.COMM_WORLD
    names = ("indptr", "indices", "data", "b", "x0")
    indptr, indices, data, b, x0 = (np.load(folder / f"{k}.npy", mmap_mode="r") for k in names)
    first, end = (len(b) * k // world.size for k in (world.rank, world.rank + 1))
    entries = slice(indptr[first], indptr[end])
    csr = (indptr[first : end + 1] - indptr[first], indices[entries].copy(), data[entries].copy())
    A = PETSc.Mat().createAIJ(((end - first, len(b)),) * 2, csr=csr)
    x, rhs = A.createVecs()
    rhs.array[:] = b[first:end]

    def solve(maxiter: int) -> tuple[float, Any]:
        x.array[:] = x0[first:end]
        world.barrier()
        start = time.perf_counter()
        ksp = PETSc.KSP().create()
        ksp.setOperators(A)
        ksp.setType("cg")
        ksp.getPC().setType(preconditioner)
        ksp.getPC().setFromOptions()
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(rtol=0, atol=tolerance, max_it=maxiter)
        ksp.setInitialGuessNonzero(guessed)
        ksp.solve(rhs, x)
        return time.perf_counter() - start, ksp

    guessed = bool(x0.any())
    if preconditioner != "hypre":
        solve(2)[1].destroy()
    signal.setitimer(signal.ITIMER_REAL, limit)
    seconds, _ = solve(10 * len(b))
    signal.setitimer(signal.ITIMER_REAL, 0)
    np.save(folder / f"x{world.rank}.npy", x.array)
    if world.rank == 0:
        version = ".".join(map(str, PETSc.Sys.getVersion()))
        print(json.dumps({"seconds": seconds, "version": version}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]), sys.argv[3], float(sys.argv[4]))
