"""The storage formats hold the matrix that they were given, at a vector's width and a warp's."""

import numpy as np
import pytest
import scipy.sparse

from ellipgpu.backends import formats
from ellipgpu.backends.contract import Hints
from ellipgpu.backends.formats.bands import Bands, Constants
from ellipgpu.backends.formats.csr import Csr
from ellipgpu.backends.formats.slices import Slices
from ellipgpu.backends.formats.survey import survey_csr
from tests.backends.sweeps import banded, ragged


def stored(A, width, **hints):
    csr = Csr.of(A)
    return formats.choose(csr, survey_csr(csr, width, 2), width, 2, Hints(**hints))


@pytest.mark.parametrize("width", [8, 32])
@pytest.mark.parametrize("constant", [False, True])
def test_bands(width, constant):
    A = banded(1003, [1, 7, 100], constant=constant)
    bands, _ = stored(A, width, hermitian=True)
    assert isinstance(bands, Bands) and isinstance(bands.upper, Constants) == constant
    assert len(bands.diagonal) % width == 0 and (bands.diagonal[:1003] == A.diagonal()).all()
    for k, offset in enumerate(bands.offsets):
        if constant:
            values, present = bands.upper
            right, left = (values[k] * np.unpackbits(present[:, k, side]) for side in (0, 1))
            assert (left[offset:1003] == A.diagonal(-offset)).all() and not left[:offset].any()
        else:
            right = bands.upper[k]
        assert (right[: 1003 - offset] == A.diagonal(offset)).all()
        assert not right[1003 - offset :].any()


@pytest.mark.parametrize("width", [8, 32])
@pytest.mark.parametrize("renumber", [False, True])
def test_slices(width, renumber):
    shuffle = np.random.default_rng(0).permutation(9001)
    A = banded(9001, [1, 9])[shuffle][:, shuffle] if renumber else ragged(9001, 5, full_row=False)
    slices, order = stored(A, width, may_renumber=renumber)
    assert isinstance(slices, Slices) and (order is not None) == renumber
    places = np.arange(slices.starts[-1])
    group = np.searchsorted(slices.starts, places, "right") - 1
    rows, columns = group * width + places % width, slices.bases[group] + slices.columns
    found = scipy.sparse.csr_array((slices.values, (rows, columns)), (9001 + width, 9001))[:9001]
    assert (found != (A[order][:, order] if renumber else A)).nnz == 0
    assert abs(rows - columns)[slices.values != 0].max() <= slices.bandwidth
