"""The `ellipgpu` command. It ends in good order under any signal, and writes in any encoding."""

import argparse
import codecs
import io
import signal
import sys
import threading
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NoReturn

import ellipgpu

from ..io.sources import printable
from .wording import with_flags

_SPELLINGS = {"‖": "|", "−": "-", "≤": "<=", "≥": ">=", "·": "*", "×": "x", "⟨": "<", "⟩": ">"}
_SPELLINGS |= {"ε": "eps", "∇": "grad "}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 for success, 1 if not converged, and 2 for bad input."""
    try:
        with orderly():
            arguments = _parser().parse_args(argv)
            return int(arguments.run(arguments))
    except KeyboardInterrupt:
        print("ellipgpu: interrupted", file=sys.stderr)
        return 130
    except Terminated as signalled:
        print("ellipgpu: terminated", file=sys.stderr)
        return 128 + signalled.number
    except BrokenPipeError:
        sys.stdout = None  # or Python complains as it fails to flush the rest
        return 141
    except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
        cause = with_flags(str(error)) or type(error).__name__
        if isinstance(error, OSError) and error.filename:
            cause = f"{error.filename}: {error.strerror}"
        print(f"ellipgpu: error: {printable(cause)}", file=sys.stderr)
        return 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))  # it repeats the words that it was given


def _parser() -> argparse.ArgumentParser:
    from . import compare, doctor, solve  # here, where Ctrl-C is handled

    parser = _Parser(prog="ellipgpu", description=ellipgpu.__doc__)
    parser.add_argument("--version", action="version", version=f"ellipgpu {ellipgpu.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (solve, compare, doctor):
        name, summary = module.__name__.rpartition(".")[2], module.run.__doc__
        command = commands.add_parser(name, help=summary, description=summary)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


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
