"""`python -m bench NAME`. With no name, it runs `paper` and `peers`."""

import argparse
import os
import sys
from pathlib import Path

from . import (
    accuracy,
    cholesky,
    collection,
    columns,
    convex,
    costs,
    direct,
    figures,
    gpu,
    likelihood,
    logistic,
    paper,
    peers,
    ranks,
    steps,
    tensors,
    workloads,
)

BENCHMARKS = (
    workloads,
    direct,
    cholesky,
    likelihood,
    accuracy,
    columns,
    peers,
    steps,
    tensors,
    gpu,
    paper,
    collection,
    costs,
    convex,
    logistic,
    ranks,
    figures,
)


def main(words: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="NAME")
    for module in BENCHMARKS:
        command = commands.add_parser(module.__name__.rpartition(".")[2], help=module.__doc__)
        command.set_defaults(run=module.run)
        command.add_argument("--out", type=Path, default=Path("results"), help="default: results")
        command.add_argument("--quick", action="store_true", help="small sizes, as a check")
        command.add_argument("--repeats", type=int, default=3, help="runs to take the median of")
        if hasattr(module, "add_arguments"):
            module.add_arguments(command)
    named = words and (not words[0].startswith("-") or words[0] in ("-h", "--help"))
    for line in [words] if named else [["paper", *words], ["peers", *words]]:
        arguments = parser.parse_args(line)
        if arguments.repeats < 1:
            parser.error("--repeats must be at least 1")
        try:
            arguments.out.mkdir(parents=True, exist_ok=True)
            if not os.access(arguments.out, os.W_OK):
                raise ValueError(f"cannot write to {arguments.out} as this user")
            arguments.run(arguments)
        except (OSError, ValueError, RuntimeError) as error:
            parser.exit(2, f"bench: error: {error}\n")
        except KeyboardInterrupt:
            parser.exit(130, "bench: interrupted\n")


if __name__ == "__main__":
    main(sys.argv[1:])
