"""The `ellipgpu` command."""

import json
import os
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import ellipgpu
from bench.kinds import workload
from ellipgpu.backends import cuda
from ellipgpu.cli import main, plots, runs
from ellipgpu.io import output
from tests.helpers import METHODS, laplacian, python, relative_residual, run

A, B = laplacian(30), np.arange(30.0)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("A.mtx", A)
    np.savetxt("b.txt", B)

    def command(line, status=0):
        found = main([*line.split(), *["--device", "cpu"] * (line != "doctor")])
        shown = capsys.readouterr()
        assert found == status, shown
        return shown

    return command


@pytest.mark.parametrize("suffix", output.VECTOR_WRITERS)
@pytest.mark.parametrize("b", [B, np.column_stack([B, B**2]), B * (1 - 2j)])
def test_x_is_written_to_the_last_bit(command, suffix, b):
    np.save("b.npy", b)
    report = json.loads(command(f"solve A.mtx b.npy -o x{suffix} --json --rtol 1e-9").out)
    x = ellipgpu.read_vector(f"x{suffix}")
    assert_array_equal(x, ellipgpu.solve(A, b, rtol=1e-9).x)
    assert report["converged"] and relative_residual(A, x, b) <= 1e-9
    assert len(report.get("columns", [])) == (2 if b.ndim == 2 else 0)


def test_without_b_it_takes_A_times_ones_and_says_so(command):
    assert "A·1" in command("solve A.mtx -o x.npy --method me --precond amg").out
    assert_allclose(np.load("x.npy"), 1)


@pytest.mark.parametrize("name", ["paper-diagonal", "paper-dense", "poisson-2d", "poisson-3d"])
def test_built_in_problems(command, name):
    report = json.loads(command(f"solve --problem {name} -n 729 --seed 3 --json -o x.npy").out)
    make = getattr(ellipgpu.problems, name.replace("-", "_"))
    A, b, _ = make({"poisson-2d": 27, "poisson-3d": 9}.get(name, 729), seed=3)
    tolerance = {"paper-diagonal": 1, "paper-dense": 1e-8}.get(name, 1e-5 * np.linalg.norm(b))
    assert report["n"] == 729 and np.linalg.norm(b - A @ np.load("x.npy")) <= tolerance


def test_poisson_has_the_known_spectrum():
    line = 2 - 2 * np.cos(np.arange(1, 5) * np.pi / 5)
    cube = np.sort(np.add.outer(np.add.outer(line, line), line), axis=None)
    assert_allclose(np.linalg.eigvalsh(ellipgpu.problems.poisson_3d(4).A.toarray()), cube)


def test_a_solve_that_falls_short_exits_with_1_and_can_be_resumed(command):
    assert "maxiter" in command("solve A.mtx b.txt --method cg --maxiter 2 -o x.npy", status=1).err
    command("solve A.mtx b.txt --x0 x.npy -o x.npy")
    assert relative_residual(A, np.load("x.npy"), B) <= 1e-5


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve", "either a matrix file or --problem"),
        ("solve missing.mtx", "missing.mtx: No such file"),
        ("solve b.txt", "cannot read b.txt: it is a table of 30 × 1"),
        ("solve A.mtx -n 5", "-n goes with --problem"),
        ("solve A.mtx --method gd --precond jacobi", "takes no preconditioner"),
        ("solve A.mtx --rtol nan", "rtol"),
        ("solve --problem paper-diagonal -n 1", "at least 2"),
        ("solve --problem paper-dense -n 1e7", "allocate"),
        ("compare A.mtx --methods cg,newton", "unknown method 'newton'"),
        ("compare A.mtx --budget 0", "positive"),
    ],
)
def test_bad_input_exits_with_2(command, line, cause):
    shown = command(line, status=2)
    assert cause in shown.err and not shown.out


