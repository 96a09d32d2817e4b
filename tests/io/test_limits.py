"""Small files that declare, or expand to, far more than they may."""

import bz2
import gzip
import lzma
import tarfile
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from ellipgpu import read_matrix, read_vector
from ellipgpu.io import archives, header, limits, read_system, text
from ellipgpu.io.tables import reader
from tests.helpers import ROOT, counted, dense

from .test_formats import FORTRAN, zipped
from .test_read import BANNER, CLEAN, A, archive, saved
from .test_variables import OCTAVE_A, hdf5, mat, octave

MANY = 10**8


def peak_of(read, path):
    tracemalloc.start()
    try:
        read(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def refusal(cause):
    def read(path):
        with pytest.raises(ValueError, match=cause):
            read_system(path)

    return read


ONE_ENTRY = scipy.sparse.coo_array(([1.0], ([0], [0])), (MANY, MANY))
DECLARED = {
    "Matrix Market": lambda: f"{BANNER}{MANY} {MANY} 1\n1 1 1\n",
    "no count": lambda: f"{BANNER}{MANY} {MANY}\n1 1 1\n",
    "triplets": lambda: f"1 1 2\n{MANY} {MANY} 2\n",
    "scipy": lambda: saved(scipy.sparse.save_npz, ONE_ENTRY),
    "diagonals": lambda: saved(np.savez, format="dia", shape=(MANY, MANY), data=[[1]], offsets=[0]),
    "octave": lambda: octave("A", "sparse matrix", "1 1 1", nnz=1, rows=MANY, columns=MANY),
    "mat": lambda: saved(scipy.io.savemat, {"A": ONE_ENTRY}, format="4"),
    "harwell-boeing": lambda: FORTRAN.replace("     3             3", f"{MANY}0  3"),
}


@pytest.mark.parametrize("name", DECLARED)
def test_empty_rows_are_refused_before_they_are_made(file, name):
    assert peak_of(refusal("it may have 2,000,0.. rows"), file(DECLARED[name]())) < MANY


def test_isolated_nodes_and_point_loads_are_within_the_limit(file):
    assert read_matrix(file(f"{BANNER}1000000 1000000 1\n1 1 1\n")).shape == (10**6, 10**6)
    load = "%%MatrixMarket matrix coordinate real general\n3000000 1 1\n7 1 2.5\n"
    assert read_vector(file(load))[6] == 2.5


@pytest.fixture
def small_limit(monkeypatch):
    monkeypatch.setattr(limits, "EXPANSION", 10**6)
    monkeypatch.setattr(limits, "CHUNK", 2**12)


def huge_member():
    member = tarfile.TarInfo("A.mtx")
    member.size = 10**10
    return gzip.compress(member.tobuf() + bytes(4 * 10**6))


BLANKS, ZEROS = CLEAN.encode() + b"\n" * 4 * 10**6, np.zeros((700, 700))
EXPANDING = {
    "gzip": lambda: gzip.compress(BLANKS),
    "gzip twice": lambda: gzip.compress(gzip.compress(BLANKS, 0)),
    "bzip2": lambda: bz2.compress(b"1\n" * 10**6, 1),
    "xz": lambda: lzma.compress(b"% remark\n" * 10**6, preset=1),
    "zip": lambda: zipped({"A.mtx": BLANKS}),
    "zip of gzip": lambda: zipped({"A.mtx.gz": gzip.compress(BLANKS)}),
    "tar": huge_member,
    "npz": lambda: saved(np.savez_compressed, A=ZEROS),
    "mat": lambda: mat(True, A=ZEROS),
    "hdf5": lambda: hdf5(lambda file: file.create_dataset("A", (700, 700), "f8", chunks=True)),
    "range": lambda: OCTAVE_A.replace(": 3", ": 700000") + octave("b", "range", "1 700000 1"),
}


@pytest.mark.parametrize("name", EXPANDING)
def test_a_file_may_not_expand_without_end(file, small_limit, name):
    with pytest.raises(ValueError, match="expands to more than"):
        read_system(file(EXPANDING[name]()))


def test_it_is_refused_before_much_is_parsed(file, small_limit, monkeypatch):
    monkeypatch.setattr(text, "PIECE", 2**12)
    blocks = counted(monkeypatch, reader._Parser, "block")
    with pytest.raises(ValueError, match="expands"):
        read_vector(file(gzip.compress(b"1.5\n" * 10**6)))
    assert len(blocks) * text.PIECE < limits.EXPANSION / 3


def test_what_expands_fast_but_stays_within_the_limit_is_read(file, small_limit):
    assert_array_equal(read_vector(file(bz2.compress(b"1.5\n" * 200_000))), [1.5] * 200_000)
    assert_array_equal(dense(read_matrix(file(archive({"A.mtx": CLEAN + "\n" * 800_000})))), A)
    for content in (saved(np.savez_compressed, u=ZEROS, A=A), mat(True, u=ZEROS, A=A)):
        assert_array_equal(read_matrix(file(content)), A)


def test_a_header_and_an_archive_come_to_an_end(file, monkeypatch):
    monkeypatch.setattr(header, "LONGEST", 10**5)
    monkeypatch.setattr(archives, "MEMBERS", 2)
    with pytest.raises(ValueError, match="no size line in its first 100,000"):
        read_matrix(file(BANNER + "%\n" * 10**5))
    with pytest.raises(ValueError, match="more than 2 members"):
        read_matrix(file(archive(dict.fromkeys("uvw", ""))))


@pytest.mark.parametrize("odd", ["# second case\n", "1.5D+00\n", ",,\n"])
@pytest.mark.parametrize("place", [0, 60, 100_000])
def test_one_odd_line_does_not_swell_a_table(file, monkeypatch, odd, place):
    monkeypatch.setattr(text, "PIECE", 2**16)
    row = "1.2345678901234567\n"
    path = file(row * place + odd + row * (100_000 - place))
    assert peak_of(read_vector, path) < 3 * 8 * 100_000


def test_the_manual_states_the_limits():
    page = (ROOT / "docs/files.md").read_text("utf-8")
    figures = (limits.EXPANSION, limits.RATIO, limits.ROWS, header.LONGEST, archives.MEMBERS)
    assert all(f"{figure:,} " in page for figure in figures)
