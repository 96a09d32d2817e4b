"""Lets the command end in good order under any signal, and write in any encoding."""

import codecs
import io
import signal
import sys
import threading
import unicodedata
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NoReturn

_SPELLINGS = {"‖": "|", "−": "-", "≤": "<=", "≥": ">=", "·": "*", "×": "x", "⟨": "<", "⟩": ">"}
_SPELLINGS |= {"ε": "eps", "∇": "grad "}


class Terminated(BaseException):
    """Like Ctrl-C, it unwinds the stack, so that unfinished files are removed."""

    def __init__(self, number: int) -> None:
        self.number = number


def _terminate(number: int, _: object) -> NoReturn:
    raise Terminated(number)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text = "".join(_SPELLINGS.get(c, c) for c in error.object[error.start : error.end])
    return unicodedata.normalize("NFKD", text).encode("ascii", "replace").decode(), error.end


@contextmanager
def orderly() -> Iterator[None]:
    codecs.register_error("ellipgpu", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="ellipgpu")
    with ExitStack() as restore:
        names = (
            ("SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
        )
        for number in (getattr(signal, name) for name in names if hasattr(signal, name)):
            if signal.getsignal(number) is signal.SIG_DFL:  # nohup's choice stands
                restore.callback(signal.signal, number, signal.signal(number, _terminate))
        yield
