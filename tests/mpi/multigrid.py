"""What each rank runs for test_multigrid.py."""

import warnings
from collections import Counter
from contextlib import suppress
from itertools import count

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from numpy.testing import assert_allclose

import ellipgpu
from bench.diffusion import elastic_block
from bench.harness import peak_bytes
from bench.kinds import workload
from bench.parts import graph
from ellipgpu import Multigrid
from ellipgpu.backends.sweep import Sweep
from ellipgpu.driver import placement
from ellipgpu.mpi import DistributedMatrix
from ellipgpu.native import CompileError
from ellipgpu.native.kernels import Loop
from ellipgpu.operators.sample import RowSample
from ellipgpu.preconditioners.budget import Budget, Overrun
from ellipgpu.preconditioners.multigrid import coarsening
from ellipgpu.preconditioners.multigrid.level import HostLevel
from ellipgpu.preconditioners.multigrid.rows import for_loops
from ellipgpu.preconditioners.multigrid.search.nodes import find_nodes
from ellipgpu.preconditioners.multigrid.spread import Block, unknowns
from ellipgpu.problems import poisson_2d
from tests.helpers import counted, relative_residual
from tests.inside import stored
from tests.preconditioners.multigrid.test_search import noise, on_rollers, random_scale, rescaled

from .solves import LAST, WORLD, agreed_x, block, main

CG = {"method": "cg", "M": "amg", "rtol": 1e-8}


def split(n, rng):
    """Cut anywhere, so that some blocks are tiny or empty."""
    cuts = np.sort(rng.choice([0, 1, n - 1, n, *rng.integers(n, size=8)], WORLD.size - 1))
    return slice(*[0, *cuts, n][WORLD.rank : WORLD.rank + 2])


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return A[order][:, order]


def iterations(A, b, rows, **settings):
    solution = ellipgpu.solve(DistributedMatrix(A[rows]), b[rows], **CG | settings)
    assert relative_residual(A, agreed_x(solution), b) <= settings.get("rtol", 1e-8)
    return solution.iterations


def allowed(A, b, **settings):
    """One rank solves the whole problem by itself."""
    serial = None if WORLD.rank else ellipgpu.solve(A, b, **CG | settings).iterations
    return 1.3 * WORLD.bcast(serial) + 2


def as_in_one_process():
    """mesh-2d and neighbours come in no order, so that most of a row's neighbours are ghosts."""
    unknowns.FEW = 100
    for kind in ("poisson-2d", "anisotropic", "porous-3d", "image", "neighbours", "mesh-2d"):
        A, b, _ = workload(kind, 0.03)
        most = allowed(A, b)
        assert iterations(A, b, block(len(b))) <= most, kind
        assert iterations(A, b, block(len(b), empty=True), kernels="fused") <= most, kind


def whole(rows):
    """Return the whole matrix of which each rank has a `Block`."""
    A, columns = rows
    ours = (A.data, columns.numbers(A.indices), A.indptr)
    parts = WORLD.allgather(scipy.sparse.csr_array(ours, (A.shape[0], columns.total)))
    return scipy.sparse.vstack([part for part in parts if part.shape[0]], format="csr")


