"""A wheel that is built from the clone holds the loops that users' solves need."""

import os
import shutil
import sys
import sysconfig
import zipfile

import pytest

from .helpers import ROOT, python, run

pytest.importorskip("hatchling")

SOLVES = """
import sys, warnings, numpy as np, ellipgpu
sys.path.append({root!r})
from bench.kinds import KINDS, real_files, workload
from hooks.solves import in_each_form
assert not ellipgpu.__file__.startswith({root!r})
sys.modules["numba"] = None
warnings.simplefilter("ignore")
warnings.simplefilter("error", RuntimeWarning)
assert ellipgpu.solve(*ellipgpu.problems.paper_diagonal(10**5), method="me").converged
for kind in [*KINDS, *real_files()]:
    A, b, _ = workload(kind, 0.02)
    for form in in_each_form(A):
        B = np.outer(b, range(1, 9)).astype(form.dtype)
        for M in (None, "amg", "cholesky"):
            ellipgpu.solve(form, B[:, 0], M=M, maxiter=40, kernels="fused")
            if form.indices.itemsize != form.dtype.itemsize:
                solver = ellipgpu.Solver(form, M=M, kernels="fused")
                solver.update(form)
                solver.solve(B, maxiter=3)
"""


def built(tmp_path, target="wheel", solves=None):
    """Build a copy of the clone, and return the wheel's name and its files."""
    source = tmp_path / "source"
    for name in ("ellipgpu", "hooks"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    if solves:
        shutil.copy(source / "hooks/solves.py", source / "hooks/all_solves.py")
        (source / "hooks/solves.py").write_text(solves)
    code = f"import hatchling.build; print(hatchling.build.build_{target}({str(tmp_path)!r}))"
    done = run(sys.executable, "-c", code, cwd=source, env={"PYTHONPATH": ""}, timeout=900)
    with zipfile.ZipFile(tmp_path / (name := done.stdout.split()[-1])) as wheel:
        wheel.extractall(tmp_path / "site")
        return name, wheel.namelist()


@pytest.mark.exhaustive
def test_with_a_wheel_no_solve_needs_numba(tmp_path):
    name, files = built(tmp_path)
    tag = "cp" + sysconfig.get_config_var("py_version_nodot")
    assert f"-{tag}-" in name and not name.endswith("-any.whl")
    assert not [file for file in files if file.startswith("hooks")]
    nowhere = {"ELLIPGPU_CACHE_DIR": os.path.join(os.devnull, "cache")}
    env = nowhere | {"PYTHONPATH": str(tmp_path / "site")}
    python(SOLVES.format(root=str(ROOT)), env=env, cwd=tmp_path, timeout=900)


def test_a_second_build_needs_no_compiler(tmp_path):
    """The solves of the first are replaced by one that is quick."""
    code = "import hatchling.build as b; print(*b.get_requires_for_build_wheel())"
    solves = "from hooks.all_solves import files\nTASKS = [files]"
    _, files = built(tmp_path, solves=solves)
    assert len([file for file in files if file.endswith(".o")]) == 1

    def needs():
        return python(code, cwd=tmp_path / "source").stdout

    assert "numba" not in needs()
    with (tmp_path / "source/ellipgpu/solver.py").open("a") as file:
        file.write("# A change.\n")
    assert "numba" in needs()


def test_if_the_hook_fails_the_wheel_is_pure_python(tmp_path):
    name, files = built(tmp_path, solves="raise SystemExit(3)")
    assert name.endswith("-py3-none-any.whl") and "ellipgpu/solver.py" in files
    assert not [file for file in files if file.endswith(".o")]


def test_an_editable_install_compiles_nothing(tmp_path):
    pytest.importorskip("editables")
    name, _ = built(tmp_path, "editable", solves="open('ran', 'w')")
    assert name.endswith("-py3-none-any.whl") and not (tmp_path / "source/ran").exists()
