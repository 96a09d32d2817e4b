"""What each rank runs for `bench ranks`. The first prints the result as JSON."""

import json
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

import ellipgpu
from ellipgpu import mpi
from ellipgpu.mpi import DistributedMatrix

from .harness import Row, peak_bytes, residual_check

WORLD = MPI.COMM_WORLD
RTOL = 1e-8


def solve(folder: str, settings: Row, warm: bool) -> Row:
    """Time `solve`, checks and set-up included. As with PETSc, assembly is left out."""
    names = ("data", "indices", "indptr", "b")
    *parts, b = (np.load(Path(folder, f"{name}.npy"), mmap_mode="r") for name in names)
    A = csr_array(tuple(parts), shape=(len(b), len(b)))
    rows = slice(*(len(b) * k // WORLD.size for k in (WORLD.rank, WORLD.rank + 1)))
    matrix, ours = DistributedMatrix(A[rows], WORLD), np.array(b[rows])
    for _ in range(1 + warm):
        WORLD.Barrier()
        start = time.perf_counter()
        solution = ellipgpu.solve(matrix, ours, rtol=RTOL, **settings)
        seconds = time.perf_counter() - start
    if x := WORLD.gather(solution.x):
        residual_check(A, b, RTOL * float(np.linalg.norm(b)))(np.concatenate(x))
    return {"seconds": seconds, "iterations": solution.iterations, "M": solution.preconditioner}


def cube_of_poisson(side: int) -> csr_array:
    """Return this rank's rows of the 7-point matrix. The ranks are cubes, stacked to a cube."""
    across = round(WORLD.size ** (1 / 3))
    ranks, cells = (across,) * 3, (side,) * 3
    corner = side * np.array(np.unravel_index(WORLD.rank, ranks))
    points = corner[:, None] + np.indices(cells).reshape(3, -1)
    entries = []
    for step in (np.zeros(3, int), *np.eye(3, dtype=int), *-np.eye(3, dtype=int)):
        others = points + step[:, None]
        (i,) = np.nonzero(((others >= 0) & (others < side * across)).all(axis=0))
        rank, cell = np.divmod(others[:, i], side)
        j = side**3 * np.ravel_multi_index(rank, ranks) + np.ravel_multi_index(cell, cells)
        entries.append((np.full(len(i), -1.0 if step.any() else 6.0), i, j))
    values, i, j = map(np.concatenate, zip(*entries, strict=True))
    return csr_array((values, (i, j)), shape=(side**3, WORLD.size * side**3))


def counts(side: int) -> Row:
    """Count the busiest rank's memory, and its traffic in one iteration of `cg` under multigrid."""
    traffic, marks = Counter[str](), []

    class Counting(MPI.Intracomm):
        def Isend(self, buffer: Any, *arguments: Any) -> MPI.Request:
            traffic.update(messages=1, bytes=buffer.nbytes)
            return super().Isend(buffer, *arguments)

    def counting(*arguments: Any, **keywords: Any) -> Any:
        traffic.update(exchanges=1)
        return start(*arguments, **keywords)

    start, mpi._Neighbours.start = mpi._Neighbours.start, counting
    A = DistributedMatrix(cube_of_poisson(side), Counting(WORLD))
    b = np.random.default_rng(WORLD.rank).standard_normal(side**3)
    solver = ellipgpu.Solver(A, method="cg", M="amg")
    solution = solver.solve(b, rtol=RTOL, callback=lambda _: marks.append(traffic.copy()))
    peak = peak_bytes(lambda: ellipgpu.solve(A, b, method="cg", M="amg", rtol=RTOL))
    ours = {**(marks[1] - marks[0]), "peak": peak}
    busiest = {name: WORLD.allreduce(value, MPI.MAX) for name, value in sorted(ours.items())}
    levels = len(solver._cache.latest.system.M.levels)
    return {"iterations": solution.iterations, "levels": levels} | busiest


if __name__ == "__main__":
    name, *given = json.loads(sys.argv[1])
    result = {"solve": solve, "counts": counts}[name](*given)
    if WORLD.rank == 0:
        print(json.dumps(result))