def levels():
    """Each step down, against SciPy's product and against the same step in one process."""
    unknowns.FEW, rng = 100, np.random.default_rng(0)
    mesh, (K, points) = workload("mesh-2d", 0.01).A, elastic_block(rng.uniform(1, 9, (60, 40)))
    phases = np.exp(0.1j * rng.random(mesh.shape[0]))
    hermitian = (mesh * phases[:, None] * phases.conj()).tocsr()
    for A, way in [
        (poisson_2d(70).A.tocsr(), "scalar"),
        (hermitian, "scalar"),
        (mesh, "classical"),
        (K, "nodes"),
    ]:
        coarsening.SMALL = 1 if way == "classical" else 0.06
        nodes = split(A.shape[0] // 2, rng)
        rows = slice(2 * nodes.start, 2 * nodes.stop + (LAST and A.shape[0] % 2))
        ours = Block.of(DistributedMatrix(A[rows]))
        level, coarsen = HostLevel.finest(ours, 1e-16, 2), coarsening.Scalar(ours, 2)
        if way == "nodes":
            given = Multigrid(coordinates=points[nodes])
            found = given.near_null_space(ours.columns, find_nodes(ours))
            coarsen = coarsening.Aggregation(ours, 2, *found)
            modes = np.vstack(WORLD.allgather(found[1]))
            assert abs(K @ modes)[points.repeat(2, axis=0)[:, 0] > 1].max() < 1e-10
        while not level.unknowns.alone:
            step = coarsen.step(level)
            P, coarse = whole(step.P), step.coarse.unknowns
            holders = WORLD.allreduce(int(coarse.own > 0))
            assert holders <= max(P.shape[1] // 100, 1) and coarse.alone == (holders == 1)
            assert len(np.unique(step.coarse.A.indices)) == coarse.width  # no ghost is idle
            RAP = whole(step.coarse.block)
            assert abs(RAP - P.T @ A @ P).max() <= 1e-13 * abs(RAP).max()
            assert_allclose(np.concatenate(WORLD.allgather(step.coarse.diagonal)), RAP.diagonal())
            if way == "classical":
                alone = Block.whole(for_loops(A))
                expected = coarsening.Scalar(alone, 2).step(HostLevel.finest(alone, 1e-16, 2))
                assert abs(P - expected.P.matrix).max() < 1e-6
            A, level = RAP, step.coarse


def cycle():
    """M is symmetric, and MA has its eigenvalues between a fair bound and 1."""
    unknowns.FEW, coarsening.COARSEST, rng = 15, 10, np.random.default_rng(0)
    grid, K = poisson_2d(18).A.tocsr(), elastic_block(np.ones((14, 11)))[0]
    for A, least in ((grid, 0.4), (shuffled(grid), 0.4), (K, 0.01)):
        for kernels in ("portable", "fused"):
            rows = split(n := A.shape[0], rng)
            system = stored(DistributedMatrix(A[rows]), "amg", kernels)
            backend, size = system.backend, rows.stop - rows.start
            sweep, v, out = Sweep(), backend.vector(size), backend.vector(size)
            sweep[out] = system.M @ v
            program, ours = backend.compile(sweep), []
            for e in np.eye(n):
                backend.write(v, e[rows])
                program(())
                ours.append(backend.read(out).copy())
            M = np.hstack(WORLD.allgather(np.array(ours)))
            assert max(WORLD.allgather(len(system.M.levels))) >= 3
            assert abs(M - M.T).max() <= 1e-6 * abs(M).max()
            if WORLD.rank == 0:
                spectrum = np.linalg.eigvals(M @ A).real
                assert least < spectrum.min() and spectrum.max() < 1 + 1e-5


def one_pass():
    """Blocks long enough that the finest level's stages are fused around their ends."""
    placement.thread_count = lambda neighbours: 2
    for kind in ("poisson-2d", "porous-3d"):
        A, b, _ = workload(kind, 0.15)
        rows = block(len(b))
        for method, load in (("cg", b), ("cme", b), ("cg", (1 + 2j) * b)):
            settings = {"method": method, "M": "amg", "rtol": 0, "maxiter": 2}
            with pytest.warns(ellipgpu.ConvergenceWarning):
                x, expected = (
                    agreed_x(ellipgpu.solve(DistributedMatrix(A[rows]), load[rows], **settings | k))
                    for k in ({"kernels": "fused"}, {"kernels": "portable"})
                )
            assert abs(x - expected).max() <= 1e-4 * abs(expected).max()


def any_matrix():
    """Tiny ones, trees, stars, singular ones, and blocks with no coupling or coarse unknown."""
    unknowns.FEW, rng = 50, np.random.default_rng(0)
    grid, eye = poisson_2d(30).A.tocsr(), scipy.sparse.eye_array
    i, j = scipy.sparse.triu(grid, 1).tocoo().coords
    spokes, ones = np.arange(1, 900), np.ones(len(i))
    cases = [
        *(poisson_2d(side).A for side in (1, 2, 7)),
        eye(300),
        grid + 100 * eye(900),
        scipy.sparse.block_diag([eye(500), grid, eye(500)]),
        scipy.sparse.block_diag([grid] * 4),
        graph(i, j, ones, np.zeros(900)),
        graph(spokes, rng.integers(spokes), np.ones(899), np.full(900, 1e-3)),
        graph(np.r_[i, 0 * spokes], np.r_[j, spokes], np.ones(len(i) + 899), np.full(900, 1e-3)),
        workload("power-law", 0.01).A,
        1e150 * grid,
        grid.astype(np.float32),
        (grid + 0.01j * (eye(900, k=1) - eye(900, k=-1))),
    ]
    for number, A in enumerate(map(scipy.sparse.csr_array, cases)):
        b = A @ rng.standard_normal(A.shape[0]).astype(A.dtype)
        settings = {"rtol": 1e-5 if A.dtype == np.float32 else 1e-8, "xtol": None}
        with warnings.catch_warnings(action="ignore", category=ellipgpu.AccuracyWarning):
            most = max(allowed(A, b, **settings), 12)
            for kernels in ("portable", "fused", "fused"):
                rows = split(len(b), rng)
                assert iterations(A, b, rows, kernels=kernels, **settings) <= most, number


def scaled_unknowns():
    unknowns.FEW = 100
    grid = poisson_2d(80).A.tocsr()
    matrices = [rescaled(grid, random_scale(6400, how)) for how in ("sizes", "signs", "both")]
    matrices += [shuffled(matrices[1]), *(workload(k, 0.03).A for k in ("normalised", "effects"))]
    # The first ranks have vertices alone, whose couplings among themselves are positive.
    P2 = workload("tets-p2", 0.03).A
    matrices.append(rescaled(P2, random_scale(P2.shape[0], "signs")))
    for number, A in enumerate(matrices):
        b = A @ np.random.default_rng(0).standard_normal(A.shape[0])
        with warnings.catch_warnings(action="ignore", category=ellipgpu.AccuracyWarning):
            assert iterations(A, b, block(len(b), number % 2)) <= allowed(A, b), number


def systems():
    unknowns.FEW = 100
    K, points = elastic_block(np.ones((30, 8, 8)))
    b, nodes = noise(K), block(len(points), empty=True)
    rows, plain = slice(3 * nodes.start, 3 * nodes.stop), allowed(K, b)
    with_rotations = allowed(K, b, M=Multigrid(coordinates=points))
    assert with_rotations < plain / 1.5
    assert iterations(K, b, rows, M=Multigrid(coordinates=points[nodes])) <= with_rotations
    # A rank with no rows need not pass any.
    M = Multigrid(coordinates=points[nodes]) if len(points[nodes]) else "amg"
    assert iterations(K, b, rows, M=M, kernels="fused") <= with_rotations

    cut = block(len(b))
    cut = slice(cut.start + (WORLD.rank > 0), cut.stop + (not LAST))
    assert WORLD.allreduce(cut.start % 3) and iterations(K, b, cut) <= plain
    modes = [np.tile(axis, len(points)) for axis in np.eye(3)]
    modes = np.column_stack(modes + [np.cross(axis, points).ravel() for axis in np.eye(3)])
    assert iterations(K, b, cut, M=Multigrid(modes=modes[cut])) <= with_rotations
    with pytest.raises(ValueError, match="coordinates has shape"):
        iterations(K, b, rows, M=Multigrid(coordinates=points[nodes][LAST:]))

    ours = np.arange(rows.start, rows.stop).reshape(-1, 3).T.ravel()
    order = np.concatenate(WORLD.allgather(ours))
    stacked = K[order][:, order]
    assert iterations(stacked, b, rows, M=Multigrid(coordinates=points[nodes])) <= with_rotations

    K, _, free = on_rollers((20, 10, 10), "dropped")
    # The bracket's vertices come before its edges, so that most of their neighbours are ghosts.
    for A in (K[free][:, free], workload("bracket", 0.03).A):
        assert iterations(A, noise(A), block(A.shape[0])) <= allowed(A, noise(A))


def own_hierarchies():
    """PyAMG's levels are those of a rank's own block."""
    import pyamg

    A, b, _ = poisson_2d(40)
    A, rows = A.tocsr(), block(len(b), empty=True)
    own = scipy.sparse.csr_matrix(A[rows][:, rows])
    M = pyamg.smoothed_aggregation_solver(own) if own.shape[0] else "amg"
    assert 12 < iterations(A, b, rows, M=M, method="auto") + iterations(A, b, rows, M=M) <= 70


def updates():
    patch = pytest.MonkeyPatch()
    unknowns.FEW, steps = 200, counted(patch, coarsening.Galerkin, "step")
    for kind, kernels in (("porous-3d", "fused"), ("mesh-2d", "portable"), ("beam-3d", "fused")):
        A, b, _ = workload(kind, 0.02)
        n, rows = len(b), block(len(b), empty=kind == "mesh-2d")
        settings = {"method": "cg", "M": "amg", "kernels": kernels}
        solver = ellipgpu.Solver(DistributedMatrix(A[rows]), **settings)

        def solve(A, b=b, rows=rows, solver=solver):
            steps.clear()
            solver.update(DistributedMatrix(A[rows]))
            solution = solver.solve(b[rows], rtol=1e-8)
            assert relative_residual(A, agreed_x(solution), b) <= 1e-8
            return solution.iterations

        first = solver.solve(b[rows], rtol=1e-8).iterations
        assert solve(3 * A) in (first - 1, first, first + 1) and not steps
        assert solve(A + scipy.sparse.diags_array(1e-4 * A.diagonal())) <= first + 1 and not steps
        # A new entry in the last block alone, and then one across the borders alone.
        for i, j in ((n - 1, n - 200), (0, n - 1)):
            tiny = np.full(2, -1e-9 * A.diagonal().min())
            changed = A + scipy.sparse.coo_array((tiny, ([i, j], [j, i])), A.shape)
            assert solve(changed.tocsr()) <= first + 2 and steps
            assert solve(A) <= first + 1

        spoilt = A.tolil()
        spoilt[n - 1, n - 1] = -1
        with pytest.raises(ValueError, match="positive diagonal"):
            solve(spoilt.tocsr())
        assert solver.solve(b[rows], rtol=1e-8).iterations <= first + 1


def automatic():
    for kind, M in [
        ("porous-3d", "amg"),
        ("image", "amg"),
        ("normalised", "amg"),
        ("heat-step", "jacobi"),
    ]:
        A, b, _ = workload(kind, 0.15)
        for empty, kernels in ((False, "auto"), (True, "portable" if LAST else "fused")):
            rows = block(len(b), empty)
            matrix = DistributedMatrix(A[rows])
            solution = ellipgpu.solve(matrix, b[rows], rtol=1e-8, kernels=kernels)
            assert relative_residual(A, agreed_x(solution), b) <= 1e-8
            assert solution.preconditioner == M and solution.matvecs <= 250, kind
        ours, serial = matrix.sample, RowSample(A)
        for name in ("slack", "bandwidth", "departure", "rescaled", "contrast", "uniform"):
            assert getattr(ours, name) == pytest.approx(getattr(serial, name), abs=1e-12), name

    # A sequence keeps the M that has paid.
    A, b, _ = workload("image", 0.15)
    rows = block(len(b))
    solver = ellipgpu.Solver(DistributedMatrix(A[rows]))
    for matrix in (A, 2 * A):
        solver.update(DistributedMatrix(matrix[rows]))
        solution = solver.solve(b[rows], rtol=1e-8)
        assert relative_residual(matrix, agreed_x(solution), b) <= 1e-8
    assert solution.preconditioner == "amg" and solution.iterations <= 16


def overruns():
    """At whichever step the budget ends, on a level of all ranks or of one, all go the same way."""
    A, b, _ = workload("normalised", 0.15)
    rows, charge, left = block(len(b)), Budget.charge, 0

    def until_the_last(budget, work):
        nonlocal left
        if (left := left - 1) < 0:
            raise Overrun(1e30)
        charge(budget, work)

    Budget.charge = until_the_last
    for k in count():
        left = k
        solution = ellipgpu.solve(DistributedMatrix(A[rows]), b[rows], rtol=1e-7)
        assert relative_residual(A, agreed_x(solution), b) <= 1e-7
        assert len(set(WORLD.allgather(solution.message))) == 1
        if solution.preconditioner == "amg":
            break
        assert "M='amg' was dropped" in solution.message
    assert k >= 6


def many_columns():
    """The ranks' back ends differ, and so do their gains from a batch."""
    unknowns.FEW = 200
    A = workload("mesh-2d", 0.05).A
    B = np.random.default_rng(0).standard_normal((A.shape[0], 11))
    for M, empty in ((None, False), ("amg", True)):
        rows, kernels = block(len(B), empty), "portable" if LAST else "fused"
        solution = ellipgpu.solve(DistributedMatrix(A[rows]), B[rows], M=M, kernels=kernels)
        assert relative_residual(A, agreed_x(solution), B) <= 1e-5
        assert solution.preconditioner == "amg" and solution.matvecs <= 11 * 70


class Planted:
    """From the k-th of multigrid's compiled loops on, each fails on one rank."""

    def __init__(self):
        self.error, self.left, bind = None, 0, Loop.bind

        def failing(loop, *arguments):
            if self.error and "multigrid" in loop.function.__module__:
                self.left -= 1
                if self.left < 0:
                    raise self.error("planted")
            return bind(loop, *arguments)

        Loop.bind = failing

    def at(self, error, k, rank=WORLD.size - 1):
        self.error, self.left = error if WORLD.rank == rank else None, k

    @property
    def struck(self):
        return WORLD.allreduce(self.error is not None and self.left < 0, MPI.LOR)


def failures():
    """Wherever the set-up fails on one rank, all go the same way."""
    coarsening.COARSEST = 10
    unknowns.FEW, planted = 30, Planted()
    grid, (K, _, free) = poisson_2d(30).A.tocsr(), on_rollers((20, 14), "kept")
    for A, stride, rank in (
        (grid, 1, 0),  # which holds the last levels
        (grid, 1, 1),
        (rescaled(grid, random_scale(900, "both")), 13, 2),
        (K[free][:, free], 2, 2),
    ):
        b, rows = noise(A), block(A.shape[0])
        for k in count(0, stride):
            planted.at(KeyError, k, rank)
            try:
                iterations(A, b, rows)
                break
            except KeyError as error:
                assert "planted" in str(error)
            planted.at(CompileError, k, rank)
            with warnings.catch_warnings(record=True, action="always") as heard:
                iterations(A, b, rows)
            assert all("planted" in str(warning.message) for warning in heard)
        assert k > 10 and not planted.struck

    # One rank could go on after its error, but not after the other's.
    for k in range(12):
        planted.at(KeyError if LAST else CompileError, k, WORLD.rank)
        outcome = "raised"
        with warnings.catch_warnings(action="ignore"), suppress(KeyError):
            outcome = iterations(A, b, rows)
        assert len(set(WORLD.allgather(outcome))) == 1

    # Multigrid that was not asked for is done without.
    A, b, _ = poisson_2d(300)
    A, b, rows = A.tocsr(), noise(A), block(len(b))
    for error, k in ((MemoryError, 0), (MemoryError, 12), (CompileError, 12)):
        planted.at(error, k)
        solution = ellipgpu.solve(DistributedMatrix(A[rows]), b[rows], rtol=1e-8)
        assert planted.struck and solution.preconditioner == "jacobi"
        assert relative_residual(A, agreed_x(solution), b) <= 1e-8


def growth():
    """With twice the ranks and as many rows on each, a rank holds and sends hardly more."""
    unknowns.FEW, sent, marks = 1000, Counter(), []

    class Counting(MPI.Intracomm):
        def Isend(self, *arguments):
            sent["messages"] += 1
            return super().Isend(*arguments)

    def busiest(comm):
        line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(150, 150))
        length = 150 * comm.size
        long = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(length, length))
        rows = scipy.sparse.kronsum(line, long, "csr")[22_500 * comm.rank :][:22_500]
        A, b = DistributedMatrix(rows, Counting(comm)), np.ones(22_500)
        ellipgpu.solve(A, b, **CG, callback=lambda _: marks.append(sent["messages"]))
        peak = peak_bytes(lambda: ellipgpu.solve(A, b, **CG))
        ours = (peak, marks[-2] - marks[-3], len(stored(A, "amg").M.levels))
        return np.max(WORLD.allgather(ours), axis=0)

    few, many = busiest(WORLD.Split(WORLD.rank // 4)), busiest(WORLD)
    assert many[0] <= 1.1 * few[0] and many[2] <= few[2] + 1
    # One more level is spread, which takes ten exchanges with two neighbours.
    assert 0 < many[1] <= few[1] + 20


def on_the_stand_in():
    from tests.backends.cuda import standin

    unknowns.FEW = 50
    grid, (K, points) = poisson_2d(40).A.tocsr(), elastic_block(np.ones((24, 12)))
    nodes = block(len(points), empty=True)
    with standin.installed():
        assert iterations(grid, noise(grid), block(1600), device="cuda") <= 11
        rows, M = slice(2 * nodes.start, 2 * nodes.stop), Multigrid(coordinates=points[nodes])
        assert iterations(K, noise(K), rows, M=M, device="cuda") <= 20

        placement.FUSED_WORK, (A, b, _) = 0, workload("image", 0.01)
        rows = block(len(b))
        solution = ellipgpu.solve(DistributedMatrix(A[rows]), b[rows], rtol=1e-8, device="cuda")
        assert solution.preconditioner == "amg"
        assert relative_residual(A, agreed_x(solution), b) <= 1e-8

        rows, B = block(1600), np.random.default_rng(0).standard_normal((1600, 5))
        solver = ellipgpu.Solver(DistributedMatrix(grid[rows]), M="amg", device="cuda")
        solver.update(DistributedMatrix(3 * grid[rows]))
        solution = solver.solve(B[rows], rtol=1e-8)
    assert solution.backend == f"fused (cuda:{WORLD.rank % 2})" and solution.iterations <= 11
    assert relative_residual(3 * grid, agreed_x(solution), B) <= 1e-8


if __name__ == "__main__":
    main(globals())
