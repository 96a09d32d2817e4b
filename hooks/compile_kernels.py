"""``python -m hooks.compile_kernels ARCHIVE NAME`` runs `solves.py`, and zips the kernels it calls.

The archive is also kept in the cache under NAME.
"""

import gc
import multiprocessing
import os
import sys
import tempfile
import warnings
import zipfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from ellipgpu import resources
from ellipgpu.native import CompileError, cache, loader

from .solves import TASKS

#: Numba's own optimising and vectorising would be wasted, since we optimise its output again.
ENVIRONMENT = {"NUMBA_OPT": "0", "NUMBA_LOOP_VECTORIZE": "0", "NUMBA_DISABLE_JIT": "0"}


def main(archive: Path, name: str) -> None:
    os.environ.update(ENVIRONMENT, OPENBLAS_NUM_THREADS="1")
    with tempfile.TemporaryDirectory() as spare:
        # The processes meet in the cache, and a later build finds this one's work there.
        if not _is_in_own_home(cache.folder()) or cache.why_unusable():
            os.environ["ELLIPGPU_CACHE_DIR"] = spare
        processes, kernels = min(resources.cpu_count(), len(TASKS)), {}
        with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
            for found in pool.map(_run, TASKS):
                kernels.update(found)
        with zipfile.ZipFile(archive, "w") as files:
            for symbol, code in kernels.items():
                files.writestr(f"{symbol}.o", cache.sealed(symbol, code))
        cache.write(name, archive.read_bytes())


def _is_in_own_home(folder: Path) -> bool:
    """Under sudo, a cache that root made in the user's home would be of no use to that user."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    return not hasattr(os, "geteuid") or existing.stat().st_uid in (os.geteuid(), 0)


def _run(task: Callable[[], None]) -> dict[str, bytes]:
    gc.disable()  # Numba makes millions of objects, and would have them searched again and again
    with warnings.catch_warnings(record=True, action="always") as heard:
        task()
    if failures := [str(w.message) for w in heard if "failed to compile" in str(w.message)]:
        raise CompileError(failures[0])
    return loader.linked


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