@pytest.mark.parametrize(
    "option", ["-o no/x.npy", "-o x.xls", "-o A.mtx", "-o folder.npy", "--plot no/x.png"]
)
def test_an_unwritable_path_is_reported_before_the_solve(command, monkeypatch, option):
    os.mkdir("folder.npy")
    monkeypatch.setattr(runs, "timed", lambda *_, **__: pytest.fail("the solve began"))
    assert "cannot write" in command(f"solve A.mtx {option}", status=2).err


def test_a_failed_write_leaves_the_old_file(command, monkeypatch):
    def half(file, x):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    np.save("x.npy", B)
    monkeypatch.setitem(output.VECTOR_WRITERS, ".npy", half)
    assert "No space" in command("solve A.mtx -o x.npy", status=2).err
    assert_array_equal(np.load("x.npy"), B)
    assert sorted(os.listdir()) == ["A.mtx", "b.txt", "x.npy"]


def test_compare_runs_every_method_under_its_budget(command):
    table = command("compare A.mtx b.txt --budget 0.2 --precond jacobi --plot all.svg").out
    assert all(f" {method} " in table for method in METHODS)
    with open("all.svg", encoding="utf-8") as picture:
        assert "products with A" in picture.read()
    line = "compare --problem poisson-2d -n 4e4 --methods gd --budget 0.01 --json"
    assert json.loads(command(line, status=1).out)["results"][0]["status"] == "stopped"


def test_solve_draws_a_history_or_names_the_missing_extra(command, monkeypatch):
    command("solve A.mtx --plot history.png")
    with open("history.png", "rb") as picture:
        assert picture.read(4) == b"\x89PNG"
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert '".[plot]"' in command("solve A.mtx --plot other.png", status=2).err


@pytest.fixture
def figures(monkeypatch):
    drawn, draw = [], plots._figure
    monkeypatch.setattr(plots, "_figure", lambda *a: drawn.append(draw(*a)) or drawn[-1])
    return drawn


@pytest.mark.parametrize("start", ["", "--x0 b.txt"])
def test_a_plot_starts_at_the_first_residual(command, figures, start):
    command(f"solve A.mtx b.txt --method cg --plot history.png {start}")
    products, least = figures[0].axes[0].lines[0].get_data()
    assert products[0] == 0 and least[0] == max(least)
    assert least[0] == pytest.approx(np.linalg.norm(B - A @ B if start else B))


def test_the_first_residual_is_in_view_on_logarithmic_axes(command, figures):
    command("compare A.mtx b.txt --methods cg,gd --plot history.png")
    for panel in figures[0].axes:
        start = panel.transData.transform((0, np.linalg.norm(B)))
        assert panel.get_xscale() != "linear" and panel.bbox.padded(1).contains(*start)


def test_the_doctor_explains_what_is_missing(command, uninstall):
    uninstall("cupy")
    report = command("doctor").out
    assert "fused cpu  works" in report and "cuda       not available: CuPy cannot" in report


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_progress_bar_is_drawn_only_on_a_terminal():
    line = [sys.executable, "-m", "ellipgpu", "solve", "--problem", "poisson-2d", "-n", "900"]
    assert not run(*line).stderr
    spawn = "import os, pty, sys; os.dup2(os.open(os.devnull, 0), 0); pty.spawn(sys.argv[1:])"
    assert "━" in run(sys.executable, "-c", spawn, *line, env={"TERM": "xterm"}).stdout


@pytest.mark.parametrize("name", ["b", "f", "guess"])
def test_the_b_inside_a_file_is_used_or_mentioned(command, name):
    scipy.io.savemat("system.mat", {"K": A, name: B, "A": 0.5})
    shown = command("solve system.mat -o x.npy")
    if name == "guess":
        assert "also holds guess" in shown.err and "A·1" in shown.out
        command("solve system.mat system.mat -o x.npy")
    assert relative_residual(A, np.load("x.npy"), B) <= 1e-5


@pytest.mark.parametrize("name", ["b", "rhs", "f"])
def test_a_b_that_does_not_fit_is_refused(command, name):
    scipy.io.savemat("system.mat", {"K": A, name: B[1:]})
    assert f"its {name} has shape (1, 29)" in command("solve system.mat", status=2).err


