"""Files that hold more than A and b, or hold them otherwise than they seem to."""

import io
import math
import struct
import traceback

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from ellipgpu import read_matrix, read_vector
from ellipgpu.io import read_as, read_system
from tests.helpers import dense, laplacian

from .test_formats import FORTRAN, TRIPLETS, petsc, zipped
from .test_read import B_FILE, CLEAN, SPARSE, A, B, archive, saved

HERMITIAN = A + 0.1j * (np.eye(3, k=1) - np.eye(3, k=-1))


def octave(name, kind, body="", **keys):
    lines = [f"# {key}: {value}\n" for key, value in ({"name": name, "type": kind} | keys).items()]
    return "".join(lines) + body + "\n\n"


def column(name, values):
    return octave(name, "matrix", "".join(f" {v}\n" for v in values), rows=len(values), columns=1)


def fields(name, *members, kind="scalar struct"):
    return octave(name, kind, f"# ndims: 2\n 1 1\n# length: {len(members)}") + "".join(members)


def cell(name, *elements):
    return octave(name, "cell", rows=1, columns=len(elements)) + "".join(elements)


OCTAVE_A = octave("A", "sparse matrix", TRIPLETS, nnz=5, rows=3, columns=3)
OCTAVE_B, ELEMENT = column("b", B), column("<cell-element>", [7, 8, 9])
HANDLE = "@<anonymous>\n@(x) A * x - b\n# length: 2"


def mat_element(kind, content):
    return struct.pack("<2I", kind, len(content)) + content + bytes(-len(content) % 8)


def mat_string(name):
    """MATLAB saves a string, a table or a datetime as an opaque object, which has no shape."""
    words = b"".join(mat_element(1, word) for word in (name, b"MCOS", b"string"))
    reference = saved(scipy.io.savemat, {"r": np.ones((6, 1), "u4")})[128:]
    return mat_element(14, mat_element(6, struct.pack("<2I", 17, 0)) + words + reference)


def mat(compressed=False, **variables):
    return saved(scipy.io.savemat, variables, do_compression=compressed)


def hdf5(fill):
    h5py = pytest.importorskip("h5py")
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        fill(file)
    return buffer.getvalue()


def with_huge_datasets(file):
    file.update(A=A, b=B, title="beam")
    file.create_dataset("empty", dtype="f8")
    file.create_dataset("snapshots", (3, 10**12), "f8", chunks=(3, 100))
    file.create_dataset("elsewhere", (3, 3), "f8", external=[("other.bin", 0, 72)])


def with_matlab_objects(file):
    for name, values, kind in (("K", A, "double"), ("f", B[None], "double"), ("rhs", B, "string")):
        file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_(kind)
    file.create_group("g").attrs["MATLAB_class"] = np.bytes_("function_handle")
    file["g/A"] = 2 * A


def by_octave(file, **variables):
    for name, (kind, value) in variables.items():
        group = file.create_group(name)
        group.attrs["OCTAVE_NEW_FORMAT"] = 1
        group["type"] = np.bytes_(kind)
        if kind == "scalar struct":
            by_octave(group.create_group("value"), **value)
        elif kind == "sparse matrix":
            parts = {"nr": 3, "nc": 3, "ridx": value.indices, "cidx": value.indptr}
            group.create_group("value").update(parts, data=value.data[:, None])
        else:
            pairs = [("real", float), ("imag", float)]
            by_columns = np.ascontiguousarray(value.T)
            group["value"] = by_columns.view(pairs) if "complex" in kind else by_columns


def integers(*values):
    return np.array(values, ">i4").tobytes()


def petsc_matrix(matrix, encode=lambda values: values.astype(">f8").tobytes()):
    csr = scipy.sparse.csr_array(matrix)
    top = integers(1211216, *csr.shape, csr.nnz, *np.diff(csr.indptr), *csr.indices)
    return top + encode(csr.data)


def petsc_vector(values):
    return integers(1211214, len(values)) + values.astype(">f8").tobytes()


