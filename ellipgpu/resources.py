"""The memory and the CPUs that this process may use, under every limit that is set on it."""

import ctypes
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

from .forks import UNFORKED

#: Where Linux tells of this process.
PROC = Path("/proc/self")
#: In versions 2 and 1 of cgroups: the files of the limit and of the use, and the prefix of the
#: statistics that take in the cgroups below.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
_QUOTA_FILES = (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])
_BINDINGS = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY")


def free_memory() -> int:
    """Return the bytes that can still be allocated and written to."""
    return max(0, min(psutil.virtual_memory().available, address_space(), *_left_in_cgroups()))


def address_space() -> int:
    """Return the bytes that `ulimit -v` and `ulimit -d` leave to be mapped, even if never used."""
    left = sys.maxsize
    if sys.platform == "linux":  # no other system is known to enforce them
        import resource

        for kind, used in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                left = min(left, limit - getattr(psutil.Process().memory_info(), used))
    return left


def cpus() -> frozenset[int]:
    """Return the numbers of the CPUs that the calling thread's work may be spread over."""
    if not hasattr(os, "sched_getaffinity"):
        return frozenset(range(os.cpu_count() or 1))
    mask = frozenset(os.sched_getaffinity(0))
    binds = any(os.environ.get(name, "false").lower() != "false" for name in _BINDINGS)
    return _before_binding(mask) if binds else mask


def cpu_count() -> int:
    return min(len(cpus()), _quota())


@cache
def _before_binding(mask: frozenset[int]) -> frozenset[int]:
    """OpenMP binds the thread that loads it to one of its places, which make up the former mask."""
    if len(mask) == os.cpu_count():
        return mask
    with UNFORKED:
        from threadpoolctl import ThreadpoolController

        runtimes = ThreadpoolController().select(user_api="openmp").lib_controllers
    for runtime in runtimes:
        with suppress(AttributeError):  # before OpenMP 4.5
            if mask in (places := list(_places(runtime.dynlib))):
                return frozenset().union(*places)
    return mask


def _places(openmp: ctypes.CDLL) -> Iterator[frozenset[int]]:
    for place in range(openmp.omp_get_num_places()):
        numbers = (ctypes.c_int * openmp.omp_get_place_num_procs(place))()
        openmp.omp_get_place_proc_ids(place, numbers)
        yield frozenset(numbers)


@cache
def _quota() -> int:
    """Return the CPUs' worth of time that the cgroups allow."""
    least = sys.maxsize
    for folder in _cgroups("cpu"):
        for files in _QUOTA_FILES:
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / f).read_text() for f in files).split())
                least = min(least, math.ceil(quota / period)) if quota > 0 else least
    return least


def _left_in_cgroups() -> Iterator[int]:
    """A limit is on all of a cgroup's processes together. Their cached files would give way."""
    for folder in _cgroups("memory"):
        for limit, use, prefix in _MEMORY_FILES:
            # With no limit, version 2 says "max", and version 1 nearly 2⁶³.
            if (allowed := _number(folder / limit)) is not None and allowed < 2**62:
                used = _number(folder / use) or psutil.Process().memory_info().rss
                yield allowed - used + _cached(folder / "memory.stat", prefix)


def _cached(statistics: Path, prefix: str) -> int:
    pattern = rf"^{prefix}(?:in)?active_file (\d+)$"
    return sum(map(int, re.findall(pattern, _text(statistics), re.M)))


@cache
def _cgroups(controller: str) -> list[Path]:
    """Return the folders of this process's cgroup and its ancestors. Each may set a limit."""
    memberships = re.findall(r"^\d+:([^:]*):(.*)$", _text(PROC / "cgroup"), re.M)
    paths = {name: path for names, path in memberships for name in names.split(",")}
    is_version_1 = controller in paths
    own = PurePosixPath(paths.get(controller) or paths.get("", "/"))
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"
    folders = []
    for root, top, kind, options in re.findall(mounts, _text(PROC / "mountinfo"), re.M):
        if controller in options.split(",") if is_version_1 else kind == "cgroup2":
            # A container may be shown only the part of the hierarchy from `root` down.
            below = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
            folders += [Path(top, part) for part in (below, *below.parents)]
    return folders


def _number(file: Path) -> int | None:
    return int(text) if (text := _text(file).strip()).isdecimal() else None


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""
