"""`ellipgpu doctor`."""

import argparse
import importlib
import os
import platform
import sys
from collections.abc import Iterable

import ellipgpu

from ..arrays import HOST, Place
from ..backends import cuda
from ..extras import require
from ..native import cache, thread_count
from . import selfcheck
from .selfcheck import Case

EXTRAS = {"amg": "pyamg", "hdf5": "h5py", "mpi": "mpi4py", "plot": "matplotlib"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="on a GPU, check float64 alone")


def run(arguments: argparse.Namespace) -> int:
    """Say which back ends work here, and check their kernels."""
    print(f"ellipgpu {ellipgpu.__version__}, Python {platform.python_version()}")
    print(f"{platform.platform()}, {os.cpu_count()} CPUs")
    print(", ".join(_version(name) for name in ("numpy", "scipy", "array_api_compat", "numba")))
    x = ellipgpu.solve([[4, 1], [1, 3]], [6, 7], kernels="portable").x
    sound = bool(abs(x - [1, 2]).max() < 1e-9)
    print(f"\nportable   {'works' if sound else 'FAILED to solve a 2 × 2 system'}")
    sound &= _cpu() & _gpu(arguments.quick)
    for extra, module in EXTRAS.items():
        try:
            require(module, extra, "it")
            print(f"{extra:<10} installed: {_version(module)}")
        except ImportError as error:
            print(f"{extra:<10} not available: {error}")
    print(f"\nverdict: {'every available back end works' if sound else 'FAILED, as listed above'}")
    return 0 if sound else 1


def _version(name: str) -> str:
    try:
        return f"{name} {importlib.import_module(name).__version__}"
    except ImportError:
        return f"no {name}"


def _cpu() -> bool:
    cases = [Case(method, "jacobi", "float64", "split") for method in ("me", "cme")]
    cases.append(Case("cme", "jacobi", "float64", "slices", columns=5))
    if sound := _check("fused cpu", cases, HOST):
        cause = cache.why_unusable()
        kept = f"no cache, since {cause}" if cause else f"cache in {cache.folder()}"
        print(f"{'':<10} {thread_count()} thread(s); {kept}")
    return sound


def _gpu(quick: bool) -> bool:
    if cause := cuda.why_unavailable():
        print(f"cuda       not available: {cause}")
        return True
    place = cuda.place(None)
    with place.current():
        sound = _check("cuda", selfcheck.cases(selfcheck.DTYPES[: 1 if quick else None]), place)
    print(f"{'':<10} {cuda.describe(place)}")
    return sound


def _check(name: str, cases: Iterable[Case], place: Place) -> bool:
    from rich.console import Console
    from rich.progress import track

    cases, failures = list(cases), []
    console, quiet = Console(stderr=True), not sys.stderr.isatty()
    for case in track(cases, f"checking {name}", console=console, transient=True, disable=quiet):
        try:
            if not (gap := selfcheck.disagreement(case, place)) <= 1:
                failures.append(f"{case}: off by {gap:.2g} times what rounding allows")
        except Exception as error:  # the verdict is to name whatever went wrong
            failures.append(f"{case}: {type(error).__name__}: {error}")
    tally = f"{len(cases) - len(failures)} of {len(cases)} checks agree with the portable path"
    print(f"{name:<10} {'FAILED' if failures else 'works'}: {tally}")
    for failure in failures[:10]:
        print(f"{'':<10} {failure}")
    return not failures