INDEX_SET, BAG = integers(1211218, 2, 0, 1), integers(1211219, 5, 6, 7)
WORKSPACES = {
    "octave, a cell": lambda: cell("c", ELEMENT, ELEMENT) + OCTAVE_A + OCTAVE_B,
    "octave, a handle": lambda: (
        OCTAVE_A + octave("f", "function handle", HANDLE) + OCTAVE_A + column("b", -B) + OCTAVE_B
    ),
    "octave, nested structs": lambda: (
        fields("s", cell("c", ELEMENT, fields("<cell-element>", OCTAVE_A)), column("b", -B))
        + fields("many", cell("b", ELEMENT, ELEMENT), cell("A", ELEMENT), kind="struct")
        + fields("p", OCTAVE_A)
        + OCTAVE_B
    ),
    "octave, trailing spaces": lambda: (OCTAVE_A + OCTAVE_B).replace("\n", " \n"),
    "octave, a bad value": lambda: (
        OCTAVE_A + OCTAVE_B + octave("r", "double_range", "1 Inf 1") + column("u", ["NA", 1])
    ),
    "mat, a string": lambda: mat(A=SPARSE) + mat_string(b"title") + mat(b=B)[128:],
    "mat, cells": lambda: mat(True, c=np.array([A, "u"], object), K=SPARSE, rhs=B, B=np.eye(2, 5)),
    "npz": lambda: saved(np.savez, A=A, b=B, format=1, settings={}, name="beam"),
    "scipy's npz": lambda: saved(
        np.savez, format="csc", shape=(3, 3), b=B, **{k: getattr(SPARSE, k) for k in PARTS}
    ),
    "zip, mixed": lambda: zipped({"A.npy": saved(np.save, A), "b.txt": "1.5\n-2\n3e-7"}),
    "zip, with a picture": lambda: zipped(
        {"A.npy": saved(np.save, A), "b.npy": saved(np.save, B), "A.png": "", "f.py": ""}
    ),
    "zip, mixed again": lambda: zipped({"A.mtx": CLEAN, "b.npy": saved(np.save, B)}),
    "hdf5": lambda: hdf5(with_huge_datasets),
    "hdf5 of MATLAB": lambda: hdf5(with_matlab_objects),
    "hdf5 of Octave": lambda: hdf5(
        lambda file: by_octave(
            file,
            s=("scalar struct", {"A": ("sparse matrix", SPARSE)}),
            b=("matrix", B[:, None]),
            name=("string", np.ones((3, 3), "i1")),
        )
    ),
    "petsc, more behind": lambda: petsc() + INDEX_SET + b"anything",
    "petsc, more between": lambda: INDEX_SET + petsc_matrix(A) + INDEX_SET + petsc_vector(B) + BAG,
}
PARTS = ("data", "indices", "indptr")


@pytest.mark.parametrize("name", WORKSPACES)
def test_other_variables_are_no_obstacle(file, name):
    path = file(WORKSPACES[name]())
    system = read_system(path)
    assert_array_equal(dense(system.A), A)
    assert_array_equal(system.b, B)
    assert_array_equal(read_vector(path), B)


@pytest.mark.parametrize("name", ["npz", "zip, mixed", "octave, nested structs"])
def test_a_damaged_byte_raises_nothing_but_value_error(file, name):
    content, rng, refusals = WORKSPACES[name](), np.random.default_rng(0), 0
    content = content.encode() if isinstance(content, str) else content
    for k in range(len(content) - 200, len(content)):  # where a zip archive has its index
        try:
            read_system(file(content[:k] + bytes([rng.choice([0, 57, 255])]) + content[k + 1 :]))
        except ValueError:
            refusals += 1
    assert refusals > 20


def test_a_traceback_shows_names_as_plain_text(file):
    with pytest.raises(ValueError, match="x1b") as raised:
        read_matrix(file(saved(np.savez, **{"\x1b[2J": A, "K": A})))
    assert "\x1b" not in "".join(traceback.format_exception(raised.value))


