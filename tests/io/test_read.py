"""Files as people have them."""

import bz2
import gzip
import io
import lzma
import pickle
import re
import tarfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from ellipgpu import read_matrix, read_vector
from ellipgpu.io import grammar, screen
from tests.helpers import dense

BANNER = "%%MatrixMarket matrix coordinate real symmetric\n"
CLEAN = BANNER + "% café\n3 3 4\n1 1 1500\n2 1 -0.25\n2 2 2e-3\n3 3 7\n"
A = np.array([[1500, -0.25, 0], [-0.25, 2e-3, 0], [0, 0, 7]])
B = np.array([1.5, -2, 3e-7])


@pytest.fixture(params=["python", "compiled"])
def screens(request, monkeypatch):
    if request.param == "compiled":
        monkeypatch.setattr(screen, "LARGE", 0)


def saved(save, *arguments, **settings):
    save(buffer := io.BytesIO(), *arguments, **settings)
    return buffer.getvalue()


def archive(members):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as tar:
        for name, text in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(text.encode())
            tar.addfile(member, io.BytesIO(text.encode()))
    return buffer.getvalue()


SAVINGS = [
    *(
        lambda text, e=e: text.encode(e)
        for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    ),
    *(lambda text, e=e: text.replace("\n", e) for e in ("\r\n", "\r", "\r\r\n", "\n\n", " \t\n  ")),
    *(lambda text, m=m: m.compress(text.encode()) for m in (gzip, bz2, lzma)),
    lambda text: gzip.compress(gzip.compress(text.encode("utf-16"))),
    lambda text: "\n\n" + text + "\x1a",
    lambda text: text.replace("-", "\u2212").replace(" ", "\xa0"),
    str.lower,
    str.upper,
    str.rstrip,
]


@pytest.mark.parametrize("save", SAVINGS)
def test_however_text_is_saved(file, save):
    assert_array_equal(dense(read_matrix(file(save(CLEAN)))), A)
    assert_array_equal(read_vector(file(save("café\n1.5\n-2\n3e-7\n"))), B)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("1500", "1.5D+03"),
        ("1500", "+1.5d3"),
        ("1500", "1.5+003"),
        ("1 1 1500", "+1\t1  1500. % a remark"),
        ("2 2 2e-3", "% a remark\n2 2 .002"),
        ("3 3 4\n1 1 1500\n2 1", "3.0e+00 3.0e+00 4.0e+00\n1.0e+00 1 1500\n2. 1.000E+00"),
        ("real", "integer"),
        ("2 1 -", "1 2 -"),
        ("3 3 4", "3 3 5\n1 2 -0.25"),
        ("3 3 4\n1 1 1500", "3 3 5\n1 1 1000\n1 1 500"),
        ("% café", "%" + "long " * 20_000),
        ("3 3 4\n1 1 1500\n2 1 -0.25\n2 2 2e-3\n3 3", "3 3\n0 0 1500\n1 0 -0.25\n1 1 2e-3\n2 2"),
    ],
)
def test_however_entries_are_written(file, screens, old, new):
    assert_array_equal(dense(read_matrix(file(CLEAN.replace(old, new)))), A)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("-0.25", "-0,25", "line 5: '-0,25' is not a number. Write decimals with a point"),
        ("-0.25", "1.2.3", "line 5: '1.2.3' is not"),
        ("-0.25", "1e", "line 5: '1e' is not"),
        ("-0.25", "1-2", "line 5: '1-2' is not"),
        ("-0.25", "0x10", "line 5: '0x10' is not"),
        ("-0.25", "1 2", "line 5: 4 field"),
        ("2 1 -", "2 1.5 -", "line 5: '1.5' is not an index"),
        ("2 1 -", "4 1 -", "line 5: '4' is not an index from 1 to 3"),
        ("2 1 -", "2 0 -", "line 5: '0' is not an index"),
        ("3 3 7\n", "3 3", "line 7: 2 field.*truncated"),
        ("3 3 7\n", "", "truncated: it ends at line 6, after 3 of 4"),
        ("3 3 7\n", "3 3 7\n3 1 1\n", "line 8: more entries than the 4 declared"),
        ("3 3 4", "3 3 5\n1 2 9", r"line 4 and line 6: the entries \(1, 2\) and \(2, 1\) disagree"),
        ("3 3 4", "3 3 4000000000000", "line 3 declares 4,000,000,000,000 entries"),
        ("3 3 4", "9000000000000 9000000000000 4", "line 3 declares too large.*GiB"),
        ("3 3 4", "3 2 4", "line 3: a symmetric matrix cannot be 3 × 2"),
        ("3 3 4", "3 three 4", "line 3: .* is not a size line"),
        ("symmetric", "triangular", "line 1: the banner has 'triangular'"),
        (BANNER, "", "no %%MatrixMarket banner to say"),
        (CLEAN, BANNER, "no size line"),
        (CLEAN, "", "empty"),
    ],
)
def test_faults_are_named_with_their_line(file, screens, old, new, cause):
    with pytest.raises(ValueError, match=f"cannot read .*input: .*{cause}"):
        read_matrix(file(CLEAN.replace(old, new)))


