"""The arguments that `solve` and `compare` share: the problem, the tolerance and the device."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from .. import problems
from ..arrays import HostArray
from ..controls import Controls
from ..driver.placement import KERNELS
from ..io import read_as, read_matrix, read_system
from ..io.output import check_writable
from ..io.sources import printable
from ..io.types import Content, Fit
from ..preconditioners import PRECONDITIONERS
from ..preconditioners.multigrid import Multigrid


class BuiltIn(NamedTuple):
    make: Callable[..., problems.Problem]
    size: int
    dimensions: int = 1
    #: The paper's bound on ‖∇f‖, used if no tolerance is given.
    epsilon: float | None = None


BUILT_IN = {
    "paper-diagonal": BuiltIn(problems.paper_diagonal, 1_000_000, epsilon=1.0),
    "paper-dense": BuiltIn(problems.paper_dense, 1000, epsilon=1e-8),
    "poisson-2d": BuiltIn(problems.poisson_2d, 1_000_000, dimensions=2),
    "poisson-3d": BuiltIn(problems.poisson_3d, 1_000_000, dimensions=3),
}


class Loaded(NamedTuple):
    A: Content
    b: HostArray
    x0: HostArray | None
    name: str
    #: Where b came from.
    rhs: str
    M: str | Multigrid | None


def whole(text: str) -> int:
    """Parse a count, which may be written 1e6."""
    value = float(text)
    if not value.is_integer() or value < 0:
        raise ValueError(text)
    return int(value)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("matrix", nargs="?", help="a file that holds A; - is standard input")
    add("rhs", nargs="?", help="a file that holds b (default: the b in A's file, or else A·1)")
    add("--problem", choices=BUILT_IN, help="a built-in problem, in place of files")
    add("-n", type=whole, help="its number of unknowns (a grid takes the nearest it can)")
    add("--seed", type=whole, default=0, help="its random seed (default: 0)")
    add("--x0", metavar="FILE", help="a file that holds the first iterate")
    add("--precond", choices=PRECONDITIONERS, help="the preconditioner")
    add("--coordinates", metavar="FILE", help="the nodes' positions, for multigrid on elasticity")
    add("--rtol", type=float, help="stop at ‖b − Ax‖ ≤ max(atol, rtol·‖b‖) (default: 1e-5)")
    add("--atol", type=float, help="default: 0; for the paper's problems, its ε with rtol 0")
    add("--xtol", type=float, help="go on until the estimated relative error in x is this small")
    add("--maxiter", type=whole, help="default: max(10n, 10000)")
    add("--device", default="auto", help="auto (the default), cpu, cuda or cuda:N")
    add("--kernels", choices=KERNELS, default="auto", help="default: auto")
    add("--json", action="store_true", help="print the result as JSON")


def load(arguments: argparse.Namespace) -> Loaded:
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", UserWarning)
        problem = _load(arguments)
    for warning in heard:
        print(f"ellipgpu: warning: {warning.message}", file=sys.stderr)
    return problem


def _load(arguments: argparse.Namespace) -> Loaded:
    if (arguments.matrix is None) == (arguments.problem is None):
        raise ValueError("give either a matrix file or --problem")
    if [arguments.matrix, arguments.rhs, arguments.x0, arguments.coordinates].count("-") > 1:
        raise ValueError("only one file can be standard input")
    if arguments.coordinates and arguments.precond not in (None, "amg"):
        raise ValueError(f"--coordinates goes with --precond amg, not {arguments.precond}")
    if arguments.problem:
        built_in = BUILT_IN[arguments.problem]
        n = built_in.size if arguments.n is None else arguments.n
        A, b, x0 = built_in.make(round(n ** (1 / built_in.dimensions)), seed=arguments.seed)
        name, rhs = arguments.problem, "built in"
    else:
        if arguments.n is not None:
            raise ValueError("-n goes with --problem, not with a file")
        x0, name = None, arguments.matrix
        if arguments.rhs:
            A, rhs = read_matrix(name), arguments.rhs
            b = read_as("b", rhs, Fit(rows=A.shape[0]))
        else:
            A, b, rhs = _from_one_file(name)
    M = arguments.precond
    if arguments.coordinates:
        M = Multigrid(
            coordinates=read_as("coordinates", arguments.coordinates, Fit(numbers=A.shape[0]))
        )
    if arguments.x0:
        x0 = read_as("x0", arguments.x0, Fit(len(b), b.size))
    return Loaded(A, b, x0, name, rhs, M)


def _from_one_file(path: str) -> tuple[Content, HostArray, str]:
    A, b, name = read_system(path)
    if b is not None:
        return A, b, f"{name}, in {path}"
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"A must be square, but {path} holds a matrix of shape {A.shape}")
    if name:
        mention = f"{path} also holds {name}, which is not used. If that is b, give the file twice"
        print(f"ellipgpu: {printable(mention)}", file=sys.stderr)
    with np.errstate(all="ignore"):
        b = np.ravel(A @ np.ones(A.shape[1], np.result_type(A.dtype, np.float32)))
    # If A is not finite, let the solver say that of A.
    return A, np.nan_to_num(b, posinf=0, neginf=0), "A·1, since none was given"


def controls(arguments: argparse.Namespace) -> Controls:
    rtol, atol = arguments.rtol, arguments.atol
    epsilon = BUILT_IN[arguments.problem].epsilon if arguments.problem else None
    if epsilon and rtol is None:
        rtol, atol = 0.0, epsilon if atol is None else atol
    rtol = 1e-5 if rtol is None else rtol
    return Controls(rtol=rtol, atol=atol or 0.0, xtol=arguments.xtol, maxiter=arguments.maxiter)


def check_output(arguments: argparse.Namespace, path: str, suffixes: Collection[str]) -> None:
    """Try an output file before the work begins. The first iterate's file may be reused."""
    for source in filter(None, (arguments.matrix, arguments.rhs, arguments.coordinates)):
        if os.path.realpath(source) == os.path.realpath(path):
            raise ValueError(f"cannot write {path}: it is an input")
    check_writable(path, suffixes)
