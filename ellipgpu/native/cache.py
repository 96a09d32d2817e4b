"""Object files on disk. They are code, so only what no other user could have written is read."""

import hashlib
import os
import stat
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import resources
from pathlib import Path

#: The folder, in this package, in which a wheel has the kernels that its build compiled.
BUILT = "built"


def built(name: str) -> bytes | None:
    """Return the code that was installed under `name`. It is trusted as the package's own is."""
    try:
        return _unsealed(name, (resources.files(__package__) / BUILT / f"{name}.o").read_bytes())
    except OSError:
        return None


def folder() -> Path:
    if chosen := os.environ.get("ELLIPGPU_CACHE_DIR"):
        return Path(chosen)
    for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        if root := os.environ.get(name):
            return Path(root, "ellipgpu")
    home = os.path.expanduser("~")
    # For a user with no home, "~" would be a folder in the working directory.
    return Path(os.devnull if home == "~" else home, ".cache", "ellipgpu")


def why_unusable() -> str | None:
    """Make the folder, and return what keeps code from being kept in it, or None."""
    path = folder()
    try:
        path.mkdir(parents=True, exist_ok=True, mode=0o700)
        if not _is_private(path.stat()):
            return f"another user owns or can write {path}"
    except OSError as error:
        return f"{path} cannot be made ({error.strerror})"
    return None if os.access(path, os.W_OK) else f"{path} is read-only"


def read(name: str) -> bytes | None:
    """Return the code kept under `name`, unless it is missing, damaged or open to others."""
    try:
        if not _is_private(folder().stat()):
            return None
        with (folder() / f"{name}.o").open("rb") as file:
            # The folder may have been open earlier, or have been swapped since the look above.
            if not _is_private(os.fstat(file.fileno())):
                return None
            return _unsealed(name, file.read())
    except OSError:
        return None


def write(name: str, code: bytes) -> None:
    """Keep `code`, whole or not at all. With nowhere to write, every process compiles afresh."""
    if why_unusable():
        return
    with suppress(OSError):
        descriptor, draft = tempfile.mkstemp(dir=folder())
        try:
            with open(descriptor, "wb") as file:
                file.write(sealed(name, code))
            os.replace(draft, folder() / f"{name}.o")
        finally:
            Path(draft).unlink(missing_ok=True)


@contextmanager
def turn_at(name: str) -> Iterator[None]:
    """Wait until no other process is compiling `name`, where the system can lock part of a file."""
    with ExitStack() as stack:
        if sys.platform != "win32" and not why_unusable():
            import fcntl

            with suppress(OSError):
                descriptor = os.open(folder() / "lock", os.O_WRONLY | os.O_CREAT, 0o600)
                stack.callback(os.close, descriptor)  # which lets go of the lock
                fcntl.lockf(descriptor, fcntl.LOCK_EX, 1, zlib.crc32(name.encode()) // 2)
        yield


def sealed(name: str, code: bytes) -> bytes:
    """Add a digest, which shows damage and a change of name."""
    return code + hashlib.sha256(name.encode() + code).digest()


def _unsealed(name: str, content: bytes) -> bytes | None:
    return content[:-32] if content == sealed(name, content[:-32]) else None


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):
        return True  # Windows has no such bits; its default folder is the user's own
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
