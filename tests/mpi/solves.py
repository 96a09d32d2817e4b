"""What each rank runs for test_solves.py. An assertion that fails on one rank aborts them all."""

import os
import sys
import warnings
from collections import Counter
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse.linalg
from mpi4py import MPI

import ellipgpu
from ellipgpu.backends.contract import Hints
from ellipgpu.mpi import DistributedMatrix
from tests.backends.sweeps import banded, check_stored, drawn
from tests.helpers import METHODS, relative_residual
from tests.inside import new_vectors_hold_nan

WORLD = MPI.COMM_WORLD
LAST = WORLD.rank == WORLD.size - 1
A, B, _ = ellipgpu.problems.poisson_2d(20)


def block(n, empty=False):
    """Uneven blocks; the first may be empty."""
    weights = np.arange(WORLD.size) + (not empty or WORLD.size == 1)
    cuts = np.cumsum([0, *weights]) * n // weights.sum()
    return slice(*cuts[WORLD.rank : WORLD.rank + 2])


def solved(A, b, empty=False, **settings):
    rows = block(len(b), empty)
    solution = ellipgpu.solve(DistributedMatrix(A[rows], WORLD), b[rows], **settings)
    assert solution.x.shape == b[rows].shape
    return solution, agreed_x(solution)


def agreed_x(solution):
    """Check that all ranks report alike, and return the whole of x."""
    figures = (solution.iterations, solution.matvecs, solution.residual_norm, solution.fun)
    words = (solution.status, solution.method, solution.preconditioner, solution.message)
    assert len(set(WORLD.allgather((figures, words)))) == 1
    return np.concatenate(WORLD.allgather(solution.x))


def answers():
    phases = np.exp(0.1j * np.arange(len(B)))
    H = (A * phases[:, None] * phases.conj()).tocsr()
    for kernels, empty in (("portable", False), ("fused", False), ("fused", True)):
        for method in [m for m in METHODS if m != "bfgs"]:
            settings = {"method": method, "kernels": kernels, "rtol": 1e-3}
            _, x = solved(A, B, empty, **settings)
            assert relative_residual(A, x, B) <= 1e-3
            if method in ("me", "cme", "cg", "gd"):
                assert np.allclose(x, ellipgpu.solve(A, B, **settings).x, atol=1e-9)
        for M in (None, "jacobi", "chebyshev", "amg", "cholesky"):
            for matrix in (A, H, 1e170 * A):
                solution, x = solved(matrix, B, empty, M=M, kernels=kernels, rtol=1e-10)
                assert relative_residual(matrix, x, B) <= 1e-10
                assert solution.matvecs <= (200 if M in ("amg", "chebyshev") else 100)
        columns = np.column_stack([B, 0 * B, B[::-1]]).astype(np.float32)
        _, X = solved(A.astype(np.float32), columns, empty, kernels=kernels)
        assert X.dtype == np.float32 and relative_residual(A, X, columns) <= 1e-5