def test_the_screens_agree_with_a_regular_expression():
    rng = np.random.default_rng(0)
    number = r"[-+]?\d*\.?\d*([eE][-+]?\d+)?"
    for _ in range(3000):
        words = [
            "".join(rng.choice(list("0123456789" * 3 + "..ee-+ ,D"), rng.integers(1, 5)))
            for _ in range(3)
        ]
        words = " ".join(words).split()
        plain = all(re.fullmatch(number if k > 1 else r"\d+", word) for k, word in enumerate(words))
        lines = (
            "1 1 1.5\n" * rng.integers(12) + "  " + " ".join(words) + "\r\n\n2 2 -1E+5\n"
        ).encode()
        expected = len(lines.split()) if plain else -1
        assert (
            grammar.count_plain(lines, 2)
            == screen._count_compiled(lines + b"x\n" * 32, len(lines), 2)
            == expected
        ), lines


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "hermitian", "skew-symmetric"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
def test_a_file_of_many_chunks(file, screens, symmetry, form):
    G = np.random.default_rng(0).standard_normal((250, 500)).view(complex)
    M = {"general": G.real, "symmetric": G + G.T, "hermitian": G + G.conj().T}.get(
        symmetry, (G - G.T).real
    )
    assert_array_equal(
        dense(read_matrix(file(saved(scipy.io.mmwrite, form(M), symmetry=symmetry)))), M
    )


