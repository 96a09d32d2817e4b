"""Hatch's build hook: it compiles the kernels, and puts them in the wheel."""

import hashlib
import io
import runpy
import subprocess
import sys
import sysconfig
import tempfile
import zipfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

#: The seconds after which the package is better built without its kernels.
PATIENCE = 900


class CompiledKernels(BuildHookInterface):  # type: ignore[misc]
    def dependencies(self) -> list[str]:
        """Installing these takes as long as compiling does, and a second build needs neither."""
        needed = [name for name in self.metadata.core.dependencies if not name.startswith("rich")]
        return [] if self._kept() else needed

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":
            return  # its kernels would go stale with the first change to them
        try:
            archive = self._kept() or self._compiled()
        except (OSError, subprocess.SubprocessError) as error:
            self.app.display_warning(f"Kernels will be compiled at their first use: {error}")
            return
        self._folder = tempfile.TemporaryDirectory()  # which lasts as long as this hook does
        zipfile.ZipFile(io.BytesIO(archive)).extractall(self._folder.name)
        build_data["force_include"][self._folder.name] = "ellipgpu/native/built"
        # They are machine code, and are found by keys that follow this Python's bytecode.
        build_data.update(pure_python=False, infer_tag=True)

    def _compiled(self) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            archive = Path(folder, "kernels.zip")
            command = [sys.executable, "-m", "hooks.compile_kernels", str(archive), self._name()]
            subprocess.run(command, cwd=self.root, check=True, timeout=PATIENCE)
            return archive.read_bytes()

    def _kept(self) -> bytes | None:
        """Return an earlier build's kernels. The package itself cannot be imported yet."""
        return runpy.run_path(f"{self.root}/ellipgpu/native/cache.py")["read"](self._name())

    def _name(self) -> str:
        digest = hashlib.sha256(f"{sys.version_info[:2]}{sysconfig.get_platform()}".encode())
        for folder in ("ellipgpu", "hooks"):
            for path in sorted(Path(self.root, folder).rglob("*.py")):
                digest.update(path.read_bytes())
        return f"build_{digest.hexdigest()[:32]}"
