"""The `ellipgpu` command."""

import argparse
import sys
from collections.abc import Sequence
from typing import NoReturn

import ellipgpu

from ..terminal import printable
from .process import Terminated, orderly
from .wording import with_flags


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
