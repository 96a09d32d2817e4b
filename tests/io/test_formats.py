"""The files of pandas, R, Octave, MATLAB, PETSc and Fortran, and archives of them."""

import gzip
import io
import struct
import tracemalloc
import zipfile
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from ellipgpu import read_matrix, read_vector
from ellipgpu.io import matrix_market, read_as, read_system, text
from ellipgpu.io.tables import reader
from tests.helpers import counted, dense

from .test_read import B_FILE, BANNER, CLEAN, SPARSE, A, B, archive, saved


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as bundle:
        for name, content in members.items():
            bundle.writestr(name, content)
    return buffer.getvalue()


def triplets(form, first=1):
    entries = SPARSE.tocoo()
    places = zip(entries.row + first, entries.col + first, entries.data, strict=True)
    return "".join(form % entry for entry in places)


def petsc(integer=">i4", number=">f8"):
    csr = SPARSE.tocsr()
    integers = [1211216, 3, 3, csr.nnz, *np.diff(csr.indptr), *csr.indices]
    parts = [(integers, integer), (csr.data, number), ([1211214, 3], integer), (B, number)]
    return b"".join(np.array(values, dtype).tobytes() for values, dtype in parts)


def matlab_73():
    h5py = pytest.importorskip("h5py")
    with h5py.File(buffer := io.BytesIO(), "w", userblock_size=512) as hdf5:
        K = hdf5.create_group("sys/K")
        K.attrs.update(MATLAB_sparse=3, MATLAB_class=np.bytes_("double"))
        K.update(data=SPARSE.data, ir=SPARSE.indices.astype("u8"), jc=SPARSE.indptr.astype("u8"))
        for name, values, kind in (("sys/f", B[None], "double"), ("title", [[1, 2, 3]], "char")):
            hdf5.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_(kind)
    return b"MATLAB 7.3 MAT-file".ljust(512) + buffer.getvalue()[512:]


