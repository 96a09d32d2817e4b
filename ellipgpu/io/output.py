"""Writes files whole or not at all."""

import os
import secrets
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..arrays import HostArray


def check_writable(path: str | os.PathLike[str], suffixes: Collection[str]) -> None:
    """Find out before the work begins whether its result can be kept."""
    if Path(path).suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: its name must end in {', '.join(suffixes)}")
    draft, file = _draft(path)
    file.close()
    draft.unlink()


def _draft(path: str | os.PathLike[str]) -> tuple[Path, BinaryIO]:
    target = Path(path).resolve()
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise ValueError(f"cannot write {path}: it is not a writable file")
    draft = target.with_name(f".ellipgpu-{secrets.token_hex(6)}")
    try:
        return draft, draft.open("xb")
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a file beside `path`, which takes its place once the block has ended well."""
    target = Path(path).resolve()
    draft, file = _draft(path)
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _matrix_market(file: BinaryIO, x: HostArray) -> None:
    import scipy.io

    scipy.io.mmwrite(file, x.reshape(len(x), -1), symmetry="general")


def _text(delimiter: str) -> Callable[[BinaryIO, HostArray], None]:
    def write(file: BinaryIO, x: HostArray) -> None:
        # `repr` keeps every digit, and a decimal point, so that no comma is taken for one.
        rows = x.reshape(len(x), -1).tolist()
        file.writelines(f"{delimiter.join(map(repr, row))}\n".encode() for row in rows)

    return write


VECTOR_WRITERS: dict[str, Callable[[BinaryIO, HostArray], None]] = {
    ".npy": np.save,
    ".mtx": _matrix_market,
    ".txt": _text(" "),
    ".csv": _text(","),
}
