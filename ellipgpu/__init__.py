"""Large symmetric positive definite systems, solved by the Method of Ellipcenters."""

from . import mpi, problems
from .compat import cg
from .io import read_matrix, read_vector
from .minimize import minimize
from .solution import ConvergenceWarning, Iterate, Solution, Status
from .solver import Solver, solve

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Iterate",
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