def test_one_file_gives_A_b_x0_and_coordinates(command):
    np.savez("all.npz", A=A.toarray(), b=B, x0=B + 1, coords=B[:, None] / 2)
    command("solve all.npz --x0 all.npz --coordinates all.npz --maxiter 0 -o x.npy", status=1)
    assert_array_equal(np.load("x.npy"), B + 1)
    np.savez("two.npz", A=A.toarray(), b=B)
    assert "no first iterate" in command("solve two.npz --x0 two.npz", status=2).err
    assert "no coordinates" in command("solve two.npz --coordinates two.npz", status=2).err


def test_names_reach_the_terminal_as_plain_text(command, capsys):
    odd = "\x1b[2J\x9b\u202e\x7f"
    np.savez("two.npz", **{odd: np.eye(2), "K": np.eye(2)})
    np.savez("unused.npz", **{odd: np.ones(2), "A": np.eye(2)})
    np.savez("used.npz", **{f"{odd}_b": np.ones(2), "A": np.eye(2)})
    for line, status in (
        ("solve two.npz", 2),
        ("solve unused.npz", 0),
        ("solve used.npz", 0),
        ("compare used.npz --methods cg", 0),
        (f"solve {odd}", 2),
        (f"solve A.mtx -o {odd}", 2),
    ):
        shown = "".join(command(line, status))
        assert "\\x1b[2J" in shown and shown.replace("\n", "").isprintable(), line
    with pytest.raises(SystemExit):
        main(["solve", "A.mtx", "b.txt", odd])
    assert "\x1b" not in capsys.readouterr().err


def test_x_and_the_report_outlive_a_failed_plot(command, monkeypatch):
    monkeypatch.setattr(plots, "_figure", lambda *_: 1 / 0)
    shown = command("solve A.mtx b.txt -o x.npy --plot history.png", status=2)
    assert "Converged" in shown.out and "cannot draw history.png" in shown.err
    assert relative_residual(A, np.load("x.npy"), B) <= 1e-5
    assert sorted(os.listdir()) == ["A.mtx", "b.txt", "x.npy"]
    assert " cg " in command("compare A.mtx --methods cg --plot all.png", status=2).out


@pytest.mark.parametrize("line", ["negative.mtx b.txt --method cg", "A.mtx b.txt --maxiter 0"])
def test_a_solve_that_makes_no_iteration_leaves_the_outputs_alone(command, line):
    scipy.io.mmwrite("negative.mtx", -A)
    for name in ("x.txt", "history.svg"):
        Path(name).write_text("earlier")
    shown = command(f"solve {line} -o x.txt --plot history.svg", status=1)
    assert "x.txt is unchanged" in shown.err
    assert Path("x.txt").read_text() == Path("history.svg").read_text() == "earlier"


def test_without_a_driver_cupy_is_not_imported():
    python("""
        import ctypes, sys
        from ellipgpu.cli import main

        def load(name, *rest, real=ctypes.CDLL, **settings):
            return real("missing" if "cuda" in str(name) else name, *rest, **settings)

        ctypes.CDLL, tried = load, []
        sys.addaudithook(lambda event, details: event == "import" and tried.append(details[0]))
        assert main("solve --problem poisson-2d -n 100".split()) == 0 and "cupy" not in tried
    """)


def test_the_search_for_a_gpu_is_not_the_solves_time(monkeypatch, capsys):
    searches = []
    monkeypatch.setattr(cuda, "may_exist", lambda: True)
    monkeypatch.setattr(cuda, "why_unavailable", lambda *_: searches.append(1) or "no GPU")
    monkeypatch.setattr(time, "perf_counter", lambda: 100.0 * bool(searches))  # the first is slow
    assert main(["solve", "--problem", "poisson-2d", "-n", "100", "--json"]) == 0
    assert searches and json.loads(capsys.readouterr().out)["seconds"] == 0