SPARSE = scipy.sparse.csc_array(A)
B_FILE = "%%MatrixMarket matrix array real general\n3 1\n1.5\n-2\n3e-7\n"
BOTH = {
    "npz": saved(np.savez_compressed, A=A, b=B),
    "npz by shape": saved(np.savez, stiffness=A, load=B),
    "mat": saved(scipy.io.savemat, {"K": SPARSE, "f": B, "title": "beam", "n": 3}),
    "suitesparse mat": saved(scipy.io.savemat, {"Problem": {"name": "x", "A": SPARSE, "b": B}}),
    "tar": archive(
        {"x/._x.mtx": "?", "x/x_b.mtx": B_FILE, "x/x.mtx": CLEAN, "x/x_coord.mtx": B_FILE}
    ),
}
MATRICES = BOTH | {
    "npy": saved(np.save, np.asfortranarray(A)),
    "npy.gz": gzip.compress(saved(np.save, A)),
    "scipy": saved(scipy.sparse.save_npz, SPARSE),
    "gz": gzip.compress(CLEAN.encode()),
    "bz2": bz2.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("name", MATRICES)
def test_binary_formats_whole_and_cut_short(file, name):
    content = MATRICES[name]
    assert_array_equal(dense(read_matrix(file(content))), A)
    if name in BOTH:
        assert_array_equal(read_vector(file(content)), B)
    for length in range(1, len(content), 7):
        try:
            found = read_matrix(file(content[:length]))
        except ValueError as error:
            assert "cannot read" in str(error)
        else:  # only what came after the matrix was lost
            assert_array_equal(dense(found), A)


def test_what_is_not_read_is_named(file):
    wrong = scipy.sparse.csr_array(A)
    wrong.indices[0] = 9
    huge = saved(
        np.lib.format.write_array_header_1_0,
        {"descr": "<f8", "fortran_order": False, "shape": (10**7,) * 2},
    )
    cases = [
        (pickle.dumps(A), "pickle"),
        (saved(np.save, np.array([{}]), allow_pickle=True), "pickled"),
        (saved(np.savez, A=np.array([{}])), "pickled"),
        (saved(np.savez, P=A, Q=A), "holds P, Q; name the one to read A"),
        (saved(np.save, np.array([["a"]])), "not numbers"),
        (saved(np.save, B), "not a matrix"),
        (saved(scipy.sparse.save_npz, wrong), "malformed"),
        (huge, "truncated"),
        (gzip.compress(huge), "GiB"),
        (b"MATLAB 7.3 MAT-file" + bytes(600), "7.3"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary format"),
        (
            archive({"a.mtx": CLEAN, "c.mtx": CLEAN}),
            "no single Matrix Market matrix; it holds a.mtx, c.mtx",
        ),
    ]
    for content, cause in cases:
        with pytest.raises(ValueError, match=cause):
            read_matrix(file(content))


@pytest.mark.parametrize(
    "text",
    [
        "1.5 -2 3e-7",
        "1.5,-2,3e-7\n",
        "1.5, -2, 3.0D-07,\n",
        "[1.5, -2, 3e-7]",
        "1,5;-2;3e-7",
        "1,5\t-2\t3e-7",
        "1,5\n-2\n3e-7",
        "b\n1,5\n-2,0\n3,0e-7",
        'Loads, in kN\n\n"b"\n"1,5"\n"-2,0"\n"0,0000003"',
        "sep=;\nb;\n1,5;\n;\n-2;\n3E-07;",
        "# from savetxt\n+1.5\n-2.\n% and a remark\n.3e-6",
        ",0\n0,1.5\n1,-2.0\n2,3e-07",
        '"","x"\n"1",1.5\n"2",-2\n"3",3e-07',
        ",1.5\n,-2\n,3e-7",
        "b1,b2,b3\n1.5,-2,3e-7",
        B_FILE,
        "%%MatrixMarket vector coordinate real general\n3 3\n3 3e-7\n1 1.5\n2 -2",
    ],
)
def test_vectors_as_text(file, text):
    assert_array_equal(read_vector(file(text)), B, strict=True)


def test_several_columns_and_complex_values(file):
    assert_array_equal(read_vector(file("u,v\n1,2\n3,4")), [[1, 2], [3, 4]])
    assert_array_equal(read_vector(file("1,5;2\n3;4,5")), [[1.5, 2], [3, 4.5]])
    assert_array_equal(read_vector(file(saved(np.savetxt, [1 - 2j, 3j]))), [1 - 2j, 3j])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,5\n2,5", "line 1: '1,5' may be two columns"),
        ("b\n1,234\n5", "line 2: '1,234' is ambiguous"),
        ("1.234;2,5", "line 1: '1.234' is ambiguous"),
        ("1.O\n2", "line 1: '1.O' is not a number"),
        ("1\nn/a\n2", "line 2: 'n/a' is not a number"),
        ("1\n#N/A\n2", "line 2: '#N/A' is not a number"),
        ("1 2\n3", "line 2 has 1 value"),
        ("1.0,,3", "line 1: a cell is empty"),
        ("b\nn/a\n2", "line 2: 'n/a' is not a number"),
        ("#DIV/0!\n2", "line 1: '#DIV/0!' is not a number"),
        ('b\n""\n2', "line 2: a cell is empty"),
        ("u,v\nabout 1.5,2\n3,4", "line 2: 'about 1.5' is not a number"),
        ("1_000", "not a number"),
        ("only a title", "no numbers"),
    ],
)
def test_doubtful_vectors_are_refused(file, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_vector(file(text))


def test_public_files(data):
    """SciPy is the oracle where it is right, and facts about the file where it is not."""
    folder = data / "formats"
    for line in (folder / "INDEX.tsv").read_text().splitlines()[1:]:
        name, _, _, by_scipy = line.split("\t")
        if name.endswith((".rsa", ".rb", ".rua")):
            continue
        found = dense(read_matrix(folder / name))
        if by_scipy.startswith("ok") and ".mtx" in name:
            assert_array_equal(found, dense(scipy.io.mmread(folder / name, spmatrix=False)), name)

    def matrix(name):
        return dense(read_matrix(folder / name))

    assert_array_equal(matrix("russell_ok_complex_hermitian.mtx"), [[4, 1 + 2j], [1 - 2j, 5]])
    assert_array_equal(matrix("ss_fullrsa.mtx"), [[1.3, 3.4], [3.4, 7.7]])
    assert_array_equal(matrix("ss_west0067_noheader.mtx"), matrix("ss_west0067_jumbled.mtx"))
    assert_array_equal(np.diag(matrix("arpack_As.mtx")), [1, *[200] * 6, 100])
    bus = scipy.io.mmread(data / "spd/494_bus.mtx.gz", spmatrix=False)
    assert_array_equal(matrix("ss_494_bus.mat"), dense(bus))
    lund = scipy.io.mmread(data / "spd/lund_a.mtx.gz", spmatrix=False)
    assert_allclose(matrix("cran_lund_a.rsa"), dense(lund))
    assert_allclose(matrix("numana_LFAT5.rb"), matrix("ss_LFAT5.mtx"))
    assert_allclose(matrix("ss_bcsstk01.rsa"), matrix("ss_bcsstk01.rb"))
    assert_array_equal(
        matrix("ss_west0067.rua"),
        dense(scipy.io.hb_read(folder / "ss_west0067.rua", spmatrix=False)),
    )
    assert matrix("ss_fs_183_6.rua")[-1, -1] == 2.236184686907e03
    for name in ("array", "coordinate"):
        assert_array_equal(read_vector(folder / f"fmm_vector_{name}.mtx"), [101, 202, 0, 404])