def any_split():
    """Where the rows are cut changes nothing but the rounding."""
    A = ellipgpu.problems.poisson_2d(50).A.tocsr()
    b = np.random.default_rng(0).standard_normal(2500)
    settings = {"method": "cme", "rtol": 1e-8, "kernels": "fused"}
    serial = ellipgpu.solve(A, b, **settings).matvecs
    for shift in range(8):
        cuts = [0, *(2500 * k // WORLD.size + shift for k in range(1, WORLD.size)), 2500]
        rows = slice(*cuts[WORLD.rank : WORLD.rank + 2])
        solution = ellipgpu.solve(DistributedMatrix(A[rows]), b[rows], **settings)
        assert relative_residual(A, np.concatenate(WORLD.allgather(solution.x)), b) <= 1e-8
        assert solution.matvecs <= serial + 4


def one_pass():
    """Blocks long enough that their ends are seams, with two threads inside each."""
    from ellipgpu.driver import placement
    from ellipgpu.preconditioners import chebyshev

    placement.thread_count = lambda neighbours: 2
    chebyshev.eigenvalue_bound = lambda *_: 2.0  # the estimate depends on the number of ranks
    A = banded(150_001, [1, 50, 700])
    A = (A + scipy.sparse.diags_array(abs(A).sum(axis=1))).tocsr()
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    for method, M in [
        ("me", None),
        ("cme", "jacobi"),
        ("cg", "jacobi"),
        ("nesterov", None),
        ("cg", "chebyshev"),
    ]:
        for matrix in (A, A.astype(complex)):
            settings = {
                "method": method,
                "M": M,
                "rtol": 0,
                "maxiter": 3,
            }
            settings["options"] = {"lipschitz": 40} if method == "nesterov" else None
            with pytest.warns(ellipgpu.ConvergenceWarning):
                x = solved(matrix, b, kernels="fused", **settings)[1]
                expected = ellipgpu.solve(matrix, b, kernels="portable", **settings).x
            assert np.allclose(x, expected, rtol=0, atol=1e-11)


def products():
    """Sweeps against SciPy's products, on random matrices that are split at random."""
    from ellipgpu.backends.blas import Blas
    from ellipgpu.backends.cpu import FusedCpu

    exchanges = Counter()
    for seed in range(100):
        rng = np.random.default_rng([seed, WORLD.size])
        A, hermitian = drawn(rng, 60_000)
        threads = int(rng.integers(1, 5))
        for backend in (FusedCpu(A.dtype, threads), Blas(A.dtype)):
            exchanges[backend.name.split()[0]] += split_product(backend, A, hermitian, rng)
    # The others were seams of a single pass over memory.
    assert exchanges["portable"] == 300 and WORLD.allreduce(exchanges["fused"]) < 250 * WORLD.size


def split_product(backend, A, hermitian, rng):
    """Return how many of the sweep's three products were whole passes of their own."""
    from ellipgpu.backends.halo import Coupled

    n, calls = A.shape[0], []
    cuts = [0, *np.sort(rng.choice(np.arange(1, n + WORLD.size), WORLD.size - 1, False)), n]
    if len(set(np.minimum(cuts, n))) <= WORLD.size:
        return 3  # a rank would have no rows, and no kernels to test
    rows = slice(*cuts[WORLD.rank : WORLD.rank + 2])
    block = DistributedMatrix(A[rows], WORLD).at(backend.place, backend.dtype)
    coupled = Coupled(backend, block, backend.store(block, Hints(hermitian)))
    action = coupled.action
    coupled.action = lambda *vectors: calls.append(1) or action(*vectors)
    check_stored(backend, A, coupled, rows)
    return len(calls)


def fixed_rows():
    from tests.driver.test_fixed_rows import FORMS, check, plate

    for impose in FORMS:
        A, b, fixed, exact = plate(impose, side=20)
        for M, kernels, empty in ((None, "fused", True), ("amg", "portable", False)):
            x = solved(A, b, empty, M=M, kernels=kernels, rtol=1e-9)[1]
            check(A, b, fixed, exact, x, 1e-9)


def inconsistent():
    from tests.driver.test_salvage import neumann, off_by

    A, b = neumann(30), off_by(1e-7, 900)
    for M, kernels in ((None, "fused"), ("amg", "portable"), ("cholesky", "fused")):
        with pytest.warns(ellipgpu.ConvergenceWarning, match="outside the range"):
            solution, x = solved(A, b, True, M=M, kernels=kernels, rtol=1e-9)
        assert relative_residual(A, x, b) <= 1e-5 and solution.matvecs <= 1500


def compiler_fails_on_one_rank():
    from ellipgpu.backends.cpu import FusedCpu
    from ellipgpu.driver import placement
    from ellipgpu.native import CompileError

    placement.FUSED_WORK, compile = 0, FusedCpu.compile
    order = np.random.default_rng(0).permutation(len(B))
    # With no order to its rows, a product is compiled only when it is first needed.
    for matrix, sound in [(A, k) for k in range(3)] + [(A[order][:, order], k) for k in range(6)]:
        calls = []

        def failing(backend, sweep, calls=calls, sound=sound):
            calls.append(1)
            if LAST and len(calls) > sound:
                raise CompileError("planted")
            return compile(backend, sweep)

        FusedCpu.compile = failing
        with pytest.warns(RuntimeWarning, match="planted"):
            solution, x = solved(matrix, B, method="cme", M="jacobi")
        assert solution.backend.startswith("portable") and relative_residual(matrix, x, B) <= 1e-5


def collection():
    for name in ("1138_bus", "bcsstk14"):
        A = ellipgpu.read_matrix(
            Path(os.environ["ELLIPGPU_TEST_DATA"], f"spd/{name}.mtx.gz")
        ).tocsr()
        b = A @ np.random.default_rng(0).standard_normal(A.shape[0])
        solution, x = solved(A, b, rtol=1e-8)
        assert relative_residual(A, x, b) <= 1e-8
        assert (
            solution.matvecs
            <= 1.05 * ellipgpu.solve(A, b, method="cme", M="jacobi", rtol=1e-8).matvecs
        )


def on_the_stand_in():
    from tests.backends.cuda import standin

    with standin.installed():
        on_gpus()


def on_gpus():
    from ellipgpu.backends import cuda

    solution, x = solved(A, B, device="cuda", M="chebyshev")
    place = cuda.place(WORLD.rank % 2)
    for rng in map(np.random.default_rng, range(8)):
        matrix, hermitian = drawn(rng, 1000)
        with place.current():
            split_product(cuda.FusedCuda(place, matrix.dtype), matrix, hermitian, rng)
    assert solution.backend == f"fused (cuda:{WORLD.rank % 2})"
    assert relative_residual(A, x, B) <= 1e-5


def collectives():
    counts, marks = Counter(), []

    class Counting(MPI.Intracomm):
        def __getattribute__(self, name):
            if name.lower().startswith(("all", "bcast", "barrier", "reduce", "gather", "iall")):
                counts[name] += 1
            return super().__getattribute__(name)

    rows = block(len(B))
    matrix = DistributedMatrix(A[rows], Counting(WORLD))
    # One line of the grid to each neighbour, and nothing else.
    assert len(matrix.halo.shared) == 20 * ((WORLD.rank > 0) + (not LAST))
    for method, M in [
        ("me", None),
        ("cme", "jacobi"),
        ("cg", None),
        ("cme", "chebyshev"),
        ("gd", None),
    ]:
        marks.clear()
        ellipgpu.solve(
            matrix,
            B[rows],
            method=method,
            M=M,
            rtol=1e-9,
            callback=lambda _: marks.append(counts.copy()),
        )
        assert len(marks) > 8
        for before, after in pairwise(marks[:-2]):
            assert after - before == {"Allreduce": 1}


def columns():
    counts = Counter()

    class Counting(MPI.Intracomm):
        def Allreduce(self, *arguments):
            counts["reductions"] += 1
            return super().Allreduce(*arguments)

    n = len(B)
    many = np.random.default_rng(0).standard_normal((n, 13)) * np.geomspace(1e-9, 1e9, 13)
    many[:, 4] = 0
    exact = np.linalg.solve(A.toarray(), many)
    # The first rank has no rows at all, if there are others.
    cuts = np.linspace(0, n, WORLD.size, dtype=int) if WORLD.size > 1 else [n]
    for rows in (block(n), slice(*[0, *cuts][WORLD.rank : WORLD.rank + 2])):
        matrix = DistributedMatrix(A[rows], Counting(WORLD))
        for kernels, M in [("portable", "jacobi"), ("fused", "amg"), ("fused", "cholesky")]:
            for method in ("cme", "cg"):
                settings = {"method": method, "M": M, "kernels": kernels, "xtol": 1e-7}
                counts.clear()
                ellipgpu.solve(matrix, many[rows, 0], **settings)
                one = counts.pop("reductions")
                solution = ellipgpu.solve(matrix, many[rows], **settings)
                assert counts["reductions"] < 4 * one
                assert np.all(abs(solution.x - exact[rows]) <= 3e-7 * np.linalg.norm(exact, axis=0))
                assert len(set(WORLD.allgather(solution.error))) == 1 and solution.error <= 1e-7


def failures():
    rows = block(len(B))
    matrix, b = DistributedMatrix(A[rows]), B[rows]

    def on_last(bad, good):
        return bad if LAST else good

    def spoilt(i, j, value):
        changed = A.tolil()
        changed[i, j] = value
        return changed.tocsr()[rows]

    class Local(Exception):
        """It cannot be pickled."""

    def raising(error, when):
        def callback(iterate):
            if LAST and when(iterate):
                raise error

        return callback

    def stopping(iterate):
        raise StopIteration

    def failing_M(v):
        calls.append(1)
        return v[1:] if LAST and len(calls) > 3 else v

    calls, outside = [], A[rows].copy()
    outside.indices[0] = 400
    last = ellipgpu.solve(matrix, b).iterations
    cases = {
        "sparse matrix": lambda: DistributedMatrix(on_last("rows", A[rows])),
        "square": lambda: DistributedMatrix(on_last(A[rows][1:], A[rows])),
        "malformed": lambda: DistributedMatrix(on_last(outside, A[rows])),
        "not finite": lambda: DistributedMatrix(spoilt(399, 399, np.nan)),
        "not symmetric": lambda: ellipgpu.solve(DistributedMatrix(spoilt(399, 0, 1)), b),
        r"positive diagonal, but A\[399, 399\]": lambda: ellipgpu.solve(
            DistributedMatrix(spoilt(399, 399, -1)), b, M="amg"
        ),
        "b has shape": lambda: ellipgpu.solve(matrix, on_last(b[1:], b)),
        "b is not finite": lambda: ellipgpu.solve(matrix, on_last(np.inf * b, b)),
        "unknown method": lambda: ellipgpu.solve(matrix, b, method=on_last("?", "cg")),
        "rtol": lambda: ellipgpu.solve(matrix, b, rtol=on_last(-1, 1e-5)),
        "whole vectors": lambda: ellipgpu.solve(matrix, b, method="bfgs"),
        "M returned shape": lambda: ellipgpu.solve(matrix, b, M=failing_M),
        "early": lambda: ellipgpu.solve(
            matrix, b, callback=raising(Local("early"), lambda i: i.iteration == 2)
        ),
        "no rank of a DistributedMatrix": lambda: ellipgpu.Solver(matrix).logdet(),
        "late": lambda: ellipgpu.solve(
            matrix, b, callback=raising(KeyError("late"), lambda i: i.iteration == last)
        ),
    }
    if WORLD.size > 1:
        for name, odd in (
            ("method", "me"),
            ("rtol", 0.1),
            ("maxiter", 3),
            ("M", "jacobi"),
            ("x0", b),
        ):
            given = {name: odd} if LAST else {}
            cases[f"ranks differ in .*{name}"] = partial(ellipgpu.solve, matrix, b, **given)
        cases["ranks differ in method.*auto.*cme"] = partial(
            ellipgpu.solve, matrix, b, method=on_last("cme", "auto"), M="amg"
        )
        cases["ranks differ in call"] = on_last(
            partial(ellipgpu.cg, matrix, b), partial(ellipgpu.solve, matrix, b, method="cg")
        )
        either = raising(KeyError("hidden"), lambda i: True) if LAST else stopping
        cases["hidden"] = partial(ellipgpu.solve, matrix, b, callback=either)
    for cause, case in cases.items():
        with pytest.raises(Exception, match=cause):
            case()

    with pytest.warns(ellipgpu.ConvergenceWarning, match="callback"):
        stop = raising(StopIteration, lambda i: i.iteration == 3)
        solution, x = solved(A, B, callback=stop)
    assert solution.residual_norm == pytest.approx(np.linalg.norm(B - A @ x))
    assert solved(A, B, callback=raising(StopIteration, lambda i: i.iteration == last))[0].converged
    for shift, limit, cause in ((1, None, "not positive definite"), (0, 2, "maxiter")):
        with pytest.warns(ellipgpu.ConvergenceWarning, match=cause):
            solved(
                (A - shift * scipy.sparse.eye_array(400)).tocsr(),
                B,
                True,
                method="cme",
                maxiter=limit,
            )
    assert relative_residual(A, solved(A, B)[1], B) <= 1e-5  # nothing is left over


def asymmetry_across_a_border():
    """Each block is symmetric by itself."""
    rows, far = block(len(B)), ([0, 399, 1, 398], [399, 0, 398, 1])
    for values, is_hermitian in [
        ([-0.1, -0.1, 0.0, -0.0], True),
        ([0.1j, -0.1j, 0.1, 0.1], True),
        ([0.1j, 0.1j, 0, 0], False),
        ([0.1, -0.1, 0.1, -0.1], False),
        ([0.1, 0.2, 0.2, 0.1], False),
        ([0.1, 0, 0, 0.1], False),
    ]:
        matrix = (A + scipy.sparse.coo_array((values, far), A.shape)).tocsr()
        assert DistributedMatrix(matrix[rows]).has_hermitian_coupling() == is_hermitian
        for kernels in () if is_hermitian else ("fused", "portable"):
            with pytest.raises(ValueError, match=r"not (symmetric|Hermitian)"):
                solved(matrix, B, kernels=kernels)


def main(checks):
    warnings.simplefilter("error", ellipgpu.ConvergenceWarning)
    new_vectors_hold_nan(pytest.MonkeyPatch())
    checks[sys.argv[1]]()
    print("passed")


if __name__ == "__main__":
    main(globals())
