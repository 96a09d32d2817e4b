"""What is left out of a table is left out for certain, or with a word."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from ellipgpu import read_matrix, read_vector
from ellipgpu.cli import main
from ellipgpu.io import read_as, read_system
from ellipgpu.io.tables import reader
from ellipgpu.io.types import Fit
from tests.helpers import dense, laplacian

from .test_formats import zipped
from .test_read import CLEAN, B, saved

TITLES = ["point loads", "cell values", "node loads", "k values", "no damping", "load id", "loads"]
FIRST_COLUMNS = {
    "unordered": [120, 80, 45, 200, 15],
    "repeated": [5, 5, 0, 0, 7],
    "rising": [10, 20, 30, 40, 50],
    "counting": [1, 2, 3, 4, 5],
}


def outcome(path):
    with warnings.catch_warnings(record=True, action="always") as heard:
        try:
            return read_vector(path), bool(heard)
        except ValueError:
            return None, True


@pytest.mark.parametrize("title", TITLES)
@pytest.mark.parametrize("first", FIRST_COLUMNS)
def test_no_title_costs_a_column_in_silence(file, title, first):
    is_a_header = (title, first) == ("node loads", "counting")  # a clear name, over 1 to n
    for comments in ("# ", "% ", ""):
        for second in ([35, 60, 10, 75, 90], [0.5, 0.25, 1.5, 2.5, 0.75]):
            for form in ("%g", "%.18e"):
                table = np.column_stack([FIRST_COLUMNS[first], second])
                content = saved(np.savetxt, table, form, header=title, comments=comments)
                found, is_told = outcome(file(content))
                assert is_told or np.array_equal(found, second if is_a_header else table), content


@pytest.mark.parametrize("top", ["# point loads", "point loads", "# cell values", "# node loads"])
def test_data_below_a_title_is_kept(file, top):
    assert read_vector(file(f"{top}\n120 35\n80 60\n45 10")).shape == (3, 2)


@pytest.mark.parametrize(
    ("content", "told"),
    [
        ("0 1.5\n1 -2\n2 3e-7", "first column is taken for row numbers"),
        ("# i b\n0 1.5\n1 -2\n2 3e-7", "another name than 'i'"),
        ("# node load\n10 1.5\n20 -2\n35 3e-7", "another name than 'node'"),
        ("b,point\n1.5,30\n-2,10\n3e-7,20", "last column is taken"),
        (",loads\n0.5,1.5\n0.25,-2\n0.1,3e-7", "give each column a name"),
        (",5\n0,1.5\n1,-2\n2,3e-7", "line 1 is taken for a header"),
        ("b = [0.5\n1.5\n-2\n3e-7]", "line 1 is taken for a header"),
        ("b = [5\n1.5\n-2\n3e-7]", "line 1 is taken for a header"),
    ],
)
def test_a_guess_is_told(file, content, told):
    with pytest.warns(UserWarning, match=f"input: .*{told}") as heard:
        assert_array_equal(read_vector(file(content)), B)
    assert [warning.filename for warning in heard] == [__file__]


def test_an_archive_tells_only_of_the_member_that_is_used(file):
    numbered = "0 1.5\n1 -2\n2 3e-7"
    path = file(zipped({"A.mtx": CLEAN, "b.txt": numbered}))
    for read in (read_vector, lambda path: read_system(path).b):
        with pytest.warns(UserWarning, match="b.txt: its first column"):
            assert_array_equal(read(path), B)
    assert read_system(file(zipped({"A.mtx": CLEAN, "notes.txt": numbered}))).b is None


@pytest.mark.parametrize("form", ["%g", "%.18e", "%d"])
@pytest.mark.parametrize("header", ["", "point positions", "n e"])
def test_the_size_of_A_settles_whether_a_column_is_a_coordinate(file, form, header):
    xy = np.column_stack([np.arange(8), np.arange(8) % 2 * (1 if form == "%d" else 0.5)])
    for table in (xy, np.c_[1:9, xy], np.c_[10:90:10, xy]):
        found = read_as(
            "coordinates", file(saved(np.savetxt, table, form, header=header)), Fit(numbers=16)
        )
        assert_array_equal(found, xy)


@pytest.mark.parametrize("b", [B, np.c_[B, 0 * B]], ids=["series", "frame"])
def test_the_size_of_A_settles_whether_pandas_has_numbered_the_columns(file, b):
    path = file(pd.DataFrame(b).to_csv(index=False))
    with pytest.warns(UserWarning, match="first row is taken for pandas' numbers"):
        assert_array_equal(read_as("b", path, Fit(rows=3)), b)
    assert len(read_as("b", path, Fit(rows=4))) == len(read_vector(path)) == 4
    assert len(read_as("b", file("0\n1\n2.5\n0"), Fit(rows=3))) == 4


def test_the_command_uses_that_size_and_prints_a_guess(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    A, b = np.kron(dense(laplacian(4)), [[2, 1], [1, 2]]), np.arange(8) + 0.5
    scipy.io.mmwrite("A.mtx", A)
    np.savetxt("xy.txt", np.c_[0:4, [0, 0.5, 0, 0.5]])
    np.savetxt("b.txt", np.c_[0:8, b], "%g")
    np.savetxt("x0.txt", np.c_[0:8, b])
    files = ["A.mtx", "b.txt", "--x0", "x0.txt", "--coordinates", "xy.txt", "-o", "x.npy"]
    assert main(["solve", *files, "--device", "cpu", "--rtol", "1e-10"]) == 0
    assert_allclose(np.load("x.npy"), np.linalg.solve(A, b))
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("ellipgpu: warning: b.txt: its first column")


def hypre(top, rows):
    return top + "\n" + "".join(f"{row}{value:.14e}\n" for row, value in zip(rows, B, strict=True))


ABAQUS = "".join(f"{n},{k}, {n},{k},  2.5e+00\n" for n in (1, 2, 3) for k in (1, 2))
LOADS = "".join(f"{n}, {k}, 2.5\n" for n in (1, 2, 3) for k in (1, 2))


@pytest.mark.parametrize("name", ["input", "job.mtx"])
@pytest.mark.parametrize(
    ("read", "content", "cause"),
    [
        (read_vector, hypre("0 2", ["0 ", "1 ", "2 "]), "vector as hypre"),
        (read_vector, hypre("30 32", ["30 ", "31 ", "32 "]).replace("\n", "\r\n"), "as hypre"),
        (read_vector, hypre("3", [""] * 3), "hypre prints it: its length"),
        (read_matrix, hypre("0 2 0 2", ["0 0 ", "1 1 ", "2 2 "]), "matrix as hypre"),
        (read_matrix, ABAQUS, "as Abaqus writes a matrix"),
        (read_matrix, "** A remark\n*MATRIX, TYPE=STIFFNESS\n" + ABAQUS, "Abaqus's"),
        (read_vector, "** Assembled nodal loads\n*CLOAD, REAL\n" + LOADS, "Abaqus's"),
        (read_matrix, "Mat Object: 1 MPI process\n  type: seqaij\nrow 0: (0, 2.)", "PETSc's ASCII"),
    ],
)
def test_other_programs_layouts_are_named(file, name, read, content, cause):
    with pytest.raises(ValueError, match=f"{cause}.* layout is not read"):
        read(file(content, name))


def test_loads_by_node_and_component_are_not_three_columns(file):
    with pytest.raises(ValueError, match="as Abaqus writes loads"):
        read_vector(file(LOADS))
    assert read_vector(file("1 5\n1 2.5\n2 3.5e-07\n3 1")).shape == (4, 2)


ROWS = [
    "{ }",
    "{,}\n",
    "# loads\n{, },\n",
    "Loads\r\n{\t}\r\n",
    ";{;};",
    "[{, }]",
    "  {   }  \n\n",
]


def as_row(form, words):
    before, rest = form.split("{")
    delimiter, after = rest.split("}")
    return before + delimiter.join(words) + after


@pytest.mark.parametrize("form", ROWS)
def test_a_vector_on_one_line_takes_little_memory(file, form):
    b = np.random.default_rng(0).integers(20, size=100_000) / 2
    path = file(as_row(form, (f"{value:g}" for value in b)))
    tracemalloc.start()
    found = read_vector(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(found, b, strict=True)
    assert peak < 80 * len(b)


@pytest.mark.parametrize("form", ROWS)
@pytest.mark.parametrize("odd", ["7", "", "1,5", "1.5D0", "x", "1+2j"])
def test_a_row_reads_the_same_in_stretches_as_whole(file, monkeypatch, form, odd):
    path = file(as_row(form, ["1", "25", "-3"] * 20 + [odd] + ["4", "50"] * 20))
    whole, _ = outcome(path)
    monkeypatch.setattr(reader, "BLOCK", 30)
    assert_array_equal(outcome(path)[0], whole, strict=True)


def fortran(form, values):
    top = f"title\n{3:14}{1:14}{1:14}{1:14}\n{'RSA':14}{2:14}{2:14}{3:14}{0:14}\n"
    return f"{top}{'(3I2)':16}{'(3I2)':16}{form}\n 1 3 4\n 1 2 2\n{values}\n"


@pytest.mark.parametrize(
    ("form", "values"),
    [
        ("(1P,3F10.4)", "   40.0000  -10.0000   30.0000"),
        ("(-1P3F8.2)", "    0.40   -0.10   3.0E0"),
        ("(3(2P,F8.1))", "   400.0   -1000   300.0"),
        ("(3F8.3)", "    4000    -1.0    3000"),
        ("(3F5.3)", " 4000-1000 3000"),
        ("(3F8.0)", "       4      -1       3"),
        ("(1P,3D10.2)", "  4.00D+00 -1.00D+00  3.00D+00"),
    ],
)
def test_harwell_boeing_values_are_read_as_fortran_reads_them(file, form, values):
    assert_array_equal(dense(read_matrix(file(fortran(form, values)))), [[4, -1], [-1, 3]])


@pytest.mark.parametrize(("form", "values"), [("(3E8.2)", "4 -1 3"), ("(1P3E8.2)", "4. -1. 3.")])
def test_values_that_fortran_alone_would_scale_are_refused(file, form, values):
    with pytest.raises(ValueError, match="Fortran reads '4"):
        read_matrix(file(fortran(form, values)))


def test_a_long_rows_label_is_found_by_its_header(file):
    b = np.random.default_rng(0).normal(size=900)
    header, row = (f",b{k}" for k in range(900)), (f",{value}" for value in b.tolist())
    assert_array_equal(read_vector(file("".join([*header, "\n0", *row]))), b)
