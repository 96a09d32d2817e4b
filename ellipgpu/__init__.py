"""Large symmetric positive definite systems, solved by the Method of Ellipcenters."""

from . import mpi, problems
from .compat import cg
from .io import read_matrix, read_vector
from .minimize import minimize
from .preconditioners.multigrid import Multigrid
from .solution import ConvergenceWarning, Iterate, Solution, Status
from .solver import Solver, solve

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Iterate",
    "Multigrid",
    "Solution",
    "Solver",
    "Status",
    "cg",
    "minimize",
    "mpi",
    "problems",
    "read_matrix",
    "read_vector",
    "solve",
]