def test_what_is_not_named_as_b_is_mentioned_and_not_read(file):
    def fill(file):
        with_huge_datasets(file)
        del file["b"]

    assert read_system(file(hdf5(fill)))[1:] == (None, "snapshots")
    handle = octave("f", "function handle", HANDLE) + OCTAVE_A + OCTAVE_B
    assert read_system(file(OCTAVE_A + handle))[1:] == (None, "")


def linked(file):
    file.update(A=A, b=pytest.importorskip("h5py").ExternalLink("other.h5", "b"))


UNUSABLE = {
    "has shape": lambda: mat(A=A, b=np.ones(4)),
    "its b has shape": lambda: zipped({"A.mtx": CLEAN, "b.txt": "1.5\n2.5"}),
    "its x_b has shape": lambda: archive({"x.mtx": CLEAN, "x_b.txt": "1.5 1\n2.5 1"}),
    "b: it is no array": lambda: mat(A=A, f=B) + mat_string(b"b"),
    "Problem.b: it holds object": lambda: mat(Problem={"A": A, "b": np.array([B, 1], object)}),
    "b: it is of type cell": lambda: OCTAVE_A + cell("b", ELEMENT),
    "b: it holds pickled": lambda: saved(np.savez, A=A, b={}),
    "A: it holds pickled": lambda: saved(np.savez, A=SPARSE, M=A, b=B),
    "b: it is a link": lambda: hdf5(linked),
    "f, rhs; name the one": lambda: mat(A=A, f=B, rhs=-B),
    "no single right-hand": lambda: archive({"A.mtx": CLEAN, "u/b": B_FILE, "v/b": B_FILE}),
    "stored in full": lambda: FORTRAN.replace("F  ", "M  "),
    "behind an object": lambda: petsc_matrix(A) + BAG + petsc_vector(B),
    "truncated or damaged": lambda: OCTAVE_A + column("a", B)[:-9],
    "truncated": lambda: mat(A=A, u=np.ones(99), b=B)[:-300],
}


@pytest.mark.parametrize("cause", UNUSABLE)
def test_a_b_that_cannot_be_used_is_refused(file, cause):
    with pytest.raises(ValueError, match=cause):
        read_system(file(UNUSABLE[cause]()))


@pytest.mark.parametrize(
    "content",
    [
        mat(A=A, b=B, x0=-B, u=2 * B),
        mat(A=A, b=B, u=-B),
        mat(b=-B),
        zipped({"A.mtx": CLEAN, "b.mtx": B_FILE, "x0.txt": saved(np.savetxt, -B)}),
        zipped({"A.mtx": CLEAN, "b.mtx": B_FILE, "u.txt": saved(np.savetxt, -B)}),
        petsc() + petsc_vector(-B),
    ],
)
def test_x0_is_not_b(file, content):
    assert_array_equal(read_as("x0", file(content)), -B)


@pytest.mark.parametrize(
    ("stored", "values"),
    [
        ("1 3 1", [1, 2, 3]),
        ("1000 1000.3 0.1", [1000, 1000.1, 1000.2, 1000.3]),
        ("5 0.5 -2", [5, 3, 1]),
        ("2 3 0", [2, 2, 2]),
    ],
)
def test_an_octave_range(file, stored, values):
    b = octave("b", "double_range", f"# base, limit, increment\n{stored}")
    assert_allclose(read_vector(file(OCTAVE_A + b)), values, rtol=1e-15)


def test_hdf5_is_transposed_only_for_those_who_write_by_columns(file):
    for fill in (
        lambda file: by_octave(file, A=("complex matrix", HERMITIAN)),
        lambda file: file.update(A=HERMITIAN),
    ):
        assert_array_equal(read_matrix(file(hdf5(fill))), HERMITIAN)