TRIPLETS = triplets("%d %d %g\n")
OCTAVE = f"""# Created by Octave 8.4.0
# name: note
# type: string
# elements: 1
# length: 2
hi


# name: K
# type: sparse matrix
# nnz: 5
# rows: 3
# columns: 3
{TRIPLETS}

# name: A
# type: scalar
0.25


# name: b
# type: matrix
# rows: 3
# columns: 1
 1.5
 -2
 3e-07
"""
FORTRAN = """A title                                                                 KEY
             5             1             1             2             1
RSA                        3             3             4             0
(4I1)           (4I1)           (1P,3D11.4)         (3E8.1)
F                          1             0
1345
1223
 1.5000D+03-2.5000D-01 2.0000D-03
 7.0000D+00
 1.5E+00-2.0E+00 3.0E-07
"""
SYSTEMS = {
    "zip": lambda: zipped({"d/A.mtx": CLEAN, "d/b.txt": "1.5\n-2\n3e-7", "README.md": "x"}),
    "zip of a mat": lambda: zipped({"s.mat": saved(scipy.io.savemat, {"A": A, "b": B})}),
    "tar": lambda: archive({"A.mtx": CLEAN, "b.mtx": B_FILE, "x.mtx": B_FILE}),
    "tar by content": lambda: archive({"stiffness.dat": triplets("%d %d %g\n"), "load": B_FILE}),
    "version 4": lambda: saved(scipy.io.savemat, {"K": SPARSE, "f": B}, format="4"),
    "struct": lambda: saved(scipy.io.savemat, {"m": {"sys": {"A": SPARSE, "b": B}, "E": 2e11}}),
    "area": lambda: saved(scipy.io.savemat, {"K": A, "f": B, "A": 0.01, "b": 0.3, "t": [1, 2]}),
    "7.3": matlab_73,
    "octave": OCTAVE.encode,
    "harwell-boeing": FORTRAN.encode,
    "petsc": petsc,
    "petsc, 64 bits": lambda: petsc(">i8"),
    "petsc, complex": lambda: petsc(number=">c16"),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_file_with_A_and_b_whole_and_cut_short(file, name):
    content = SYSTEMS[name]()
    for path in (file(content), file(gzip.compress(content), "packed")):
        assert_array_equal(dense(read_matrix(path)), A)
        assert_array_equal(read_vector(path), B)
        if name == "tar by content":
            assert read_system(path)[1:] == (None, "load")
        else:
            assert_array_equal(read_system(path).b, B)
    for length in range(len(content) // 2, len(content), len(content) // 40 + 1):
        try:
            found = read_matrix(file(content[:length]))
        except ValueError as error:
            assert "cannot read" in str(error)
        else:
            assert_array_equal(dense(found), A)


@pytest.mark.parametrize(
    "content",
    [
        triplets("%d %d %g\n"),
        triplets("%d,%d,%g\r\n", first=0),
        triplets("  %.7e  %.7e  %.7e\n") + "3 3 0",
        "row,col,value\n" + triplets("%d,%d,%g\n", first=0),
        ",i,j,v\n" + "".join(f"{k},{t}\n" for k, t in enumerate(triplets("%d,%d,%g ").split())),
        "data,row,col\n7,2,2\n1500,0,0\n-0.25,0,1\n-0.25,1,0\n0.002,1,1\n",
        "3 3 5\n" + triplets("%d %d %g\n"),
        saved(np.savetxt, A),
        "\ufeff1500;-0,25;0\r\n-0,25;0,002;0\r\n0;0;7\r\n",
        ",0,1,2\n0,1500.0,-0.25,0.0\n1,-0.25,0.002,0.0\n2,0.0,0.0,7.0\n",
        "0,1,2\n1500.0,-0.25,0.0\n-0.25,0.002,0.0\n0.0,0.0,7.0\n",
        "0,1500.0,-0.25,0.0\n1,-0.25,0.002,0.0\n2,0.0,0.0,7.0\n",
        '"V1" "V2" "V3"\n"1" 1500 -0.25 0\n"2" -0.25 0.002 0\n"3" 0 0 7\n',
        ",u,v,w\nu,1500,-0.25,0\nv,-0.25,0.002,0\nw,0,0,7\n",
    ],
)
def test_matrices_as_text(file, content):
    assert_array_equal(dense(read_matrix(file(content))), A)


def test_small_tables_that_could_be_either(file):
    assert_array_equal(dense(read_matrix(file("1 1 5\n2 2 6\n3 3 7"))), np.diag([5, 6, 7]))
    assert_array_equal(read_matrix(file("4 1 1\n1 4 1\n1 1 4")), 1 + 3 * np.eye(3))
    assert_array_equal(read_matrix(file("2,1\n1,2")), [[2, 1], [1, 2]])
    hermitian = read_matrix(file("1 1 2 0\n1 2 0 1\n2 1 0 -1\n2 2 2 0\n3 3 1 0"))
    assert_array_equal(dense(hermitian), [[2, 1j, 0], [-1j, 2, 0], [0, 0, 1]])


@pytest.mark.parametrize(
    ("read", "content", "cause"),
    [
        (read_matrix, "1 1 2\n2 1 -1\n2 2 2\n3 3 2", "one triangle"),
        (read_matrix, "3 3 7\n1 1 2\n1 2 1\n2 1 1\n2 2 2", "truncated"),
        (read_matrix, "1.5\n2.5\n", "neither a square matrix nor triplets"),
        (read_matrix, BANNER + "20 20 1\n1e+01 1 5", "'1e\\+01' is not an index"),
        (read_matrix, FORTRAN.replace("RSA", "RSE"), "element matrices"),
        (read_matrix, FORTRAN.replace("1223", "1293"), "malformed"),
        (read_matrix, struct.pack(">6id", 1211216, 1, 1, 1, 1, 5, 2.0), "malformed"),
        (read_matrix, zipped({"[Content_Types].xml": ""}), "spreadsheet"),
        (read_vector, saved(scipy.io.savemat, {"K": A}), "no right-hand side"),
        (read_vector, archive({"x.mtx": CLEAN, "x_coord.mtx": B_FILE}), "no single right-hand"),
        (read_vector, "0 1.5\n2 -2.5\n7 3.5", "may be row numbers"),
        (read_vector, "1.5,0\n-2.5,1\n3.5,2", "last column may be row numbers"),
        (read_vector, saved(np.savetxt, np.c_[1:4, B]), "first column may be row numbers"),
        (read_vector, "node,b\n3,1.5\n1,2.5\n2,3.5", "not in the order of the column 'node'"),
        (read_vector, "b,id\n1.5,2\n2.5,0\n3.5,1", "not in the order of the column 'id'"),
        (read_vector, "node,axis,b\n1,1,0.5\n1,2,0.5\n2,1,0.5", "'node' repeats"),
        (read_vector, "u v\n1 5\n2 -2\n3 7", "may be row numbers"),
    ],
)
def test_doubts_are_named(file, read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(file(content))


def test_a_missing_h5py_is_named(file, uninstall):
    uninstall("h5py")
    with pytest.raises(ValueError, match=r"\.\[hdf5\]"):
        read_matrix(file(b"MATLAB 7.3 MAT-file" + bytes(600)))


LAYOUTS = {
    "plain": ("", "{value}\n"),
    "pandas": (",0\n", "{k},{value}\n"),
    "pandas, tabs": ("\tb\n", "{k}\t{value}\n"),
    "pandas, tabs and no name": ("\t0\n", "{k}\t{value}\n"),
    "pandas, filtered": (",b\n", "{odd},{value}\n"),
    "pandas, labelled": (",b\n", "n{k},{value}\n"),
    "pandas, named index": ("node,b\n", "{odd},{value}\n"),
    "pandas, index last": ("b,index\n", "{value},{k}\n"),
    "pandas, no header": ("", "{k},{value}\n"),
    "R's table": ('"x"\n', '"{odd}" {value}\n'),
    "R's table, unquoted": ("x\n", "{next} {value}\n"),
    "R's table, named": ('"x"\n', '"node {k}" {value}\n'),
    "R's data frame": ('"","node","b"\n', '"{next}",{odd},{value}\n'),
    "savetxt, headed": ("# node load\n", "{next:.18e} {value}\n"),
    "Ansys": ("Node Number,load\n", "{odd}.0,{value}\n"),
    "R's csv2": ('"";"x"\n', '"{next}";{comma}\n'),
    "decimal commas": ("load\r\n", "{comma}\r\n"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("n", [3, 400])
def test_row_numbers_are_not_data(file, monkeypatch, layout, n):
    b, (header, row) = np.random.default_rng(0).normal(size=n), LAYOUTS[layout]
    rows = (
        row.format(k=k, next=k + 1, odd=2 * k + 1, value=value, comma=str(value).replace(".", ","))
        for k, value in enumerate(b.tolist())
    )
    parsed = counted(monkeypatch, reader, "_number")
    monkeypatch.setattr(text, "PIECE", 999)
    is_a_guess = layout in ("pandas, no header", "R's table, unquoted")
    with pytest.warns(UserWarning, match="row numbers") if is_a_guess else nullcontext():
        assert_array_equal(read_vector(file(header + "".join(rows))), b, strict=True)
    assert len(parsed) < 6 * reader.SAMPLE, "NumPy reads the rest"


@pytest.mark.parametrize("cell", ["#N/A", "1,5", "1 2", '""'])
@pytest.mark.parametrize("before", [500, 9000])
def test_a_fault_far_down_a_long_vector_is_named(file, cell, before):
    with pytest.raises(ValueError, match=f"line {1 if cell == '1,5' else before + 1}[: ]"):
        read_vector(file("1.5\n" * before + cell + "\n2.5\n"))


@pytest.mark.parametrize(
    "rows",
    [
        ["1", "2,5", "3"],
        ["1,5", "2"],
        ["b\n1,125", "0,5"],
        ["1", "2.5", "# 7", "1.5D+00", ",,", "1+2j"],
        [",b\nu,1.5", "#7,2.5", "v,3.5"],
        [",1.5,", ",2.5,"],
        ["1", "2.5", "3,5"],
        ["1", "2,5", "3.5"],
        [",1.5,", "1,2.5,"],
    ],
)
def test_a_table_reads_the_same_in_blocks_as_in_one(file, monkeypatch, rows):
    header, _, rows[0] = rows[0].rpartition("\n")
    path = file(header + "\n" + "".join(f"{row}\n" * 200 for row in rows))

    def outcome():
        try:
            return read_vector(path).tolist()
        except ValueError:
            return "refused"

    whole = outcome()
    monkeypatch.setattr(reader, "BLOCK", 30)
    assert outcome() == whole
    assert (whole == "refused") == (rows[-1] in ("3,5", "3.5", "1,2.5,"))


@pytest.mark.parametrize(
    ("header", "order"),
    [
        ("x,y", "xy"),
        ("y,x", "yx"),
        ("# Y,X", "yx"),
        ("node,y [m],x [m]", "nyx"),
        ("coord_y,coord_x,id", "yxn"),
        ("id,east,north", "nxy"),
    ],
)
def test_coordinates_are_taken_by_their_names(file, header, order):
    columns = {"n": [1, 2, 3, 4], "x": [0, 1, 2, 3], "y": [0.5, 0.25, 0.5, 0.75]}
    rows = (",".join(str(columns[letter][k]) for letter in order) for k in range(4))
    found = read_as("coordinates", file("\n".join([header, *rows])))
    assert_array_equal(found.T, [columns["x"], columns["y"]])


def test_columns_that_count_can_be_marked_as_data(file):
    assert read_vector(file("1.0 0.5\n2.0 0.25\n3.0 0.5")).shape == (3, 2)


@pytest.mark.parametrize("entry", ["1 1 1\n", "1 1 1D0\n"])
@pytest.mark.parametrize(
    ("declared", "cause"),
    [(1, "line 4: more"), (250_000, "line 250003: more"), (900_000, "after 600000 of 900000")],
)
def test_a_wrong_count_is_found_without_a_walk_through_the_file(
    file, monkeypatch, entry, declared, cause
):
    blocks = 300 if declared == 1 else 3
    content = gzip.compress(f"{BANNER}3 3 {declared}\n".encode())
    path = file(content + gzip.compress(entry.encode() * 200_000) * blocks)
    walked, entries = [], matrix_market._entries
    monkeypatch.setattr(matrix_market, "_entries", lambda *a: walked.append(a[1]) or entries(*a))
    if declared == 1:
        tracemalloc.start()
    with pytest.raises(ValueError, match=cause):
        read_matrix(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**8 and walked[0] > min(declared, 600_000) - 100_000
