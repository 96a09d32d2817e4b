"""Large symmetric positive definite systems, solved by the Method of Ellipcenters."""

from . import problems
from .solution import ConvergenceWarning, Iterate, Solution, Status
from .solver import Solver, solve

__version__ = "0.1.0"

__all__ = ["ConvergenceWarning", "Iterate", "Solution", "Solver", "Status", "problems", "solve"]
