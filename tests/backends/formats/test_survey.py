"""The one pass over a matrix, which takes a run of repeated rows at once."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import ellipgpu
from ellipgpu.backends.cpu import FusedCpu
from ellipgpu.backends.formats.csr import Csr
from ellipgpu.backends.formats.survey import survey_csr
from ellipgpu.operators.sample import RowSample
from tests.backends import sweeps


def grid(rng, dtype=float):
    """A uniform stencil, whose runs are broken by the grid's edges and by a few changes."""
    n, side = int(rng.integers(3000, 12_000)), int(rng.integers(20, 1500))
    near, far, diagonal = np.full(n - 1, -1.0), np.full(n - side, -0.5), np.full(n, 4.0)
    near[side - 1 :: side] = 0
    far[rng.integers(n - side, size=3)] = 0
    diagonal[rng.integers(n, size=3)] = rng.normal(size=3)
    offsets = [-side, -1, 0, 1, side]
    A = scipy.sparse.diags_array([far, near, diagonal, near, far], offsets=offsets, dtype=dtype)
    return scipy.sparse.csr_array(A)


@pytest.mark.parametrize("seed", range(12))
def test_its_findings_are_scipys(seed):
    A = grid(np.random.default_rng(seed), "fd"[seed % 2])
    found, diagonal, entries = survey_csr(Csr.of(A), 8, 1 + seed % 3), A.diagonal(), A.tocoo()
    assert found.sound and found.symmetric_and_finite and found.repeats.mean() > 0.7
    assert_array_equal(found.diagonal[: len(diagonal)], diagonal)
    assert_array_equal(found.distances, np.unique(abs(entries.row - entries.col))[1:])
    assert (found.least, found.peak) == (diagonal.min(), abs(diagonal).max())
    stored, _ = sweeps.check(FusedCpu(A.dtype, 1 + seed % 3), A, hermitian=True)
    assert stored.kind[:2] == ("bands", "constant")


@pytest.mark.parametrize("seed", range(6))
def test_no_fault_hides_in_a_run_or_outside_one(seed):
    rng = np.random.default_rng(seed)
    sound = grid(rng)
    if seed % 2:  # no row repeats another
        sound.setdiag(rng.random(sound.shape[0]))
    n, entries = sound.shape[0], sound.tocoo()

    def after(part, places, change):
        A = sound.copy()
        getattr(A, part)[places] = change(getattr(A, part)[places])
        return survey_csr(Csr.of(A), 8, 2)

    changes = [np.negative, lambda v: np.nextafter(v, 0), lambda v: 0 * v, lambda v: v * np.inf]
    one_band = np.flatnonzero(entries.row - entries.col == 1)
    for k in rng.choice(np.flatnonzero(entries.row != entries.col), 20):
        for change in changes:
            for places in (k, one_band[k % 1000 :][:500], one_band):
                assert not after("data", places, change).symmetric_and_finite
        assert not after("indices", k, lambda j: (j + 2) % n).symmetric_and_finite
        for index in (-1, n):
            assert not after("indices", k, lambda j, index=index: index).sound
        assert not after("indptr", 1 + k % (n - 1), lambda start: start + 10**6).sound


def test_a_run_may_not_walk_off_the_matrix():
    n = 2000
    columns = (np.arange(n)[:, None] + [0, 1]).ravel()
    A = scipy.sparse.csr_array((np.ones(2 * n), columns, 2 * np.arange(n + 1)), (n, n))
    with pytest.raises(ValueError, match="index 2000 is outside"):
        ellipgpu.solve(A, np.ones(n), kernels="fused")


@pytest.mark.parametrize("shift", [0, 0.01, 8])
@pytest.mark.parametrize("varying", [False, True])
def test_a_sample_of_rows(shift, varying):
    K = ellipgpu.problems.poisson_2d(90).A + shift * scipy.sparse.eye_array(8100)
    scales = 1 + varying * np.random.default_rng(0).random(8100)
    found = RowSample(scipy.sparse.csr_array(scipy.sparse.diags_array(scales) @ K))
    assert found.slack == pytest.approx(shift / (8 + shift), abs=1e-15)
    assert (found.bandwidth, found.uniform, found.damped) == (90, not varying, shift == 8)