def test_a_header_of_0_is_suspected(command):
    np.savetxt("b.txt", np.append(0, B))
    assert "may be a header" in command("solve A.mtx b.txt", status=2).err


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ("--maxiter 1", 1, "--maxiter was reached. Raise it, or try --precond amg"),
        ("--maxiter 1 --method gd", 1, "--method cme with --precond jacobi"),
        ("--maxiter 1 --precond amg", 1, "--coordinates FILE"),
        ("--method gd --precond amg", 2, "--method gd takes no preconditioner (--precond)"),
        ("--coordinates b.txt --precond jacobi", 2, "goes with --precond amg"),
        ("--coordinates b.txt", 2, "--coordinates has shape"),
    ],
)
def test_advice_names_flags(command, flags, status, words):
    assert words in command(f"solve --problem poisson-2d -n 900 {flags}", status).err


def test_coordinates_feed_multigrid(command):
    K, _, coordinates = workload("beam-3d", 0.02)
    scipy.io.mmwrite("K.mtx", K)
    np.savetxt("xyz.csv", coordinates, "%g", ",", header="x,y,z", comments="")
    plain, told = (
        json.loads(command(f"solve K.mtx --json --rtol 1e-9 {flag}").out)
        for flag in ("--precond amg", "--coordinates xyz.csv")
    )
    assert told["preconditioner"] == "amg" and told["iterations"] < 0.6 * plain["iterations"]


def test_standard_input(command, monkeypatch):
    with open("A.mtx") as file:
        monkeypatch.setattr(sys, "stdin", file)
        command("solve - b.txt -o x.npy")
    assert relative_residual(A, np.load("x.npy"), B) <= 1e-5
    assert "only one" in command("solve - -", status=2).err


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_legacy_encodings(encoding):
    shown = run(
        sys.executable,
        "-m",
        "ellipgpu",
        "solve",
        "--help",
        env={"PYTHONIOENCODING": encoding},
        text=False,
    )
    assert b"|b - Ax| <= max" in b" ".join(shown.stdout.split())


def test_sigterm_leaves_no_draft(command, monkeypatch):
    monkeypatch.setitem(
        output.VECTOR_WRITERS, ".npy", lambda *_: signal.raise_signal(signal.SIGTERM)
    )
    assert "terminated" in command("solve A.mtx -o x.npy", status=143).err
    assert sorted(os.listdir()) == ["A.mtx", "b.txt"]
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.parametrize("module", ["scipy", "ellipgpu.cli.inputs"])
def test_an_early_ctrl_c_prints_no_traceback(module):
    code = f"""
        import runpy, sys
        def interrupt(event, details):
            if event == "import" and details[0] == {module!r}:
                raise KeyboardInterrupt
        sys.addaudithook(interrupt)
        runpy.run_module("ellipgpu", run_name="__main__")
    """
    done = python(code, status=None)
    by_the_system = 0xC000013A if os.name == "nt" else -signal.SIGINT
    assert done.returncode in (130, by_the_system) and "Traceback" not in done.stderr


def test_compiling_is_timed_apart(tmp_path):
    line = "-m ellipgpu solve --problem poisson-2d -n 100 --method gd --kernels fused --json"
    first, second = (
        json.loads(
            run(sys.executable, *line.split(), env={"ELLIPGPU_CACHE_DIR": str(tmp_path)}).stdout
        )
        for _ in range(2)
    )
    assert first["compile_seconds"] > 0 == second["compile_seconds"]


def test_a_matrix_of_one_entry(command):
    scipy.io.mmwrite("one.mtx", laplacian(1))
    command("solve one.mtx -o x.npy")
    assert_allclose(np.load("x.npy"), [1])


@pytest.mark.parametrize("more", ["", "--xtol 1e-3"])
def test_the_report_shows_the_residuals_fall_and_the_error_once(command, more):
    A, b, x0 = ellipgpu.problems.paper_diagonal(1000)
    out = command(f"solve --problem paper-diagonal -n 1000 --method me {more}").out
    assert f"(down from {np.linalg.norm(b - A @ x0):.3g}), tolerance 1.\n" in out
    assert out.count("error") == 1 and "\nerror     ~" in out