def quadruples(values):
    def bits(value):
        fraction, exponent = math.frexp(abs(value))
        return (int(value < 0) << 15 | exponent + 16382) << 112 | int((2 * fraction - 1) * 2**112)

    return b"".join(bits(value).to_bytes(16) for value in values)


def complex_singles(values):
    return values.astype(">c8").tobytes()


L = laplacian(12)
VARIED = L + scipy.sparse.diags_array(np.arange(1, 13) / 7)


@pytest.mark.parametrize(
    ("matrix", "encode"),
    [
        (HERMITIAN, complex_singles),
        (L, complex_singles),
        (1e6 * VARIED, complex_singles),
        (VARIED, complex_singles),
        (L, quadruples),
        (VARIED, quadruples),
        (VARIED, lambda values: values.astype(">f4").tobytes()),
    ],
)
def test_petsc_in_another_precision_is_refused(file, matrix, encode):
    with pytest.raises(ValueError, match="precision"):
        read_matrix(file(petsc_matrix(matrix, encode)))


@pytest.mark.parametrize("number", [">f8", ">c16"])
def test_petsc_in_double_precision_is_not_taken_for_another(file, number):
    rng, eye = np.random.default_rng(0), scipy.sparse.eye_array(12)
    whole = rng.integers(1, 2**21, (12, 12))
    matrices = [L, VARIED, VARIED.astype("f4"), whole + whole.T, L + 2.0**-18 * eye, eye]
    matrices += [scale * (L + shift * eye) for scale in (1, 0.1, 513**2) for shift in (0.5, 2, 98)]
    for matrix in matrices + [HERMITIAN] * ("c" in number):
        content = petsc_matrix(matrix, lambda values: values.astype(number).tobytes())
        assert_array_equal(dense(read_matrix(file(content))), dense(matrix))


def finite_differences(dimensions, steps):
    """Their entries are short binary fractions, so a double's second half is often zero."""
    h, second = 1 / steps, laplacian(steps - 1)
    x = h * np.arange(1, steps)
    K = second if dimensions == 1 else scipy.sparse.kronsum(second, second)
    points = x if dimensions == 1 else np.add.outer(x, x).ravel()
    eye = scipy.sparse.eye_array(len(points))
    for c in (points, 1 + points, points**2, 16 * points):
        A = K + h**2 * scipy.sparse.diags_array(c)
        yield from (A, A / h**2, A / h, eye + A / 8, eye + 4 * A)
    root = scipy.sparse.diags_array(1 + points)
    yield from (root @ K @ root, K + 254 * eye)


@pytest.mark.parametrize(("dimensions", "steps"), [(1, 16), (1, 64), (1, 128), (2, 32), (2, 64)])
def test_petscs_finite_differences_are_read(file, dimensions, steps):
    for matrix in finite_differences(dimensions, steps):
        content = petsc_matrix(matrix, lambda values: values.astype(">f8").tobytes())
        assert (read_matrix(file(content)) != matrix).nnz == 0


def test_petscs_entries_that_suit_either_precision_draw_a_warning(file):
    matrix = 4096 * (L + 254 * scipy.sparse.eye_array(12))  # or 5.5 × L, in single precision
    content = petsc_matrix(matrix, lambda values: values.astype(">f8").tobytes())
    assert content == petsc_matrix(5.5 * L, complex_singles)
    with pytest.warns(UserWarning, match="would also suit complex single"):
        assert (read_matrix(file(content)) != matrix).nnz == 0


@pytest.mark.parametrize("block", [1, 2, 3])
def test_petscs_upper_triangle_is_refused(file, block):
    full = np.kron(dense(laplacian(4)), np.ones((block, block)) + np.eye(block))
    node = np.arange(len(full)) // block
    path = file(petsc_matrix(full * (node[:, None] <= node)) + petsc_vector(B))
    with pytest.raises(ValueError, match="upper triangle"):
        read_matrix(path)
    assert_array_equal(read_vector(path), B)
    assert_array_equal(dense(read_matrix(file(petsc_matrix(full)))), full)
