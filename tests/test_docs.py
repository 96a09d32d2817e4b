"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import sys
import tomllib
from unittest import mock

import numpy as np
import pytest
import scipy.io
from packaging.requirements import Requirement

import ellipgpu
from ellipgpu.cli import main
from ellipgpu.methods import METHODS

from .conftest import stand_in
from .helpers import ROOT, laplacian, mpiexec, run

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.fixture(autouse=True)
def in_a_folder_with_the_files_that_examples_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("A.mtx", laplacian(20))
    np.savetxt("b.csv", np.arange(20.0))


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@mock.patch.dict(METHODS)  # an example adds one
def test_python_examples(page, tmp_path):
    code = "\n".join(blocks(page, "python"))
    if page.name == "mpi.md":
        (tmp_path / "example.py").write_text(code, "utf-8")
        shown = run(*mpiexec(2), sys.executable, "-m", "mpi4py", tmp_path / "example.py").stdout
        assert shown.startswith("Converged")
        return
    if page.name == "pytorch.md":
        pytest.importorskip("torch")
    names = {}
    if page.name == "recipes.md":  # each stands alone, and is judged by its own last lines
        for recipe in blocks(page, "python"):
            exec(recipe, names := {})
            assert names["sol"].converged and "assert" in recipe
    elif page.name == "gpu.md":
        with stand_in():
            exec(code, names)
    else:
        exec(code, names)
    if page.name == "pytorch.md":
        assert (names["field"] - names["truth"]).norm() < 0.25 * names["truth"].norm()
    solutions = [value for value in names.values() if isinstance(value, ellipgpu.Solution)]
    assert (solutions and all(s.converged for s in solutions)) or names["info"] == 0


def test_command_lines():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.split("\n")]
    commands = {m[1] for line in lines if (m := re.search(r"(?:^|bin/)ellipgpu (.*)", line))}
    assert len(commands) >= 5
    for command in sorted(commands):
        assert main(shlex.split(command, comments=True)) == 0, command


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / (name or page.name)
        assert target.exists(), name
        titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text("utf-8")


def test_windows_is_given_the_same_two_commands():
    for posix, windows in zip(
        blocks(PAGES[0], "sh"), blocks(PAGES[0], "bat")[0].splitlines(), strict=True
    ):
        assert windows == posix.strip().replace("python3", "py").replace("/bin/", "\\Scripts\\")


def test_an_intel_mac_is_asked_only_for_releases_that_have_wheels():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]

    def allows(machine, name, version):
        mac = {"sys_platform": "darwin", "platform_machine": machine}
        own = [r for r in map(Requirement, listed) if r.name == name]
        return all(version in r.specifier for r in own if not r.marker or r.marker.evaluate(mac))

    for name, last, later in (("numba", "0.62.1", "0.63.0"), ("llvmlite", "0.45.1", "0.46.0")):
        assert allows("x86_64", name, last) and not allows("x86_64", name, later)
        assert allows("arm64", name, later)


def test_every_public_name_is_in_the_manual():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    for name in (*ellipgpu.__all__, *ellipgpu.problems.__all__, *ellipgpu.Status.__members__):
        assert name in manual
