"""The `ellipgpu` command."""

import argparse
import sys
from collections.abc import Sequence

import ellipgpu

from . import compare, doctor, solve


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 for success, 1 if not converged, and 2 for bad input."""
    parser = argparse.ArgumentParser(prog="ellipgpu", description=ellipgpu.__doc__)
    parser.add_argument("--version", action="version", version=f"ellipgpu {ellipgpu.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (solve, compare, doctor):
        name, summary = module.__name__.rpartition(".")[2], module.run.__doc__
        command = commands.add_parser(name, help=summary, description=summary)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    arguments = parser.parse_args(argv)
    try:
        return int(arguments.run(arguments))
    except KeyboardInterrupt:
        print("ellipgpu: interrupted", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
        cause = str(error) or type(error).__name__
        if isinstance(error, OSError) and error.filename:
            cause = f"{error.filename}: {error.strerror}"
        print(f"ellipgpu: error: {cause}", file=sys.stderr)
        return 2
